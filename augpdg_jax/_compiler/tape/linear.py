"""Reads the matrix off a linear map that a graph has recorded.

JAX gives a derivative as a linear function of a direction. Here each node of that function carries
its coefficients as a sparse vector, so a matrix costs about as much as its nonzeros, and a dense
row or column adds only its own entries. This is sparse forward mode (Griewank and Walther 2008,
"Sparse forward and reverse"). It works on nodes instead of numbers, so it is done only once.
"""

from collections.abc import Iterable

import numpy as np

from ..._core.entries import Entries
from .graph import DIRECTION, INPUT, ONE, UNKNOWN, ZERO, Graph, Nodes, TooLong, Unsupported
from .operations import ADD, DIV, DROP, KEEP, MUL, NEG, SUB
from .weights import outer_weights

# Copying this many coefficients takes as long as recording one operation.
_COPIES_PER_OPERATION = 8

#: A sparse vector maps each column to the node of its coefficient.
_Vector = dict[int, int]


def coefficients(graph: Graph, outputs: Nodes, direction: Nodes, most: float) -> Entries:
    """The matrix that takes `direction` to `outputs`, with nodes as the places of its values.

    If that would take more than `most` operations, `TooLong` is raised before any is recorded.
    """
    operation, left, right = graph.operation, graph.left, graph.right
    linear = np.flatnonzero(np.array(graph.depends) & DIRECTION).tolist()
    uses = np.bincount(outputs, minlength=len(graph)).tolist()
    for i in reversed(linear):
        if uses[i] and operation[i] >= 0:
            uses[left[i]] += 1
            uses[right[i]] += operation[i] != NEG
    needed = [i for i in linear if uses[i] and operation[i] != INPUT]

    could_exceed = len(linear) * len(direction) > most
    if could_exceed and _exceeds(graph, needed, direction, most):
        raise TooLong(f"its second derivatives would take over {most:,.0f} scalar operations")

    vectors = _Vectors(graph, direction, uses, outer_weights(graph, needed, direction))
    for i in needed:
        vectors.extend(i)
    rows = list(map(vectors.weighted, outputs.tolist()))
    entries = Entries(
        np.repeat(np.arange(len(rows)), list(map(len, rows))),
        np.array([column for row in rows for column in row], np.int64),
        np.array([value for row in rows for value in row.values()], np.int32),
    )
    return entries.where(entries.places != ZERO)


class _Vectors:
    """The coefficients of the linear nodes that still have a use.

    If a node has an entry in `weights`, its vector is stored without that factor.
    """

    def __init__(
        self, graph: Graph, direction: Nodes, uses: list[int], weights: dict[int, int]
    ) -> None:
        self._graph, self._uses, self._weights = graph, uses, weights
        self._vectors = {node: {column: ONE} for column, node in enumerate(direction.tolist())}

    def weighted(self, i: int) -> _Vector:
        """A node's true coefficients."""
        vector, node = self._vectors.get(i, {}), self._graph.node
        if i not in self._weights:
            return vector
        return {column: node(MUL, self._weights[i], c) for column, c in vector.items()}

    def extend(self, i: int) -> None:
        """Finds a node's coefficients from those of its operands."""
        graph, weight = self._graph, self._weights.get(i)
        code, a, b = graph.operation[i], graph.left[i], graph.right[i]
        if code == UNKNOWN:
            raise Unsupported(graph.reasons[i])
        bare = weight is not None
        if code <= SUB and graph.depends[a] & graph.depends[b] & DIRECTION:
            self._vectors[i] = self._sum(code, a, b, bare)
        else:
            a, b = ONE if a == weight else a, ONE if b == weight else b
            self._vectors[i] = vector = self._scaled(code, a, b, bare)
            graph.spend(len(vector))

    def _read(self, i: int, bare: bool) -> _Vector:
        vector = self._vectors[i] if bare else self.weighted(i)
        self._uses[i] -= 1
        if not self._uses[i]:
            del self._vectors[i]
        return vector

    def _sum(self, code: int, a: int, b: int, bare: bool) -> _Vector:
        if code == ADD and len(self._vectors[a]) < len(self._vectors[b]):
            a, b = b, a
        terms, result, node = self._read(b, bare), self._read(a, bare), self._graph.node
        # A vector is changed in place at its last use, so that a long sum takes linear time.
        if self._uses[a] or a == b:
            result = dict(result)
            self._graph.spend(len(result) // _COPIES_PER_OPERATION)
        self._graph.spend(len(terms))
        for column, term in terms.items():
            result[column] = node(code, result.get(column, ZERO), term)
        return result

    def _scaled(self, code: int, a: int, b: int, bare: bool) -> _Vector:
        """The coefficients of an operation that has one linear operand."""
        node, depends = self._graph.node, self._graph.depends
        in_a, in_b = depends[a] & DIRECTION, depends[b] & DIRECTION
        vector = self._read(a if in_a else b, bare)
        # In a sum or a difference, the other term is a zero that JAX did not recognise.
        if code == NEG or (code == SUB and in_b):
            return {column: node(NEG, c, c) for column, c in vector.items()}
        if code <= SUB:
            return dict(vector)
        if code in (MUL, DIV) and not in_b:
            return {column: node(code, c, b) for column, c in vector.items()}
        if code in (MUL, KEEP, DROP) and not in_a:
            return {column: node(code, a, c) for column, c in vector.items()}
        raise Unsupported("a custom derivative rule is not linear")


def _exceeds(graph: Graph, linear: Iterable[int], direction: Nodes, most: float) -> bool:
    """Counts the operations for these nodes' coefficients, from their patterns alone.

    A pattern is an integer with a bit for each column, so a whole vector takes one operation.
    """
    patterns = {node: 1 << column for column, node in enumerate(direction.tolist())}
    for i in linear:
        if graph.operation[i] < 0:
            continue
        a, b = patterns.get(graph.left[i], 0), patterns.get(graph.right[i], 0)
        patterns[i] = a | b if a and b else a or b
        most -= min(a.bit_count(), b.bit_count()) or patterns[i].bit_count()
        if most < 0:
            return True
    return False
