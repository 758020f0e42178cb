"""Gather and scatter on arrays of nodes.

An index that is not a constant becomes a choice among all the values that the index may have.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .arithmetic import Rule
from .graph import ONE, ZERO, Graph, Nodes, Unsupported


class _Windows(NamedTuple):
    """Where the windows of a gather or scatter lie in its operand, in StableHLO's terms."""

    operand: tuple[int, ...]
    shape: tuple[int, ...]  # This is the shape of all the windows together.
    # These axes of `shape` run within a window, and the others run over the indices.
    window_axes: Sequence[int]
    collapsed: Sequence[int]  # Along these axes of the operand, a window is one entry wide.
    indexed: Sequence[int]  # This gives the operand's axis for each component of an index.
    operand_batch: Sequence[int] = ()
    index_batch: Sequence[int] = ()
    # A window that is out of bounds is moved inside if true, and skipped if false.
    clip: bool = True

    @property
    def spanned(self) -> dict[int, int]:
        """Maps each axis of the operand that the windows span to its axis in `shape`."""
        thin = (*self.collapsed, *self.operand_batch)
        wide = [axis for axis in range(len(self.operand)) if axis not in thin]
        return dict(zip(wide, self.window_axes, strict=True))

    def last_start(self, axis: int) -> int:
        return self.operand[axis] - (self.shape[self.spanned[axis]] if axis in self.spanned else 1)

    def spread(self, per_index: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.expand_dims(per_index, tuple(self.window_axes)), self.shape)

    def places(self, starts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Each window entry's flat place in the operand, and whether its window is in bounds."""
        grid = np.indices(self.shape, sparse=True)
        index_axes = [axis for axis in range(len(self.shape)) if axis not in self.window_axes]
        places, inside = np.zeros(self.shape, np.int64), np.ones(self.shape, bool)
        for axis, length in enumerate(self.operand):
            places = places * length + (grid[self.spanned[axis]] if axis in self.spanned else 0)
            if axis in self.operand_batch:
                places += grid[index_axes[self.index_batch[self.operand_batch.index(axis)]]]
            if axis in self.indexed:
                start = np.clip(starts[self.indexed.index(axis)], -1, length)
                start = self.spread(start.astype(np.int64))
                clipped = np.clip(start, 0, self.last_start(axis))
                places, inside = places + clipped, inside & (self.clip | (clipped == start))
        return places, inside

    def cases(self, graph: Graph, indices: Nodes) -> Iterator[tuple[Nodes, np.ndarray]]:
        """Yields a condition and the windows' places for each value that the indices may have."""
        choices: list[list[tuple[Nodes | int, np.ndarray]]] = []
        for component, axis in enumerate(self.indexed):
            nodes, last = indices[..., component], self.last_start(axis)
            known = graph.known(nodes)
            if known is not None:
                choices.append([(ONE, known)])
                continue
            if self.clip:
                nodes = graph.apply("min", graph.apply("max", nodes, ZERO), graph.constant(last))
            graph.spend((last + 1) * math.prod(self.shape))
            choices.append(
                [
                    (graph.apply("eq", nodes, graph.constant(start)), np.full(nodes.shape, start))
                    for start in range(last + 1)
                ]
            )
        for choice in itertools.product(*choices):
            holds = np.full(indices.shape[:-1], ONE, np.int32)
            for condition, _ in choice:
                holds = holds if condition is ONE else graph.apply("mul", holds, condition)
            places, inside = self.places([starts for _, starts in choice])
            yield np.where(inside, self.spread(holds), ZERO), places


def _take(graph: Graph, windows: _Windows, operand: Nodes, indices: Nodes, filler: int) -> Nodes:
    result = np.full(windows.shape, filler, np.int32)
    for holds, places in windows.cases(graph, indices) if operand.size else ():
        result = graph.select(holds, operand.ravel()[places], result)
    return result


def _put(
    graph: Graph, name: str, windows: _Windows, operand: Nodes, indices: Nodes, updates: Nodes
) -> Nodes:
    result = operand.copy()
    for holds, places in windows.cases(graph, indices):
        holds, places, new = (a[holds != ZERO] for a in (holds, places, updates))
        if name == "set" and (holds == ONE).all():
            result.flat[places] = new
        elif name == "set":
            # The updates are made in turn, since several may be meant for one place.
            graph.spend(len(places))
            for condition, place, entry in zip(holds, places, new, strict=True):
                result.flat[place] = graph.select(condition, entry, result.flat[place])
        else:
            neutral = graph.constant({"mul": 1, "min": np.inf, "max": -np.inf}.get(name, 0))
            result = graph.accumulate(name, result, places, graph.select(holds, new, neutral))
    return result


def _gather(graph: Graph, equation: Any, operand: Nodes, indices: Nodes) -> Nodes:
    p, shape = equation.params, equation.outvars[0].aval.shape
    clip = p["mode"].name != "FILL_OR_DROP"
    windows = _Windows(operand.shape, shape, *p["dimension_numbers"])._replace(clip=clip)
    return _take(
        graph, windows, operand, indices, ZERO if clip else graph.constant(p["fill_value"])
    )


def _scatter(
    name: str, graph: Graph, equation: Any, operand: Nodes, indices: Nodes, updates: Nodes
) -> Nodes:
    p = equation.params
    if name == "set" and p["update_jaxpr"] is not None:
        raise Unsupported("it applies a function at indices")
    if name == "add" and equation.outvars[0].aval.dtype == bool:
        name = "max"
    clip = p["mode"].name == "CLIP"  # XLA drops an update that breaks a promise to be in bounds.
    windows = _Windows(operand.shape, updates.shape, *p["dimension_numbers"])._replace(clip=clip)
    return _put(graph, name, windows, operand, indices, updates)


def _one_window(operand: Nodes, shape: tuple[int, ...]) -> _Windows:
    return _Windows(operand.shape, shape, range(operand.ndim), (), range(operand.ndim))


def _dynamic_slice(graph: Graph, equation: Any, operand: Nodes, *starts: Nodes) -> Nodes:
    windows = _one_window(operand, equation.outvars[0].aval.shape)
    return _take(graph, windows, operand, np.array(starts, np.int32), ZERO)


def _dynamic_update(graph: Graph, _: Any, operand: Nodes, update: Nodes, *starts: Nodes) -> Nodes:
    windows = _one_window(operand, update.shape)
    return _put(graph, "set", windows, operand, np.array(starts, np.int32), update)


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": functools.partial(_scatter, "set"),
    **{
        f"scatter-{name}": functools.partial(_scatter, name)
        for name in ("add", "sub", "mul", "min", "max")
    },
}
