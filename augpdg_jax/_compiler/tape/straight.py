"""Compiles a recurrence to straight-line vector code, and calls that from JAX.

The tape's interpreter pays a load, a branch and a store for each operation. Here each operation is
one vector instruction, and a tile's state stays in registers and the first cache for all its steps.
The price is a compilation for each recurrence, so this suits only short ones.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import PyTree
from ..native import ffi, machine, threads
from ..native.builder import Builder
from ..native.values import Buffer, Index, Vector
from ..tracing.cache import Cache
from .operations import CODES, OPERATIONS
from .recurrence import Block, Recurrence

_SHORT = 100  # A step of fewer instructions mostly waits for its own results.
_MOSTLY = 0.5  # A step with a greater share of multiply-adds is taken for matrix products.
_GAP = 16  # Unused entries end each thread's memory, so that no cache line has two writers.


@dataclass(frozen=True)
class Operand:
    """An array with an axis for the lanes first, or one that all lanes share. It is no pytree."""

    array: Any
    own: bool


class Timing(NamedTuple):
    """When the state is observed. The two counts of steps may be traced."""

    entries: int  # The state is observed so many times.
    first: Array | int  # So many steps come before the first observation.
    every: Array | int  # So many steps lie between two observations.
    # If this is true, a tile stops stepping once its state's last entry is nonzero in every lane.
    halts: bool = False


def run(
    recurrence: Recurrence,
    data: Sequence[Operand],
    state: Sequence[Operand],
    wanted: Array,
    timing: Timing,
    threaded: bool,
) -> PyTree:
    """The observations, with the axes `[lanes, entries]` first.

    A tile that has no `wanted` lane gets zeros. If `threaded`, the cores share the tiles.
    """
    lanes, dtype = len(wanted), recurrence.dtype
    width = 1 if lanes == 1 else tile_width(recurrence)
    tiles = -(-lanes // width)
    given = [Operand(wanted, True), *state, *_vectors(recurrence, data)]
    sizes = [math.prod(operand.array.shape[operand.own :]) for operand in given]
    given = [operand for operand, size in zip(given, sizes, strict=True) if size]
    layout = _Layout(tuple(filter(None, sizes)), tuple(a.own for a in given), timing.halts)

    # A tile's lanes lie one after another, as the caller has them. The kernel transposes them.
    def tiled(operand: Operand, size: int) -> Array:
        array = jnp.asarray(operand.array, dtype)
        if not operand.own:
            return array.ravel()
        array = jnp.pad(array.reshape(lanes, size), ((0, tiles * width - lanes), (0, 0)), "edge")
        return array.reshape(tiles, size, width)

    shapes, structure = jax.tree.flatten(recurrence.observed)
    lengths = [(tiles, timing.entries * shape.size) for shape in shapes if shape.size]
    workers = min(tiles, threads.available()) if threaded else 1
    lengths.append((workers, _memory_size(recurrence, layout)))
    handler = _handlers.get(
        (recurrence, layout, width), lambda: _compile(recurrence, layout, width)
    )
    results = iter(
        jax.ffi.ffi_call(handler.name, [jax.ShapeDtypeStruct((*a, width), dtype) for a in lengths])(
            jnp.stack([jnp.int32(count) for count in timing[:3]]), *map(tiled, given, layout.sizes)
        )
    )

    def observations(like: jax.ShapeDtypeStruct) -> Array:
        shape = (tiles * width, timing.entries, *like.shape)
        array = next(results).reshape(shape) if like.size else jnp.zeros(shape, dtype)
        return array[:lanes].astype(like.dtype)

    return jax.tree.unflatten(structure, map(observations, shapes))


def tile_width(recurrence: Recurrence) -> int:
    """The lanes of a tile, which fill one vector register or two.

    Two give a short step enough independent work, and halve a matrix product's loads. Any other
    step runs out of registers with two.
    """
    codes = recurrence.step.rows[:, 0]
    products = np.count_nonzero(codes == CODES["add_product"])
    doubled = recurrence.step.length < _SHORT or products > _MOSTLY * recurrence.step.length
    return machine.vector_bytes() // recurrence.dtype.itemsize * (2 if doubled else 1)


def _vectors(recurrence: Recurrence, data: Sequence[Operand]) -> list[Operand]:
    """The sources of the recurrence's data, cut down to the entries that it reads."""
    flags = [operand.own for operand in data]
    flags += [any(flags)] * len(recurrence.data.hoisted)
    vectors = functools.partial(recurrence.data.vectors, dtype=recurrence.dtype)
    if any(flags):
        axes = [0 if own else None for own in flags]
        vectors = jax.vmap(vectors, (axes[: len(data)],), axes)
    pairs = zip(vectors([operand.array for operand in data]), flags, strict=True)
    return [Operand(vector, own) for vector, own in pairs if vector is not None]


class _Layout(NamedTuple):
    """What the code depends on, of its operands: `wanted`, the state's leaves, and the data."""

    sizes: tuple[int, ...]
    own: tuple[bool, ...]
    halts: bool


def _memory_size(recurrence: Recurrence, layout: _Layout) -> int:
    computed = len(recurrence.setup.outputs) + len(recurrence.observation.outputs)
    return sum(layout.sizes) + computed + _GAP


_handlers: Cache[ffi.Handler] = Cache(64)


