"""Carries sparse vectors of coefficients forwards through the operations of a linear map."""

from collections import Counter
from collections.abc import Sequence

from .factors import outer_factors
from .graph import DIRECTION, ONE, VARYING, ZERO, Graph, Unsupported
from .operations import ADD, DIV, DROP, KEEP, MUL, NEG, SUB

#: A sparse vector maps each column to the node of its coefficient.
Vector = dict[int, int]

# Copying this many coefficients takes as long as recording one operation.
_COPIES_PER_OPERATION = 8


def of(
    graph: Graph, operations: Sequence[int], outputs: Sequence[int], inputs: Sequence[int]
) -> list[Vector]:
    """Each output's coefficients, with a column for each of `inputs`. Other inputs are zero."""
    reached, uses, live = set(inputs), Counter(outputs), []
    for i in operations:
        if graph.left[i] in reached or graph.right[i] in reached:
            reached.add(i)
            live.append(i)
    uses.update(graph.left[i] for i in live)
    uses.update(graph.right[i] for i in live if graph.operation[i] != NEG)
    vectors = _Vectors(graph, inputs, uses, outer_factors(graph, live, inputs))
    for i in live:
        vectors.extend(i)
    return [dict(vectors.whole(i)) for i in outputs]


class _Vectors:
    """The coefficients of the nodes that still have a use.

    If a node has an entry in `factors`, its vector is stored *bare*, which is without that factor.
    """

    def __init__(
        self, graph: Graph, inputs: Sequence[int], uses: Counter[int], factors: dict[int, int]
    ) -> None:
        self._graph, self._uses, self._factors = graph, uses, factors
        self._vectors = {node: {column: ONE} for column, node in enumerate(inputs)}

    def whole(self, i: int) -> Vector:
        """A node's true coefficients."""
        vector, node = self._vectors.get(i, {}), self._graph.node
        if i not in self._factors:
            return vector
        return {column: node(MUL, self._factors[i], c) for column, c in vector.items()}

    def extend(self, i: int) -> None:
        """Finds a node's coefficients from those of its operands."""
        graph, bare = self._graph, i in self._factors
        code, a, b = graph.operation[i], graph.left[i], graph.right[i]
        self._vectors[i] = (self._sum if code <= SUB else self._scaled)(code, a, b, bare)

    def _read(self, i: int, bare: bool) -> Vector:
        """A term that does not depend on the inputs is zero, even if JAX did not recognise it."""
        vector = self._vectors.get(i, {}) if bare else self.whole(i)
        self._uses[i] -= 1
        if not self._uses[i]:
            self._vectors.pop(i, None)
        return vector

    def _sum(self, code: int, a: int, b: int, bare: bool) -> Vector:
        if code == ADD and len(self._vectors.get(a, ())) < len(self._vectors.get(b, ())):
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

    def _scaled(self, code: int, a: int, b: int, bare: bool) -> Vector:
        node, depends = self._graph.node, self._graph.depends
        in_a, in_b = depends[a] & DIRECTION, depends[b] & DIRECTION
        vector = self._read(a if in_a else b, bare)
        self._graph.spend(len(vector))
        if code == NEG:
            return {column: node(NEG, c, c) for column, c in vector.items()}
        if not ((code in (MUL, DIV) and not in_b) or (code in (MUL, KEEP, DROP) and not in_a)):
            raise Unsupported("a custom derivative rule is not linear")
        if bare and depends[b if in_a else a] & VARYING:  # The other operand is in the factor.
            return dict(vector)
        if in_a:
            return {column: node(code, c, b) for column, c in vector.items()}
        return {column: node(code, a, c) for column, c in vector.items()}
