"""Finds the sums of a linear map from which a weight can be taken out as a common factor.

A weight is the objective's own, a multiplier, or one of those times some data. The Hessian of a
least-squares term is a weight times a long sum over data. With the weight outside, that sum does
not vary, so a tape computes it once and not in every step.
"""

from collections.abc import Sequence

from .graph import DIRECTION, ONE, VARYING, WEIGHT, Graph, Nodes
from .operations import MUL, SUB


def outer_weights(graph: Graph, linear: Sequence[int], direction: Nodes) -> dict[int, int]:
    """The weight to leave out of each node that leads to a sum of terms with that same weight.

    `linear` has the operations that depend on `direction`, in order. Nothing is left out of the
    other nodes, since their products would have to be stored and no work would be saved.
    """
    factors, found = _common_factors(graph, linear, direction), dict[int, int]()
    for i, factor in reversed(factors.items()):
        if factor != ONE and (i in found or _is_sum(graph, i)):
            alike = (n for n in (i, graph.left[i], graph.right[i]) if factors.get(n) == factor)
            found.update(dict.fromkeys(alike, factor))
    return found


def _is_sum(graph: Graph, i: int) -> bool:
    both = graph.depends[graph.left[i]] & graph.depends[graph.right[i]]
    return graph.operation[i] <= SUB and bool(both & DIRECTION)


def _common_factors(graph: Graph, linear: Sequence[int], direction: Nodes) -> dict[int, int]:
    """For each node whose coefficients are all one factor times data, that weight or `ONE`."""
    factors, depends = dict.fromkeys(direction.tolist(), ONE), graph.depends
    for i in linear:
        a, b = graph.left[i], graph.right[i]
        a, b = (a, b) if a in factors else (b, a)
        if a not in factors:
            continue
        if factors.get(b) == factors[a] or not depends[b] & VARYING:
            factors[i] = factors[a]
        elif factors[a] == ONE and graph.operation[i] == MUL and depends[b] & VARYING == WEIGHT:
            factors[i] = b
    return factors
