"""Shares a call's tiles among threads. Inside the user's `jit`, XLA would run them on one core."""

import os

from llvmlite import ir

from ..._core import container
from .builder import Builder
from .values import ENTRY, INDEX, POINTER

# The threads share one job. The constants below number its fields.
_JOB = ir.LiteralStructType([POINTER, INDEX, INDEX, INDEX])
_FRAME, _TILES, _NEXT_TILE, _NEXT_THREAD = range(4)


def available() -> int:
    return container.cores() if os.name == "posix" else 1


def share(
    k: Builder, tile: ir.Function, frame: ir.Value, tiles: ir.Value, threads: ir.Value
) -> None:
    """Emits `tile(frame, number, thread)` for every tile, each on the first thread that is free."""
    code, worker = k.code, _worker(tile)
    job = code.alloca(_JOB)
    code.store(_JOB(None), job)
    code.store(frame, _field(code, job, _FRAME))
    code.store(tiles, _field(code, job, _TILES))
    argument = code.bitcast(job, POINTER)
    if os.name != "posix":
        code.call(worker, [argument])
        return
    signature = [INDEX.as_pointer(), POINTER, worker.type, POINTER]
    create = ir.Function(code.module, ir.FunctionType(ENTRY, signature), "pthread_create")
    join = ir.Function(code.module, ir.FunctionType(ENTRY, [INDEX, POINTER]), "pthread_join")
    handles, errors = code.alloca(INDEX, threads), code.alloca(ENTRY, threads)
    for i in k.range(1, k.shared(threads)):
        error = code.call(create, [code.gep(handles, [i.value]), POINTER(None), worker, argument])
        # If a thread could not be created, the other threads take its tiles.
        code.store(error, code.gep(errors, [i.value]))
    code.call(worker, [argument])
    for i in k.range(1, k.shared(threads)):
        with code.if_then(code.icmp_signed("==", code.load(code.gep(errors, [i.value])), ENTRY(0))):
            code.call(join, [code.load(code.gep(handles, [i.value])), POINTER(None)])


def _field(code: ir.IRBuilder, job: ir.Value, number: int) -> ir.Value:
    return code.gep(job, [ENTRY(0), ENTRY(number)])


def _worker(tile: ir.Function) -> ir.Function:
    function = ir.Function(tile.module, ir.FunctionType(POINTER, [POINTER]), "worker")
    start, test, body, end = (function.append_basic_block() for _ in range(4))
    code = ir.IRBuilder(start)
    job = code.bitcast(function.args[0], _JOB.as_pointer())
    thread = code.atomic_rmw("add", _field(code, job, _NEXT_THREAD), INDEX(1), "monotonic")
    code.branch(test)
    code.position_at_end(test)
    number = code.atomic_rmw("add", _field(code, job, _NEXT_TILE), INDEX(1), "monotonic")
    code.cbranch(code.icmp_signed("<", number, code.load(_field(code, job, _TILES))), body, end)
    code.position_at_end(body)
    code.call(tile, [code.load(_field(code, job, _FRAME)), number, thread])
    code.branch(test)
    code.position_at_end(end)
    code.ret(POINTER(None))
    return function
