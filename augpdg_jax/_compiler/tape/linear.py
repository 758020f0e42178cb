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

# Copying this many coefficients takes as long as recording one operation.
_COPIES_PER_OPERATION = 8


def coefficients(graph: Graph, outputs: Nodes, direction: Nodes, most: float) -> Entries:
    """The matrix that takes `direction` to `outputs`, with nodes as the places of its values.

    If that would take more than `most` operations, `TooLong` is raised before any is recorded.
    """
    operation, left, right, depends = graph.operation, graph.left, graph.right, graph.depends
    linear = np.flatnonzero(np.array(depends) & DIRECTION).tolist()
    uses = np.bincount(outputs, minlength=len(graph)).tolist()
    for i in reversed(linear):
        if uses[i] and operation[i] >= 0:
            uses[left[i]] += 1
            uses[right[i]] += operation[i] != NEG

    could_exceed = len(linear) * len(direction) > most
    if could_exceed and _exceeds(graph, (i for i in linear if uses[i]), direction, most):
        raise TooLong(f"its second derivatives would take over {most:,.0f} scalar operations")

    vectors = {node: {column: ONE} for column, node in enumerate(direction.tolist())}
    node = graph.node

    def read(i: int) -> dict[int, int]:
        uses[i] -= 1
        return vectors[i] if uses[i] else vectors.pop(i)

    for i in linear:
        code, a, b = operation[i], left[i], right[i]
        if not uses[i] or code == INPUT:
            continue
        if code == UNKNOWN:
            raise Unsupported(graph.reasons[i])
        in_a, in_b = depends[a] & DIRECTION, depends[b] & DIRECTION
        if code <= SUB and in_a and in_b:
            if code == ADD and len(vectors[a]) < len(vectors[b]):
                a, b = b, a
            terms, result = read(b), read(a)
            # A vector is changed in place at its last use, so that a long sum takes linear time.
            if uses[a] or a == b:
                result = dict(result)
                graph.spend(len(result) // _COPIES_PER_OPERATION)
            graph.spend(len(terms))
            for column, term in terms.items():
                result[column] = node(code, result.get(column, ZERO), term)
        else:
            if code == NEG:
                result = {column: node(NEG, c, c) for column, c in read(a).items()}
            elif code in (MUL, DIV) and not in_b:
                result = {column: node(code, c, b) for column, c in read(a).items()}
            elif code in (MUL, KEEP, DROP) and not in_a:
                result = {column: node(code, a, c) for column, c in read(b).items()}
            elif code <= SUB:  # The other term is a zero that JAX did not recognise.
                result = dict(read(a if in_a else b))
                if code == SUB and in_b:
                    result = {column: node(NEG, c, c) for column, c in result.items()}
            else:
                raise Unsupported("a custom derivative rule is not linear")
            graph.spend(len(result))
        vectors[i] = result

    rows = [vectors.get(i, {}) for i in outputs.tolist()]
    entries = Entries(
        np.repeat(np.arange(len(rows)), list(map(len, rows))),
        np.array([column for row in rows for column in row], np.int64),
        np.array([value for row in rows for value in row.values()], np.int32),
    )
    return entries.where(entries.places != ZERO)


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
