"""JAX's arithmetic on arrays of nodes. A rule takes the graph, the equation and the operands."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .graph import ONE, ZERO, Graph, Nodes, Unsupported
from .operations import CODES

Rule = Callable[..., Nodes | list[Nodes]]

_SMALL_EXPONENTS = range(-8, 9)  # For these exponents, a few products are quicker than `pow`.


def _is_integer(equation: Any) -> bool:
    return equation.outvars[0].aval.dtype.kind in "iu"


def _plain(name: str) -> Rule:
    return lambda graph, _, *operands: graph.apply(name, *operands)


def _logical(rule: Rule) -> Rule:
    def checked(graph: Graph, equation: Any, *operands: Nodes) -> Nodes | list[Nodes]:
        if _is_integer(equation):
            raise Unsupported("it works on the bits of integers")
        return rule(graph, equation, *operands)

    return checked


def _divide(graph: Graph, equation: Any, a: Nodes, b: Nodes) -> Nodes:
    quotient = graph.apply("div", a, b)
    return graph.apply("trunc", quotient) if _is_integer(equation) else quotient


def _power(graph: Graph, base: Nodes, exponent: int) -> Nodes:
    if exponent < 0:
        return graph.apply("div", ONE, _power(graph, base, -exponent))
    if exponent < 2:
        return base if exponent else np.full_like(base, ONE)
    half = _power(graph, base, exponent // 2)
    square = graph.apply("mul", half, half)
    return graph.apply("mul", square, base) if exponent % 2 else square


def _pow(graph: Graph, _: Any, base: Nodes, exponent: Nodes) -> Nodes:
    known = graph.known(exponent)
    if known is not None and len(np.unique(known)) == 1 and known.flat[0] in _SMALL_EXPONENTS:
        return _power(graph, np.broadcast_arrays(base, exponent)[0], int(known.flat[0]))
    return graph.apply("pow", base, exponent)


def _convert(graph: Graph, equation: Any, a: Nodes) -> Nodes:
    old, new = equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype
    if new.kind == "b" and old.kind != "b":
        return graph.apply("ne", a, ZERO)
    if not (_is_integer(equation) and old.kind == "f"):
        return a
    # As on a CPU, NaN becomes zero, and a number out of range becomes the nearest limit.
    low, high = (graph.constant(limit) for limit in (np.iinfo(new).min, np.iinfo(new).max))
    whole = graph.apply("min", graph.apply("max", graph.apply("trunc", a), low), high)
    return graph.apply("keep", graph.apply("eq", a, a), whole)


def _in_total_order(name: str, graph: Graph, equation: Any, a: Nodes, b: Nodes) -> Nodes:
    """A comparison for sorting, in which NaN comes last."""
    if equation.invars[0].aval.dtype.kind != "f":
        return graph.apply(name, a, b)
    last = graph.apply("ne", b, b)
    last = graph.apply("min", last, graph.apply("eq", a, a)) if name == "lt" else last
    return graph.apply("max", graph.apply(name, a, b), last)


def choose(graph: Graph, which: Nodes, *cases: Nodes) -> Nodes:
    result = graph.select(which, cases[1], cases[0]) if len(cases) > 1 else cases[0]
    for number, case in enumerate(cases[2:], 2):
        result = graph.select(graph.apply("eq", which, graph.constant(number)), case, result)
    return result


def _round(graph: Graph, equation: Any, a: Nodes) -> Nodes:
    if equation.params["rounding_method"].name == "TO_NEAREST_EVEN":
        return graph.apply("rint", a)
    whole = graph.apply("trunc", a)
    rest = graph.apply("abs", graph.apply("sub", a, whole))
    away = graph.apply("mul", graph.apply("sign", a), graph.apply("le", graph.constant(0.5), rest))
    return graph.apply("add", whole, away)


def _polynomial(graph: Graph, _: Any, a: Nodes, *coefficients: Nodes) -> Nodes:
    """Evaluates a polynomial by Horner's rule. The constant term is the first coefficient."""
    result = np.broadcast_arrays(coefficients[-1], a)[0]
    for coefficient in coefficients[-2::-1]:
        result = graph.apply("add", graph.apply("mul", result, a), coefficient)
    return result


