"""Calls a JAX function of a tile as one piece of machine code.

XLA would launch each of a solver's operations alone, and compile them all again for each problem.
Here the lengths of the arrays are read at run time, so a function is compiled once for each dtype
and count of lanes, and is then kept on disk.
"""

import functools
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import PyTree
from ..tracing.code import trace
from . import ffi, stored, threads
from .builder import Buffer, Builder, Vector
from .fusion import Arrays, Node, Store, Value
from .translate import Translator

LANES = 16  # in a tile: more spread the cost of each instruction, but leave the cache sooner
_STRIP_BYTES = 64  # of the lanes in one pass of a loop: more hide latency, and spill registers
_FIRST_LENGTH = 1001  # of those that stand for the real ones in tracing; above any count of lanes

_lock = threading.Lock()  # LLVM's context is not for several threads


def call(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    like: Array,
    *arguments: PyTree,
    threaded: bool = True,
) -> PyTree:
    """`function(*static, *arguments)`, for the dtype and the lanes of the array `like`.

    A leaf is a scalar, a table of `int32`, or `[entries, lanes]`, where either may be 1; the lanes
    share an array of truth values. The function may use elementwise arithmetic, `while_loop`,
    `switch`, `any` and `sum` over the lanes, and `primitives`. It must not compute with a length.
    It is applied to `LANES` lanes at a time, on all cores if `threaded`.
    """
    dtype, lanes = np.dtype(like.dtype), like.shape[1]
    width = min(lanes, LANES)
    chex.assert_is_divisible(lanes, width)
    tiles = lanes // width

    def operand(leaf: Array) -> Array:
        if _is_table(leaf):
            return leaf
        if _is_shared_mask(leaf):
            return -leaf.astype(np.int32).reshape(len(leaf))
        spread = jnp.broadcast_to(leaf.astype(dtype), (len(leaf) if leaf.ndim else 1, lanes))
        return spread.reshape(-1, tiles, width).swapaxes(0, 1)

    def result(array: Array, traced: Any) -> Array:
        array = array.swapaxes(0, 1).reshape(-1, lanes)
        return (array if traced.ndim == 2 else array[0]).astype(traced.dtype)

    arguments = jax.tree.map(jnp.asarray, arguments)
    operands = list(map(operand, jax.tree.leaves(arguments)))
    workers = min(tiles, threads.available()) if threaded else 1
    layout = _Layout(dtype, tiles, width, workers)
    return jax.tree.map(result, *_launch(function, static, layout, arguments, operands))


def call_on_lanes(
    function: Callable[..., PyTree], static: tuple[Hashable, ...], *arguments: PyTree
) -> PyTree:
    """As `call`, for one lane after another, and with no array moved or cast on the way.

    An array of the lanes is `[lanes, entries, 1]`, and all of those have one floating dtype, as the
    results must. Any other leaf is an array of truth values `[entries, 1]`, which all lanes share.
    """
    leaves, structure = jax.tree.flatten(arguments)
    like = next(leaf for leaf in leaves if leaf.ndim == 3)
    shapes = [jax.ShapeDtypeStruct(leaf.shape[-2:], leaf.dtype) for leaf in leaves]
    operands = [leaf if leaf.ndim == 3 else -leaf.astype(np.int32)[:, 0] for leaf in leaves]
    layout = _Layout(np.dtype(like.dtype), len(like), 1, 1)
    return _launch(function, static, layout, jax.tree.unflatten(structure, shapes), operands)[0]


class _Layout(NamedTuple):
    dtype: np.dtype
    tiles: int
    width: int
    workers: int


