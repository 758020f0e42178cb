"""Calls a JAX function of a tile as one piece of machine code.

XLA would launch each of a solver's operations alone, and compile them all again for each problem.
Here the lengths of the arrays are read at run time, so a function is compiled once for each dtype
and count of lanes, and is then kept on disk.
"""

import functools
import itertools
import math
import threading
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import PyTree
from ..._core.memory import without_garbage_collection
from ..._core.packing import Packed, as_tiles, from_tiles
from ..tracing.code import trace
from . import ffi, machine, stored, threads
from .builder import Builder
from .fusion import Arrays, Node, Store, Value, stores
from .translate import Translator
from .values import Buffer, Index, Vector

# A tile has this many lanes. More lanes share the cost of each instruction, but overflow the cache
# sooner.
LANES = 16
# One pass of a loop handles the lanes of this many vector registers. A wider strip hides more
# latency, but spills more registers.
_STRIP_REGISTERS = 2
# In tracing, each real length is replaced by a stand-in. The stand-ins count up from this number,
# so that none equals a count of lanes.
_FIRST_STAND_IN = 1001

_lock = threading.Lock()  # Only one thread at a time may use LLVM's context.


def call(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    like: Array,
    *arguments: PyTree,
    threaded: bool = True,
    memory: Packed | None = None,
) -> PyTree:
    """Returns `function(*static, *arguments)`, for the dtype and the lanes of the array `like`.

    Each leaf of the arguments is a scalar, a table of `int32`, or an array of shape
    `[entries, lanes]`, where either size may be 1. An array of truth values is shared by all lanes.
    The function may use elementwise arithmetic, `while_loop`, `switch`, `any` and `sum` over the
    lanes, and the operations in `primitives`. It must not compute with an array's length. It is
    applied to `LANES` lanes at a time, on all cores if `threaded` is true.

    If `memory` is given, the tiles have the memory's width, and the function gets the pytree in the
    memory as its last argument. The function must then return its results, an updated pytree, and
    whether to keep the update. An update that is kept is written in place, and `call` returns the
    results and the memory.
    """
    dtype, lanes = np.dtype(like.dtype), like.shape[1]
    width = memory.width if memory else min(lanes, LANES)
    chex.assert_is_divisible(lanes, width)

    def operand(leaf: Array) -> Array:
        if _is_table(leaf):
            return leaf
        if _is_shared_mask(leaf):
            return -leaf.astype(np.int32).reshape(len(leaf))
        spread = jnp.broadcast_to(leaf.astype(dtype), (len(leaf) if leaf.ndim else 1, lanes))
        return as_tiles(spread, width)

    def result(array: Array, traced: Any) -> Array:
        return (from_tiles(array) if traced.ndim == 2 else array.ravel()).astype(traced.dtype)

    # The arguments that stay on the host are converted there, and cost XLA no operation.
    arguments = jax.tree.map(lambda a: a if isinstance(a, Array) else np.asarray(a), arguments)
    operands = list(map(operand, jax.tree.leaves(arguments)))
    signature, real = _signature(arguments, memory, dtype, width)
    with _lock:
        found = _loaded(function, static, signature)
    results, structure = jax.tree.flatten(found.results)

    tiles = lanes // width
    sizes = [(tiles, real[_entries(a)]) for a in results]
    if memory:
        operands.append(memory.array)
        sizes.append((tiles, memory.array.shape[1]))
    workers = min(tiles, threads.available()) if threaded else 1
    sizes.append((workers, sum(real[length] for length in found.workspace)))
    outputs = [jax.ShapeDtypeStruct((*size, width), dtype) for size in sizes]
    aliases = {len(operands) - 1: len(outputs) - 2} if memory else {}
    arrays = jax.ffi.ffi_call(found.handler.name, outputs, input_output_aliases=aliases)(*operands)
    returned = jax.tree.unflatten(structure, list(map(result, arrays, results)))
    return (returned, replace(memory, array=arrays[-2])) if memory else returned


class _Signature(NamedTuple):
    """The properties of a call's arguments that the machine code depends on."""

    dtype: np.dtype
    width: int
    structure: jax.tree_util.PyTreeDef
    shapes: tuple[jax.ShapeDtypeStruct, ...]  # These have stand-ins for their lengths.
    packed: int  # This many leaves at the end of `shapes` lie in the memory.


