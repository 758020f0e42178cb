"""Keeps a tape's integers equal to JAX's, or refuses them.

A tape holds integers as floating-point numbers, which round large values and do not wrap around.
Interval arithmetic bounds each integer node. An operation is accepted if those bounds show that it
is exact, or that a rounded operand cannot change its result.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..tracing.walk import is_binary_search
from . import dtypes, movement
from .graph import CONSTANT, Graph, Nodes, Unsupported
from .operations import OPERATIONS

Interval = tuple[float, float]

_GROWING = frozenset(
    """add sub neg mul square integer_pow pow dot_general reduce_sum reduce_prod cumsum cumprod
    convert_element_type div rem""".split()  # noqa: SIM905
)
# Rounding keeps the order of numbers, so it commutes with these operations.
_ORDERING = frozenset("min max clamp reduce_min reduce_max cummin cummax sign".split())  # noqa: SIM905
_COMPARISONS = frozenset("eq ne lt le gt ge lt_to le_to".split())  # noqa: SIM905
_SHIFTS = frozenset("add sub neg abs convert_element_type".split())  # noqa: SIM905
_CHOICES = ("keep", "drop", "only_if", "only_unless")
_ANY: Interval = (-math.inf, math.inf)
_TOO_LARGE = "its integers may overflow, or have more digits than its floating-point numbers"


def is_arithmetic(equation: Any) -> bool:
    return equation.primitive.name in _GROWING and _is_integer(equation.outvars[0])


class Integers:
    """What is known of the integers in a graph whose tape has this dtype."""

    def __init__(self, graph: Graph, dtype: np.dtype) -> None:
        self._graph, self._exact = graph, 2.0 ** np.finfo(dtype).nmant
        self._intervals: dict[int, Interval] = {}
        # Each of these nodes is a float that was converted to an integer, perhaps plus a small
        # integer. If such a node is too large to be exact, its error is less than the change that
        # one rounding of the float would make.
        self._converted: set[int] = set()
        self._is_searching = False

    @contextlib.contextmanager
    def inside(self, call: Any) -> Iterator[None]:
        """Notes whether the equations being recorded belong to JAX's binary search.

        The search subtracts its lower end from its upper one, as unsigned integers. Intervals
        cannot show that the difference is never negative, so that is taken on trust.
        """
        before = self._is_searching
        self._is_searching |= is_binary_search(call)
        yield
        self._is_searching = before

    def checked(self, equation: Any, operands: Sequence[Nodes], result: Any) -> Any:
        """The result, wrapped around if need be. Raises `Unsupported` if it may be inexact."""
        graph, name, output = self._graph, equation.primitive.name, equation.outvars[0]
        if name in movement.RULES or not any(map(_is_integer, (*equation.invars, output))):
            return result
        # Constants are folded in float64.
        exact = self._exact if graph.dependence(*operands) else 2.0 ** np.finfo(float).nmant
        large = self._large_operands(equation, operands, exact)
        converted = self._converted.issuperset(n for nodes in large for n in nodes.tolist())
        shifts = name in _SHIFTS and len(large) == 1 and converted
        selects = dtypes.only_selects(equation) or name in _ORDERING
        if large and not (shifts or selects or _tolerates_rounding(equation, len(large))):
            raise Unsupported(_TOO_LARGE)
        if not _is_integer(output):
            return result

        result, limits = np.asarray(result), _limits(output.aval.dtype)
        from_float = name == "convert_element_type" and equation.invars[0].aval.dtype.kind == "f"
        if name in ("div", "rem") and _may_be_zero(self._bounds(operands[1])):
            raise Unsupported("it may divide an integer by zero")
        if not (selects or from_float or (shifts and name != "convert_element_type")):
            low, high = self._bounds(result, exact).T
            if not shifts and max(-low.min(), high.max()) > exact:
                raise Unsupported(_TOO_LARGE)
            if (low.min() < limits[0] and not self._is_searching) or high.max() > limits[1]:
                result = self._wrapped(result, output.aval.dtype)
        self._restrict(result, limits)
        if from_float or (large and converted):
            self._converted.update(result.ravel().tolist() if graph.dependence(result) else ())
        return result

    def _large_operands(
        self, equation: Any, operands: Sequence[Nodes], exact: float
    ) -> list[Nodes]:
        """Returns the nodes that may be rounded, for each integer operand that has such nodes."""
        found = []
        for position, (variable, nodes) in enumerate(zip(equation.invars, operands, strict=True)):
            # An index large enough to be rounded is out of range, with or without the rounding.
            is_index = position == 1 and equation.primitive.name.startswith(("scatter", "gather"))
            if variable.aval.dtype.kind in "biu" and nodes.size and not is_index:
                self._restrict(nodes, _limits(variable.aval.dtype))
                large = np.abs(self._bounds(nodes)).max(axis=1) > exact
                found += [nodes.ravel()[large]] if large.any() else []
        return found

    def _wrapped(self, nodes: Nodes, dtype: np.dtype) -> Nodes:
        """The integers modulo the dtype's range. Overflow in a narrow dtype is left to JAX."""
        graph, (low, high) = self._graph, _limits(dtype)
        if dtype.itemsize < 4 or not graph.dependence(nodes):
            raise Unsupported(_TOO_LARGE)
        span = graph.constant(2.0 ** (8 * dtype.itemsize))
        turns = graph.apply("div", graph.apply("sub", nodes, graph.constant(low)), span)
        result = graph.apply("sub", nodes, graph.apply("mul", graph.apply("floor", turns), span))
        self._intervals.update(dict.fromkeys(result.ravel().tolist(), (low, high)))
        return result

    def _restrict(self, nodes: Nodes, limits: Interval) -> None:
        if self._graph.dependence(nodes):
            bounds = np.clip(self._bounds(nodes), *limits).tolist()
            self._intervals.update(zip(nodes.ravel().tolist(), map(tuple, bounds), strict=True))

    def _bounds(self, nodes: Nodes, exact: float = math.inf) -> np.ndarray:
        """Returns a lower and an upper bound for each node.

        A sum or product that may exceed `exact` gets infinite bounds.
        """
        graph, known = self._graph, self._graph.known(nodes)
        if known is not None:
            return np.repeat(known.reshape(-1, 1), 2, axis=1)
        intervals, wanted = self._intervals, nodes.ravel().tolist()
        pending = list(wanted)
        while pending:
            node = pending.pop()
            if node in intervals:
                continue
            parts = self._parts(node)
            if missing := [part for part in parts if part not in intervals]:
                pending += [node, *missing]
            elif graph.operation[node] == CONSTANT:
                intervals[node] = graph.value[node], graph.value[node]
            else:
                intervals[node] = self._combined(node, [intervals[p] for p in parts], exact)
        return np.array([intervals[node] for node in wanted], float)

    def _name(self, node: int) -> str:
        code = self._graph.operation[node]
        return OPERATIONS[code].name if code >= 0 else ""

    def _parts(self, node: int) -> tuple[int, ...]:
        """Returns the operands from whose bounds the node's bounds follow."""
        name, pair = self._name(node), (self._graph.left[node], self._graph.right[node])
        return pair[1:] if name in _CHOICES else pair if name in _RULES else ()

    def _combined(self, node: int, parts: list[Interval], exact: float) -> Interval:
        name = self._name(node)
        if name in _COMPARISONS:
            return 0, 1
        if name in ("keep", "drop"):
            parts = [*parts, (0, 0)]
        is_choice = name == "add" and self._name(self._graph.left[node]) in _CHOICES[2:]
        if is_choice or name in _CHOICES:
            return min(low for low, _ in parts), max(high for _, high in parts)
        if name not in _RULES or not all(map(math.isfinite, (*parts[0], *parts[1]))):
            return _ANY
        ends = _RULES[name](*parts[0], *parts[1])
        return _ANY if max(map(abs, ends)) > exact else (min(ends), max(ends))