def _launch(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    layout: _Layout,
    arguments: PyTree,
    operands: list[Array],
) -> tuple[PyTree, PyTree]:
    """The results as `[tiles, entries, lanes]`, and as traced. `arguments` gives only shapes."""
    dtype, tiles, width, workers = layout
    leaves, structure = jax.tree.flatten(arguments)
    stand_ins: dict[Hashable, int] = {}  # arrays of equal length are taken always to be so
    real, shapes = {1: 1}, []
    for index, leaf in enumerate(leaves):
        length, traced = leaf.shape[0] if leaf.ndim else 1, 1
        if _is_table(leaf) or length != 1:
            key = ("table", index) if _is_table(leaf) else length
            traced = stand_ins.setdefault(key, _FIRST_LENGTH + len(stand_ins))
            real[traced] = length
        shapes.append(jax.ShapeDtypeStruct((traced, width)[: leaf.ndim], leaf.dtype))
    with _lock:
        found = _loaded(function, static, dtype, width, structure, tuple(shapes))
    results, structure = jax.tree.flatten(found.results)
    lengths = [real[a.shape[0]] if a.ndim == 2 else 1 for a in results]
    scratch = workers, sum(real[length] for length in found.workspace)
    sizes = [*((tiles, length) for length in lengths), scratch]
    outputs = [jax.ShapeDtypeStruct((*size, width), dtype) for size in sizes]
    arrays = jax.ffi.ffi_call(found.handler.name, outputs)(*operands)
    return jax.tree.unflatten(structure, arrays[:-1]), found.results


def _is_table(array: Any) -> bool:
    return array.ndim == 1


def _is_shared_mask(array: Any) -> bool:
    return array.dtype == bool and array.ndim == 2 and array.shape[0] != 1


@functools.cache
def _loaded(
    function: Callable[..., PyTree], static: tuple[Hashable, ...], *signature: Any
) -> stored.Compiled:
    found = stored.get(
        function, static, repr(signature), lambda: _compile(function, static, *signature)
    )
    ffi.register(found.handler)
    return found


def _compile(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    dtype: np.dtype,
    width: int,
    structure: Any,
    shapes: tuple[Any, ...],
) -> stored.Compiled:
    with jax.numpy_dtype_promotion("standard"):
        code = trace(functools.partial(function, *static), *structure.unflatten(shapes))
    results = [variable.aval for variable in code.body.jaxpr.outvars]
    used: list[int] = []

    def emit(k: Builder, *buffers: Buffer) -> None:
        inputs, outputs = buffers[: len(shapes)], buffers[len(shapes) : -1]
        pairs = list(zip(shapes, inputs, strict=True))
        lengths = {a.shape[0]: buffer.length for a, buffer in pairs if a.ndim and a.shape[0] != 1}
        strip = Builder(k.code, dtype, math.gcd(width, _STRIP_BYTES // dtype.itemsize))
        arrays = Arrays(strip, lengths, buffers[-1])
        values = Translator(arrays).run(code.body, [_argument(strip, *pair) for pair in pairs], [])
        assert all(a.dtype != bool for a in results), "a mask must be returned as numbers"
        places = [
            Store(a.shape[0] if a.ndim == 2 else 1, buffer)
            for a, buffer in zip(results, outputs, strict=True)
        ]
        arrays.assign(list(zip(places, values, strict=True)), [])
        used.extend(store.length for store in arrays.allocated if store.length > 1)

    tables = [_is_table(shape) or _is_shared_mask(shape) for shape in shapes]
    handler = ffi.build(function.__name__, emit, tables, len(results) + 1, dtype, width)
    described = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in results]
    return stored.Compiled(handler, code.output.tree(described), used)


def _argument(k: Builder, shape: Any, buffer: Buffer) -> Value:
    def as_mask(value: Vector) -> Vector:
        return k.mask(value.compare("!=", 0))

    length = shape.shape[0] if shape.ndim else 1
    if _is_shared_mask(shape):
        return Node(length, None, lambda i: k.shared_mask(buffer[i]), cheap=True, given=True)
    node = Node(length, Store(length, buffer, writable=False))
    return Node(1, None, lambda _, a: as_mask(a), [node], True) if shape.dtype == bool else node