def _signature(
    arguments: tuple[PyTree, ...], memory: Packed | None, dtype: np.dtype, width: int
) -> tuple[_Signature, dict[int, int]]:
    """Returns the arguments' signature, and the real length for each stand-in."""
    leaves, structure = jax.tree.flatten((*arguments, memory.shapes()) if memory else arguments)
    # Arrays of equal length share a stand-in, so the code assumes that their lengths are equal.
    stand_ins: dict[Hashable, int] = {}
    real, shapes = {1: 1}, []
    for index, leaf in enumerate(leaves):
        length, traced = _length(leaf), 1
        if _is_table(leaf) or length != 1:
            key = ("table", index) if _is_table(leaf) else length
            traced = stand_ins.setdefault(key, _FIRST_STAND_IN + len(stand_ins))
            real[traced] = length
        kind = jax.dtypes.canonicalize_dtype(leaf.dtype)
        shapes.append(jax.ShapeDtypeStruct((traced, width)[: leaf.ndim], kind))
    packed = len(memory.parts) if memory else 0
    return _Signature(dtype, width, structure, tuple(shapes), packed), real


def _is_table(array: Any) -> bool:
    return array.ndim == 1


def _is_shared_mask(array: Any) -> bool:
    return array.dtype == bool and array.ndim == 2 and array.shape[0] != 1


@functools.cache
def _loaded(
    function: Callable[..., PyTree], static: tuple[Hashable, ...], signature: _Signature
) -> stored.Compiled:
    found = stored.get(
        function, static, repr(signature), lambda: _compile(function, static, signature)
    )
    ffi.register(found.handler)
    return found


@without_garbage_collection()
def _compile(
    function: Callable[..., PyTree], static: tuple[Hashable, ...], signature: _Signature
) -> stored.Compiled:
    dtype, width, structure, shapes, packed = signature
    given = len(shapes) - packed

    def with_floats_in_memory(*arguments: PyTree) -> tuple[PyTree, ...]:
        returned = function(*static, *arguments)
        results, state, keep = returned if packed else (returned, (), False)
        return results, *jax.tree.map(lambda a: jnp.asarray(a, dtype), (state, keep))

    with jax.numpy_dtype_promotion("standard"):
        code = trace(with_floats_in_memory, *structure.unflatten(shapes))
    described = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in code.body.jaxpr.outvars]
    results = described[: -packed - 1]
    assert all(a.dtype != bool for a in results), "a mask must be returned as numbers"
    used: list[int] = []

    def emit(k: Builder, *buffers: Buffer) -> None:
        pairs = zip(shapes[:given], buffers, strict=False)
        lengths = {a.shape[0]: buffer.length for a, buffer in pairs if a.ndim and a.shape[0] != 1}
        lanes = _STRIP_REGISTERS * machine.vector_bytes() // dtype.itemsize
        strip = Builder(k.code, dtype, math.gcd(width, lanes))
        arrays = Arrays(strip, lengths, buffers[-1])
        inputs, outputs = buffers[:given], buffers[given + bool(packed) : -1]
        inputs += _parts(outputs[-1], [arrays.lengths[a.shape[0]]() for a in shapes[given:]])
        inputs = tuple(
            arrays.frame.buffer(buffer, arrays.lengths[_length(shape)])
            for shape, buffer in zip(shapes, inputs, strict=True)
        )
        arguments = [_argument(strip, *pair) for pair in zip(shapes, inputs, strict=True)]
        translator = Translator(arrays)
        *values, keep = translator.run(code.body, arguments, [])
        written = outputs[: len(results)] + inputs[given:]
        places = list(map(Store, map(_entries, described), written))
        targets, state = list(zip(places, values, strict=True)), values[len(results) :]
        arrays.assign(targets[: len(results)], [*state, keep])
        if packed:
            translator.assign_if(keep, targets[len(results) :], stores(arguments[given:]))
        used.extend(store.length for store in arrays.allocated if store.length > 1)

    tables = [_is_table(shape) or _is_shared_mask(shape) for shape in shapes[:given]]
    count = len(results) + bool(packed) + 1  # The memory and the workspace are results too.
    handler = ffi.build(
        function.__name__, emit, tables + [False] * bool(packed), count, dtype, width
    )
    return stored.Compiled(handler, code.output.tree(described)[0], used)


def _length(array: Any) -> int:
    return array.shape[0] if array.ndim else 1


def _entries(result: jax.ShapeDtypeStruct) -> int:
    """A result is never a table, so one with a single axis has a number for each lane."""
    return result.shape[0] if result.ndim == 2 else 1


def _parts(whole: Buffer, sizes: list[Index]) -> tuple[Buffer, ...]:
    starts = itertools.accumulate(sizes, initial=whole.builder.shared(whole.builder.index(0)))
    return tuple(map(whole.part, starts, sizes))


def _argument(k: Builder, shape: jax.ShapeDtypeStruct, buffer: Buffer) -> Value:
    def as_mask(value: Vector) -> Vector:
        return k.mask(value.compare("!=", 0))

    length = _length(shape)
    if _is_shared_mask(shape):
        return Node(length, None, lambda i: k.shared_mask(buffer[i]), cheap=True, given=True)
    node = Node(length, Store(length, buffer, writable=False))
    return Node(1, None, lambda _, a: as_mask(a), [node], True) if shape.dtype == bool else node