def _logistic(graph: Graph, _: Any, a: Nodes) -> Nodes:
    return graph.apply(
        "div", ONE, graph.apply("add", ONE, graph.apply("exp", graph.apply("neg", a)))
    )


def _reduce_precision(_: Graph, equation: Any, a: Nodes) -> Nodes:
    """Accepts only a `reduce_precision` that changes nothing, such as `jax.checkpoint` inserts."""
    own, p = np.finfo(equation.outvars[0].aval.dtype), equation.params
    if p["exponent_bits"] < own.nexp or p["mantissa_bits"] < own.nmant:
        raise Unsupported("it rounds to a lower precision")
    return a


def _reduce(name: str, graph: Graph, equation: Any, a: Nodes) -> Nodes:
    axes, shape = equation.params["axes"], equation.outvars[0].aval.shape
    terms = np.moveaxis(a, axes, range(len(axes)))
    terms = terms.reshape(math.prod(terms.shape[: len(axes)]), math.prod(shape))
    if not len(terms):
        if name in ("min", "max") and equation.outvars[0].aval.dtype.kind != "b":
            raise Unsupported("it takes the extreme of no numbers")
        return np.full(shape, ONE if name in ("mul", "min") else ZERO)
    places, rest = np.broadcast_to(np.arange(terms.shape[1]), terms[1:].shape), terms[1:]
    counts = (rest != ZERO) | (name != "add")
    return graph.accumulate(name, terms[0], places[counts], rest[counts]).reshape(shape)


def _cumulate(name: str, graph: Graph, equation: Any, a: Nodes) -> Nodes:
    result = a.copy()
    slices = np.moveaxis(result, equation.params["axis"], 0)
    slices = slices[::-1] if equation.params["reverse"] else slices
    for i in range(1, len(slices)):
        slices[i] = graph.apply(name, slices[i - 1], slices[i])
    return result


RULES: dict[str, Rule] = {
    **{name: _plain(name) for name in CODES},
    "add_any": _plain("add"),
    "and": _logical(_plain("min")),
    "clamp": lambda g, _, low, a, high: g.apply("min", g.apply("max", a, low), high),
    "convert_element_type": _convert,
    "div": _divide,
    "fmuladd": lambda g, _, a, b, c: g.apply("add", g.apply("mul", a, b), c),
    "atanpi": lambda g, _, a: g.apply("div", g.apply("atan", a), g.constant(np.pi)),
    "ge": lambda g, _, a, b: g.apply("le", b, a),
    "gt": lambda g, _, a, b: g.apply("lt", b, a),
    "integer_pow": lambda g, equation, a: _power(g, a, equation.params["y"]),
    "le_to": functools.partial(_in_total_order, "le"),
    "logistic": _logistic,
    "lt_to": functools.partial(_in_total_order, "lt"),
    "not": _logical(lambda g, _, a: g.apply("eq", a, ZERO)),
    "one_minus_square": lambda g, _, a: g.apply(
        "mul", g.apply("add", ONE, a), g.apply("sub", ONE, a)
    ),
    "or": _logical(_plain("max")),
    "polynomial": _polynomial,
    "pow": _pow,
    "reduce_precision": _reduce_precision,
    "round": _round,
    "rsqrt": lambda g, _, a: g.apply("div", ONE, g.apply("sqrt", a)),
    "select_n": lambda g, _, *operands: choose(g, *operands),
    "square": lambda g, _, a: _power(g, a, 2),
    "xor": _logical(_plain("ne")),
    "reduce_and": _logical(functools.partial(_reduce, "min")),
    "reduce_or": _logical(functools.partial(_reduce, "max")),
    **{
        prefix + suffix: functools.partial(rule, name)
        for prefix, rule in (("reduce_", _reduce), ("cum", _cumulate))
        for suffix, name in (("sum", "add"), ("prod", "mul"), ("max", "max"), ("min", "min"))
    },
}
