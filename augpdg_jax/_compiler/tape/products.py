"""Products of dense and sparse matrices of nodes. Only pairs of nonzeros cost anything."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .arithmetic import Rule
from .graph import ZERO, Graph, Nodes, Unsupported


def _contract(
    graph: Graph,
    equation: Any,
    shape: Sequence[int],
    coordinates: Sequence[np.ndarray],
    entries: Nodes,
    right: Nodes,
) -> Nodes:
    """`dot_general`, with the left operand given by its entries and their coordinates."""
    (summed, other_summed), (batch, other_batch) = equation.params["dimension_numbers"]

    def flat(axes: Sequence[int]) -> tuple[np.ndarray, int]:
        index = np.zeros(len(entries), np.int64)
        for axis in axes:
            index = index * shape[axis] + coordinates[axis]
        return index, math.prod(shape[axis] for axis in axes)

    free = [axis for axis in range(len(shape)) if axis not in (*summed, *batch)]
    (inner, depth), (outer, _) = flat([*batch, *summed]), flat([*batch, *free])
    result = np.full(equation.outvars[0].aval.shape, ZERO, np.int32)
    if not depth:
        return result
    leading = [*other_batch, *other_summed]
    right = np.moveaxis(right, leading, range(len(leading))).reshape(depth, -1)

    # Each left entry meets the nonzeros of one row on the right.
    rows, columns = np.nonzero(right)
    starts = np.searchsorted(rows, np.arange(depth + 1))
    counts = np.diff(starts)[inner]
    graph.spend(int(counts.sum()))
    mine = np.repeat(np.arange(len(entries)), counts)
    theirs = np.arange(len(mine)) + np.repeat(starts[inner] - np.cumsum(counts) + counts, counts)
    terms = graph.apply("mul", entries[mine], right[rows[theirs], columns[theirs]])
    name = "max" if equation.outvars[0].aval.dtype == bool else "add"
    return graph.accumulate(name, result, outer[mine] * right.shape[1] + columns[theirs], terms)


def _dense(graph: Graph, equation: Any, left: Nodes, right: Nodes) -> Nodes:
    present = left != ZERO
    return _contract(
        graph, equation, left.shape, list(np.argwhere(present).T), left[present], right
    )


def _integers(graph: Graph, nodes: Nodes) -> np.ndarray:
    known = graph.known(nodes)
    if known is None:
        raise Unsupported("the indices of a sparse matrix are traced, or differ between lanes")
    return known.astype(np.int64)


def _spread(graph: Graph, shape: Sequence[int], entries: Nodes, indices: Nodes) -> Nodes:
    """Returns the dense matrix, for indices that are not constants and may point anywhere."""
    graph.spend(len(entries) * math.prod(shape))
    for axis, length in enumerate(shape):
        there = graph.apply("eq", indices[:, axis, None], graph.constants(np.arange(length)))
        there = there.reshape(len(entries), *[1] * axis, length)
        entries = graph.select(there, entries[..., None], ZERO)
    places = np.arange(entries.size) % math.prod(shape)
    return graph.accumulate("add", np.full(shape, ZERO, np.int32), places, entries)


def _coordinate(graph: Graph, equation: Any, entries: Nodes, indices: Nodes, right: Nodes) -> Nodes:
    shape = equation.params["lhs_spinfo"].shape
    if entries.ndim != 1:
        raise Unsupported("a sparse matrix has batch axes or dense blocks")
    if graph.dependence(indices):
        return _dense(graph, equation, _spread(graph, shape, entries, indices), right)
    coordinates = _integers(graph, indices)
    # An entry whose index is out of range is padding.
    in_range = (coordinates < np.array([shape])).all(axis=1)
    return _contract(
        graph, equation, shape, list(coordinates[in_range].T), entries[in_range], right
    )


def _compressed(
    graph: Graph, equation: Any, entries: Nodes, columns: Nodes, starts: Nodes, right: Nodes
) -> Nodes:
    rows = np.searchsorted(_integers(graph, starts).ravel(), np.arange(columns.shape[-1]), "right")
    indices = np.stack(np.broadcast_arrays(graph.constants(rows - 1), columns), axis=-1)
    return _coordinate(graph, equation, entries, indices, right)


def _transpose(graph: Graph, equation: Any, entries: Nodes, indices: Nodes) -> list[Nodes]:
    if entries.ndim != 1:
        raise Unsupported("a sparse matrix has batch axes or dense blocks")
    return [entries, indices[:, list(equation.params["permutation"])]]


RULES: dict[str, Rule] = {
    "dot_general": _dense,
    "bcoo_dot_general": _coordinate,
    "bcoo_transpose": _transpose,
    "bcsr_dot_general": _compressed,
}
