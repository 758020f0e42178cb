"""Compiles a function for this processor, and registers it as a foreign function of XLA."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from llvmlite import ir

from . import machine, threads
from .builder import Builder
from .values import ENTRY, INDEX, POINTER, Buffer

# The version of XLA's `xla/ffi/api/c_api.h` that the byte offsets below were read from. The handler
# states it, so an XLA whose structures differ refuses the handler and does not call it.
_INTERFACE_VERSION = (0, 3)
_FRAME_EXTENSION, _FRAME_ARGUMENTS, _FRAME_RESULTS = 8, 72, 112
_EXTENSION_TYPE, _EXTENSION_METADATA, _METADATA_QUERY = 8, 24, 1
_METADATA_MAJOR, _METADATA_MINOR, _METADATA_TRAITS = 24, 28, 32
_BUFFER_DATA, _BUFFER_DIMENSIONS = 24, 40

_engines: dict[str, Any] = {}  # These own the machine code, which is freed with them.


class Handler(NamedTuple):
    """A compiled foreign function."""

    name: str  # It has a digest of the code, so what JAX has cached never meets other code.
    code: machine.Code


def build(
    title: str,
    emit: Callable[..., None],
    tables: Sequence[bool],
    results: int,
    dtype: np.dtype,
    width: int,
    simplify: bool = False,
) -> Handler:
    """Compiles `emit(builder, *operands, *results)`. `tables` says which operands are tables.

    An array is `[tiles, entries, lanes]`, and `emit` sees one tile of it. The last result is
    scratch memory, with a thread in place of each tile. `simplify` is as for `machine.assemble`.
    """
    with machine.assembling(simplify) as assembly:
        assembly.add(_handler(emit, tables, results, dtype, width, assembly))
        with machine.attempt():
            return Handler(f"augpdg_{title}_{assembly.digest.hexdigest()}", assembly.result())


def register(handler: Handler) -> None:
    """Lets XLA call a handler by its name."""
    if handler.name in _engines:
        return
    with machine.attempt():
        engine = machine.load(handler.code)
        address = engine.get_function_address("handler")
        jax.local_devices(backend="cpu")  # Until XLA has started, it postpones its refusal.
        jax.ffi.register_ffi_target(handler.name, jax.ffi.pycapsule(address), platform="cpu")
    _engines[handler.name] = engine


def _field(code: Any, base: Any, offset: int, kind: Any = POINTER) -> Any:
    return code.bitcast(code.gep(base, [INDEX(offset)]), kind.as_pointer())


def _buffer(code: Any, frame: Any, offset: int, position: int) -> tuple[Any, Callable[[int], Any]]:
    """An argument's or a result's data, and a function that reads its dimensions."""
    entry = code.load(_field(code, code.load(_field(code, frame, offset)), 8 * position))
    dimensions = code.load(_field(code, entry, _BUFFER_DIMENSIONS))
    data = code.load(_field(code, entry, _BUFFER_DATA))
    return data, lambda axis: code.load(_field(code, dimensions, 8 * axis, INDEX))


def _handler(
    emit: Callable[..., None],
    tables: Sequence[bool],
    results: int,
    dtype: np.dtype,
    width: int,
    assembly: machine.Assembly,
) -> Any:
    """A module with the function that XLA calls. That returns null, which means no error."""
    module = ir.Module()
    tile = ir.Function(module, ir.FunctionType(ir.VoidType(), [POINTER, INDEX, INDEX]), "tile")
    k = Builder(ir.IRBuilder(tile.append_basic_block()), dtype, width, assembly)
    k.end_prologue()  # The entry block holds only the variables.
    frame, number, thread = tile.args

    def part(offset: int, position: int, is_table: bool, which: Any = number) -> Buffer:
        data, dimension = _buffer(k.code, frame, offset, position)
        whole = Buffer(k, data, dimension(0 if is_table else 1), is_table)
        return whole if is_table else whole.part(whole.length * k.shared(which), whole.length)

    buffers = [part(_FRAME_ARGUMENTS, i, is_table) for i, is_table in enumerate(tables)]
    buffers += [part(_FRAME_RESULTS, i, False) for i in range(results - 1)]
    buffers.append(part(_FRAME_RESULTS, results - 1, False, thread))
    k.end_prologue()
    emit(k, *buffers)
    k.code.ret_void()

    handler = ir.Function(module, ir.FunctionType(POINTER, [POINTER]), "handler")
    code, frame = ir.IRBuilder(handler.append_basic_block()), handler.args[0]
    _answer_registration(code, frame)
    counts = (_buffer(code, frame, _FRAME_RESULTS, i)[1](0) for i in (0, results - 1))
    threads.share(Builder(code, dtype, width), tile, frame, *counts)
    code.ret(POINTER(None))
    return module


def _answer_registration(code: Any, frame: Any) -> None:
    """At registration, XLA calls with an extension that asks for the interface's version."""
    extension = code.load(_field(code, frame, _FRAME_EXTENSION))
    with code.if_then(code.icmp_unsigned("!=", extension, POINTER(None))):
        kind = code.load(_field(code, extension, _EXTENSION_TYPE, ENTRY))
        with code.if_then(code.icmp_signed("==", kind, ENTRY(_METADATA_QUERY))):
            metadata = code.load(_field(code, extension, _EXTENSION_METADATA))
            offsets = _METADATA_MAJOR, _METADATA_MINOR, _METADATA_TRAITS
            for offset, value in zip(offsets, (*_INTERFACE_VERSION, 0), strict=True):
                code.store(ENTRY(value), _field(code, metadata, offset, ENTRY))
            code.ret(POINTER(None))