def _is_integer(variable: Any) -> bool:
    return not dtypes.is_opaque(variable.aval.dtype) and variable.aval.dtype.kind in "iu"


def _limits(dtype: np.dtype) -> Interval:
    return (0, 1) if dtype.kind == "b" else (float(np.iinfo(dtype).min), float(np.iinfo(dtype).max))


def _may_be_zero(bounds: np.ndarray) -> bool:
    return bool(np.any((bounds[:, 0] <= 0) & (bounds[:, 1] >= 0)))


def _tolerates_rounding(equation: Any, large: int) -> bool:
    """Whether the result is right though this many of the integer operands may be rounded."""
    name = equation.primitive.name
    if name in _COMPARISONS:
        return large == 1
    return not _is_integer(equation.outvars[0])


# Each rule takes the intervals `[a, b]` and `[c, d]` of the operands. The least and the greatest of
# the numbers that it returns bound the result.
_RULES: dict[str, Any] = {
    "add": lambda a, b, c, d: (a + c, b + d),
    "sub": lambda a, b, c, d: (a - d, b - c),
    "mul": lambda a, b, c, d: (a * c, a * d, b * c, b * d),
    "div": lambda a, b, c, d: (a, b, 0) if c > 0 else (a, b, -a, -b),
    "rem": lambda a, b, c, d: (-max(-c, d) if a < 0 else 0, max(-c, d)),
    "neg": lambda a, b, *_: (-a, -b),
    "abs": lambda a, b, *_: (max(a, -b, 0), max(-a, b)),
    "sign": lambda a, b, *_: (np.sign(a), np.sign(b)),
    "trunc": lambda a, b, *_: (math.trunc(a), math.trunc(b)),
    "min": lambda a, b, c, d: (min(a, c), min(b, d)),
    "max": lambda a, b, c, d: (max(a, c), max(b, d)),
}
