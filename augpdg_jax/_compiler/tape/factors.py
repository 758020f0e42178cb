"""Finds the sums of a linear map from which a common factor can be taken out.

The Hessian of a least-squares term is a multiplier times a long sum over data. With the factor
outside, that sum does not vary, so a tape computes it once and not in every step.
"""

import functools
from collections.abc import Sequence

from .graph import ONE, VARYING, Graph
from .operations import DIV, MUL, SUB

#: A factor is an earlier one, multiplied or divided by a node. The first of all is empty.
_Factor = tuple[int, int, int] | tuple[()]


def outer_factors(graph: Graph, operations: Sequence[int], inputs: Sequence[int]) -> dict[int, int]:
    """The factor to leave out of each node that leads to a sum of terms with that same factor.

    `operations` are those that depend on `inputs`, in order. Nothing is left out of the other
    nodes, since their products would have to be stored and no work would be saved.
    """
    numbers, factors = _common_factors(graph, operations, inputs)
    found: set[int] = set()
    for i, number in reversed(numbers.items()):
        operands = graph.left[i], graph.right[i]
        is_sum = graph.operation[i] <= SUB and all(map(numbers.__contains__, operands))
        if number and (is_sum or i in found):
            found.update(n for n in (i, *operands) if numbers.get(n))

    @functools.cache
    def node(number: int) -> int:
        if not (factor := factors[number]):
            return ONE
        return graph.node(factor[1], node(factor[0]), factor[2])

    return {i: node(numbers[i]) for i in sorted(found)}


def _common_factors(
    graph: Graph, operations: Sequence[int], inputs: Sequence[int]
) -> tuple[dict[int, int], list[_Factor]]:
    """The number of each node's factor, if its coefficients are one factor times data.

    The second result has the factor for each number.
    """
    numbers, reached = dict.fromkeys(inputs, 0), {*inputs, *operations}
    known: dict[_Factor, int] = {(): 0}
    for i in operations:
        code, a, b = graph.operation[i], graph.left[i], graph.right[i]
        a, b = (a, b) if a in reached else (b, a)
        if (number := numbers.get(a)) is None:
            continue
        if b in reached:
            if numbers.get(b) == number:
                numbers[i] = number
        elif code <= SUB or not graph.depends[b] & VARYING:
            numbers[i] = number
        elif code in (MUL, DIV):
            numbers[i] = known.setdefault((number, code, b), len(known))
    return numbers, list(known)
