"""Reads the matrix off a linear map that a graph has recorded.

JAX gives a derivative as a linear function of a direction. Here each node of that function carries
its coefficients as a sparse vector, so a matrix costs about as much as its nonzeros, and a dense
row or column adds only its own entries. This is sparse forward mode (Griewank and Walther 2008,
"Sparse forward and reverse"). It works on nodes instead of numbers, so it is done only once.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from ..._core.entries import Entries
from . import vectors
from .graph import DIRECTION, POINT, UNKNOWN, ZERO, Graph, Nodes, TooLong, Unsupported
from .operations import ADD, MUL
from .vectors import Vector

_HUB_USES = 16  # A hub is multiplied by at least this many values that depend on the point.
# Each hub adds a column to the vectors, and a product to each entry that it reaches. So hubs are
# used only if there are at most so many, and so many columns for each.
_MOST_HUBS, _COLUMNS_A_HUB = 8, 4


def coefficients(graph: Graph, outputs: Nodes, direction: Nodes, most: float) -> Entries:
    """The matrix that takes `direction` to `outputs`, with nodes as the places of its values.

    If that would take more than `most` operations, `TooLong` is raised before any is recorded.
    """
    linear = np.flatnonzero(np.array(graph.depends) & DIRECTION).tolist()
    needed = _needed(graph, linear, outputs)
    could_exceed = len(linear) * len(direction) > most
    if could_exceed and _exceeds(graph, needed, direction, most):
        raise TooLong(f"its second derivatives would take over {most:,.0f} scalar operations")

    if hubs := _hubs(graph, needed, len(direction)):
        rows = _through_hubs(graph, needed, outputs.tolist(), direction.tolist(), hubs)
    else:
        rows = vectors.of(graph, needed, outputs.tolist(), direction.tolist())
    entries = Entries(
        np.repeat(np.arange(len(rows)), list(map(len, rows))),
        np.array([column for row in rows for column in row], np.int64),
        np.array([value for row in rows for value in row.values()], np.int32),
    )
    return entries.where(entries.places != ZERO)


def _needed(graph: Graph, linear: list[int], outputs: Nodes) -> list[int]:
    """The operations among `linear` that the outputs depend on, in order."""
    wanted, needed = set(outputs.tolist()), []
    for i in filter(wanted.__contains__, reversed(linear)):
        if graph.operation[i] == UNKNOWN:
            raise Unsupported(graph.reasons[i])
        if graph.operation[i] >= 0:
            wanted.update((graph.left[i], graph.right[i]))
            needed.append(i)
    return needed[::-1]


def _hubs(graph: Graph, needed: list[int], columns: int) -> list[int]:
    """The few nodes that spread one number over a whole array, as the derivative of a norm does."""
    nodes, depends = np.array(needed, np.int64), np.array(graph.depends)
    operation, left, right = map(np.array, (graph.operation, graph.left, graph.right))
    products = nodes[operation[nodes] == MUL]
    pairs = (left[products], right[products]), (right[products], left[products])
    spread = np.concatenate([a[depends[b] & (POINT | DIRECTION) == POINT] for a, b in pairs])
    uses = Counter(spread[operation[spread] >= 0].tolist())
    hubs = sorted(node for node, count in uses.items() if count >= _HUB_USES)
    return hubs if len(hubs) <= min(_MOST_HUBS, columns // _COLUMNS_A_HUB) else []


def _through_hubs(
    graph: Graph, needed: list[int], outputs: list[int], direction: list[int], hubs: list[int]
) -> list[Vector]:
    """The outputs' vectors, with the paths through each hub added last, as a term of rank one.

    This is vertex elimination that leaves the hubs for the end. It spares every node behind a hub
    from carrying that hub's whole vector, and it often leaves the other paths a common factor.
    """
    definitions = list(map(graph.detach, hubs))
    operations = [i for i in needed if i not in hubs] + definitions
    rows, shares = (
        vectors.of(graph, operations, definitions + outputs, inputs) for inputs in (direction, hubs)
    )
    # The hubs' own rows come first, so each is complete before another row takes a share of it.
    for row, own in zip(rows, shares, strict=True):
        for hub, share in own.items():
            graph.spend(2 * len(rows[hub]))
            for column, c in rows[hub].items():
                row[column] = graph.node(ADD, row.get(column, ZERO), graph.node(MUL, share, c))
    return rows[len(hubs) :]


def _exceeds(graph: Graph, linear: Iterable[int], direction: Nodes, most: float) -> bool:
    """Counts the operations for these nodes' coefficients, from their patterns alone.

    A pattern is an integer with a bit for each column, so a whole vector takes one operation.
    """
    patterns = {node: 1 << column for column, node in enumerate(direction.tolist())}
    for i in linear:
        a, b = patterns.get(graph.left[i], 0), patterns.get(graph.right[i], 0)
        patterns[i] = a | b if a and b else a or b
        most -= min(a.bit_count(), b.bit_count()) or patterns[i].bit_count()
        if most < 0:
            return True
    return False
