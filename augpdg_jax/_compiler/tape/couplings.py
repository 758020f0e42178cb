"""Finds which variables a graph couples, from the functions alone and without their derivatives.

Each node's set of variables is passed forward, and each nonlinear operation couples the sets of its
operands. This is the propagation of index domains in Walther (2008), "Computing sparse Hessians
with automatic differentiation".
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .graph import POINT, UNKNOWN, Graph, Nodes, Unsupported
from .operations import CODES, DIV, DROP, KEEP, MUL, NEG, PIECEWISE, SUB

# The first operand of each of these operations is a condition.
_CHOICES = KEEP, DROP, CODES["only_if"], CODES["only_unless"]
_UNCURVED = frozenset([*range(SUB + 1), NEG, *PIECEWISE, *_CHOICES, CODES["to_float32"]])
# Copying this many members of a set takes as long as recording one operation.
_COPIES_PER_OPERATION = 30
_NONE: frozenset[int] = frozenset()


class Couplings(NamedTuple):
    """Each field has a column for each variable. The Hessian's pattern is `left' right`."""

    left: scipy.sparse.csr_array
    right: scipy.sparse.csr_array
    jacobian: scipy.sparse.csr_array


def couplings(graph: Graph, x: Nodes, objective: Nodes, rows: Nodes) -> Couplings:
    """Returns the patterns of the Hessian and the Jacobian.

    It raises `Unsupported` if a function needs an operation that the graph lacks.
    """
    operation, left, right = graph.operation, graph.left, graph.right
    needed, curved, uses = _needs(graph, objective, rows)
    sets: dict[int, set[int]] = {node: {column} for column, node in enumerate(x.tolist())}
    pairs: set[tuple[frozenset[int], frozenset[int]]] = set()

    def read(i: int) -> set[int]:
        """Returns a node's set for the caller to change. Only the last use gets the original."""
        uses[i] -= 1
        if i not in sets or not uses[i]:
            return sets.pop(i, set())
        graph.spend(len(sets[i]) // _COPIES_PER_OPERATION)
        return set(sets[i])

    for i in needed:
        if not (uses[i] or i in curved):
            continue
        code, a, b = operation[i], read(left[i]), read(right[i])
        if i in curved:
            graph.spend((len(a) + len(b)) // _COPIES_PER_OPERATION)
            whole = _NONE if code == MUL else frozenset(a | b)
            pairs.add((whole or frozenset(a), frozenset(b) if code in (MUL, DIV) else whole))
        if uses[i]:
            a, b = (b, set()) if code in _CHOICES else (a, b) if len(a) > len(b) else (b, a)
            a |= b
            sets[i] = a
    sides = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    jacobian = [sets.get(i, _NONE) for i in rows.tolist()]
    return Couplings(*(_matrix(members, len(x)) for members in (*sides, jacobian)))


def require_known(graph: Graph, outputs: Nodes) -> None:
    """Raises `Unsupported` if an output needs an operation that the graph lacks."""
    _needs(graph, outputs, outputs[:0])


def _needs(graph: Graph, objective: Nodes, rows: Nodes) -> tuple[list[int], set[int], list[int]]:
    """The operations that the outputs need, in order, and those among them that are curved.

    The third result counts how often each node's set of variables will be read.
    """
    operation, left, right, depends = graph.operation, graph.left, graph.right, graph.depends
    uses = np.bincount(rows, minlength=len(graph)).tolist()
    reached = np.bincount(np.append(rows, objective), minlength=len(graph)).tolist()
    needed, curved = [], set()
    for i in reversed(range(len(graph))):
        code, a, b = operation[i], left[i], right[i]
        if reached[i] and code == UNKNOWN:
            raise Unsupported(graph.reasons[i])
        if not reached[i] or code < 0 or not depends[i] & POINT:
            continue
        reached[a] = reached[b] = 1
        needed.append(i)
        is_scaling = code in (MUL, DIV) and not depends[b] & POINT
        if not (code in _UNCURVED or is_scaling or (code == MUL and not depends[a] & POINT)):
            curved.add(i)
        if uses[i] or i in curved:
            uses[a] += 1
            uses[b] += 1
    return needed[::-1], curved, uses


def _matrix(rows: Sequence[frozenset[int] | set[int]], size: int) -> scipy.sparse.csr_array:
    starts = np.cumsum([0, *map(len, rows)])
    columns = np.fromiter(itertools.chain.from_iterable(rows), np.int64, starts[-1])
    return scipy.sparse.csr_array((np.ones(len(columns), bool), columns, starts), (len(rows), size))
