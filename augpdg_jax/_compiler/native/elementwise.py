"""JAX's elementwise operations on vectors of lanes.

An integer is held as a floating-point number, and a truth value as a mask of all ones or all zeros.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .builder import Builder
from .values import Vector

#: These operations are quicker to repeat than to store and load.
CHEAP = frozenset("abs and convert_element_type eq ge gt le lt ne neg not or".split())  # noqa: SIM905


def _as_number(k: Builder, mask: Vector) -> Vector:
    return k.select(mask, k.vector(1), k.vector(0))


def _relation(symbol: str) -> Callable[..., Vector]:
    def rule(k: Builder, equation: Any, a: Vector, b: Vector) -> Vector:
        # A true mask has the bits of a NaN, so masks are compared as ones and zeros.
        if equation.invars[0].aval.dtype.kind == "b":
            a, b = _as_number(k, a), _as_number(k, b)
        return k.mask(a.compare(symbol, b))

    return rule


def _minimum(k: Builder, equation: Any, a: Vector, b: Vector) -> Vector:
    is_mask = equation.outvars[0].aval.dtype.kind == "b"
    return k.logical("and_", a, b) if is_mask else k.minimum(a, b)


def _convert(k: Builder, equation: Any, a: Vector) -> Vector:
    old, new = equation.invars[0].aval.dtype.kind, equation.outvars[0].aval.dtype.kind
    if (old == "b") != (new == "b"):
        return _as_number(k, a) if old == "b" else k.mask(a.compare("!=", 0))
    return k.intrinsic("trunc", a) if (old, new) == ("f", "i") else a


def _divide(k: Builder, equation: Any, a: Vector, b: Vector) -> Vector:
    return k.intrinsic("trunc", a / b) if equation.outvars[0].aval.dtype.kind == "i" else a / b


def _power(k: Builder, equation: Any, a: Vector) -> Vector:
    exponent = equation.params["y"]
    product = functools.reduce(operator.mul, [a] * abs(exponent) or [k.vector(1)])
    return k.vector(1) / product if exponent < 0 else product


def _differ(k: Builder, equation: Any, a: Vector, b: Vector) -> Vector:
    if equation.invars[0].aval.dtype.kind == "b":
        return k.logical("xor", a, b)
    return k.mask(a.compare("!=", b))


RULES: dict[str, Callable[..., Vector]] = {
    "abs": lambda k, _, a: abs(a),
    "add": lambda k, _, a, b: a + b,
    "and": lambda k, _, a, b: k.logical("and_", a, b),
    "clamp": lambda k, _, low, a, high: k.minimum(k.maximum(a, low), high),
    "convert_element_type": _convert,
    "div": _divide,
    "eq": _relation("=="),
    "ge": _relation(">="),
    "gt": _relation(">"),
    "integer_pow": _power,
    "is_finite": lambda k, _, a: k.mask(abs(a).compare("<", np.inf)),
    "le": _relation("<="),
    "lt": _relation("<"),
    "max": lambda k, _, a, b: k.maximum(a, b),
    "min": _minimum,
    "mul": lambda k, _, a, b: a * b,
    "ne": _differ,
    "neg": lambda k, _, a: -a,
    "not": lambda k, _, a: k.inverted(a),
    "or": lambda k, _, a, b: k.logical("or_", a, b),
    "pow": lambda k, _, a, b: k.library("pow", a, b),
    "rem": lambda k, _, a, b: a - k.intrinsic("trunc", a / b) * b,
    "select_n": lambda k, _, which, otherwise, chosen: k.select(which, chosen, otherwise),
    "sign": lambda k, _, a: k.sign(a),
    "sqrt": lambda k, _, a: k.intrinsic("sqrt", a),
    "square": lambda k, _, a: a * a,
    "sub": lambda k, _, a, b: a - b,
}