def _compile(recurrence: Recurrence, layout: _Layout, width: int) -> ffi.Handler:
    def emit(k: Builder, timing: Buffer, *buffers: Buffer) -> None:
        count = len(layout.sizes)
        _Tile(k, recurrence, layout, buffers[-1]).emit(timing, buffers[:count], buffers[count:-1])

    tables = [True, *(not own for own in layout.own)]
    results = 1 + sum(shape.size > 0 for shape in jax.tree.leaves(recurrence.observed))
    handler = ffi.build("steps", emit, tables, results, recurrence.dtype, width, simplify=True)
    ffi.register(handler)
    return handler


class _Tile:
    """Emits the code for one tile.

    Its memory holds the operands, then what the setup computes, and then the latest observation.
    """

    def __init__(self, k: Builder, recurrence: Recurrence, layout: _Layout, memory: Buffer) -> None:
        self._k, self._recurrence, self._layout, self._memory = k, recurrence, layout, memory
        self._scalars = Builder(k.code, k.dtype, 1)
        wanted, data = [-1], itertools.chain(*recurrence.data.nodes)
        self._nodes = [*wanted, *recurrence.state, *data, *recurrence.setup.outputs]
        self._slots = {int(node): slot for slot, node in enumerate(self._nodes)}
        self._state = range(1, 1 + len(recurrence.state))
        # Data that the lanes share is read where it lies, since a scalar takes less of the cache.
        self._shared: dict[int, tuple[Buffer, int]] = {}

    def emit(self, timing: Buffer, operands: Sequence[Buffer], results: Sequence[Buffer]) -> None:
        k = self._k
        self._load(operands)
        with k.branch(k.any(self._memory[0].compare("!=", 0))) as (is_wanted, is_not):
            with is_wanted:
                self._iterate(timing, results)
            with is_not:
                for result in results:
                    k.call(_clear, (), [result])

    def _load(self, operands: Sequence[Buffer]) -> None:
        k, layout = self._k, self._layout
        starts = itertools.accumulate(layout.sizes, initial=0)
        for operand, start, size, own in zip(operands, starts, *layout[:2], strict=False):
            if own or start < self._state.stop:
                part = self._memory.part(start, k.shared(k.index(size)))
                k.call(_gather, (own,), [operand, part])
            else:
                scalars, nodes = operand.viewed_by(self._scalars), self._nodes[start : start + size]
                self._shared.update((int(node), (scalars, i)) for i, node in enumerate(nodes))

    def _iterate(self, timing: Buffer, results: Sequence[Buffer]) -> None:
        k, recurrence, first = self._k, self._recurrence, len(self._nodes)
        self._block(recurrence.setup, first - len(recurrence.setup.outputs))
        for entry in k.range(0, timing[0]):
            count = timing[k.shared(k.code.select(entry < 1, k.index(1), k.index(2)))]
            for _ in self._steps(count):
                self._block(recurrence.step, self._state.start)
            self._block(recurrence.observation, first)
            sizes = [shape.size for shape in jax.tree.leaves(recurrence.observed) if shape.size]
            starts = itertools.accumulate(sizes, initial=first)
            for result, start, size in zip(results, starts, sizes, strict=False):
                place = result.viewed_by(self._scalars).part(entry * size, result.length)
                k.call(_scatter, (), [self._memory.part(start, k.shared(k.index(size))), place])

    def _steps(self, count: Index) -> Iterator[Index]:
        def is_running() -> Any:
            return self._k.any(self._memory[self._state[-1]].compare("==", 0))

        return self._k.range(0, count, is_running if self._layout.halts else None)

    def _block(self, block: Block, first_slot: int) -> None:
        """Emits the instructions, and stores each output as soon as it is known."""
        values: dict[int, Vector] = {}
        targets: dict[int, list[int]] = {}
        for slot, node in enumerate(block.outputs.tolist(), first_slot):
            targets.setdefault(node, []).append(slot)

        def value(node: int) -> Vector:
            if node not in values and self._slots.get(node, 0) in self._state:
                values[node] = self._read(node)
            return values[node] if node in values else self._read(node)

        def store(node: int) -> None:
            for slot in targets.pop(node, ()):
                if slot in self._state:  # The old value may still be needed, so it is read first.
                    value(int(self._nodes[slot]))
                self._memory[slot] = value(node)

        for code, node, *operands in block.rows.tolist():
            operation = OPERATIONS[code]
            values[node] = operation.emit(self._k, *map(value, operands[: operation.operands]))
            store(node)
        for node in list(targets):
            store(node)

    def _read(self, node: int) -> Vector:
        if node in self._recurrence.constants:
            return self._k.vector(self._recurrence.constants[node])
        if node in self._shared:
            scalars, index = self._shared[node]
            return self._k.spread_first(scalars.afresh(index))
        slot = self._slots[node]
        return self._memory[slot] if slot in self._state else self._memory.afresh(slot)


def _gather(k: Builder, own: bool, source: Buffer, target: Buffer) -> None:
    """Transposes a tile's lanes, which lie one after another in `source`, into vectors."""
    scalars = Builder(k.code, k.dtype, 1)
    rows, entries = source.viewed_by(scalars), target.viewed_by(scalars)
    for lane in k.range(0, k.width):
        for i in k.range(0, target.length):
            entries[i * k.width + lane] = rows[lane * target.length + i if own else i]


def _scatter(k: Builder, source: Buffer, target: Buffer) -> None:
    """The inverse of `_gather`. The length of `target` is the distance between two lanes in it."""
    scalars = Builder(k.code, k.dtype, 1)
    entries, rows = source.viewed_by(scalars), target.viewed_by(scalars)
    for lane in k.range(0, k.width):
        for i in k.range(0, source.length):
            rows[lane * target.length + i] = entries[i * k.width + lane]


def _clear(k: Builder, target: Buffer) -> None:
    for i in k.range(0, target.length):
        target[i] = 0
