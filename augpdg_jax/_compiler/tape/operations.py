"""The scalar operations of a tape: what each does to known numbers, and in a kernel.

Truth values and integers are floating-point numbers too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from ..native import elementary
from ..native.builder import Builder
from ..native.values import Vector


class Operation(NamedTuple):
    name: str
    operands: int
    fold: Callable[..., Any] | None  # It works on NumPy arrays.
    emit: Callable[..., Vector]  # It takes a builder, and then the operands' vectors.
    length: int = 1  # It emits about so many instructions.


_FUNCTION_LENGTH = 30  # A polynomial, or a loop of library calls, takes about so many instructions.


def _library(name: str, fold: Callable[..., Any], operands: int = 1, c_name: str = "") -> Operation:
    def emit(k: Builder, *vectors: Vector) -> Vector:
        return k.library(c_name or name, *vectors)

    return Operation(name, operands, fold, emit, _FUNCTION_LENGTH)


def _elementary(name: str) -> Operation:
    return Operation(name, 1, getattr(np, name), getattr(elementary, name), _FUNCTION_LENGTH)


def _intrinsic(name: str, fold: Callable[..., Any], llvm_name: str = "") -> Operation:
    return Operation(name, 1, fold, lambda k, a: k.intrinsic(llvm_name or name, a))


def _relation(name: str, fold: Callable[..., Any], symbol: str) -> Operation:
    return Operation(name, 2, fold, lambda k, a, b: k.where(a.compare(symbol, b), 1, 0))


def _keep(k: Builder, condition: Vector, value: Vector) -> Vector:
    return k.where(condition.compare("!=", 0), value, 0)


def _leading_digits(k: Builder, a: Vector, kept: Vector) -> Vector:
    """`a`, with only those binary digits that are ones in `kept`, which is between 1 and 2."""
    return k.bitwise("and_", a, k.bitwise("or_", kept, k.vector(-np.inf)))


def _fold_leading_digits(a: Any, kept: Any) -> Any:
    a, kept, sign_and_exponent = (np.asarray(v, float).view(np.int64) for v in (a, kept, -np.inf))
    return (a & (kept | sign_and_exponent)).view(float)


def _is_finite(a: Vector) -> Any:
    return abs(a).compare("<", np.inf)


OPERATIONS = (
    Operation("add", 2, np.add, lambda k, a, b: a + b),
    Operation("sub", 2, np.subtract, lambda k, a, b: a - b),
    Operation("mul", 2, np.multiply, lambda k, a, b: a * b),
    Operation("div", 2, np.divide, lambda k, a, b: a / b),
    Operation("neg", 1, np.negative, lambda k, a: -a),
    # `where(c, a, b)` is `keep(c, a) + drop(c, b)`, so that a zero on either side folds away.
    Operation("keep", 2, lambda c, a: np.where(c != 0, a, 0), _keep),
    Operation(
        "drop",
        2,
        lambda c, a: np.where(c == 0, a, 0),
        lambda k, c, a: k.where(c.compare("==", 0), a, 0),
    ),
    # Their sum would turn -0 into 0. These two give -0 for nothing, which changes no sum.
    Operation("only_if", 2, None, lambda k, c, a: k.where(c.compare("!=", 0), a, -0.0)),
    Operation("only_unless", 2, None, lambda k, c, a: k.where(c.compare("==", 0), a, -0.0)),
    Operation("to_float32", 1, np.float32, Builder.to_float32),
    Operation("leading_digits", 2, _fold_leading_digits, _leading_digits),
    # Only the schedule makes these. In the last two, a first operand of zero gives zero.
    Operation("add_product", 3, None, lambda k, a, b, c: k.multiply_add(a, b, c)),
    Operation("sub_product", 3, None, lambda k, a, b, c: k.multiply_add(-a, b, c)),
    Operation("guarded_mul", 2, None, lambda k, a, b: _keep(k, a, a * b)),
    Operation("guarded_div", 2, None, lambda k, a, b: _keep(k, a, a / b)),
    Operation("max", 2, np.maximum, Builder.maximum),
    Operation("min", 2, np.minimum, Builder.minimum),
    Operation("abs", 1, np.abs, lambda k, a: abs(a)),
    Operation("sign", 1, np.sign, Builder.sign),
    Operation("is_finite", 1, np.isfinite, lambda k, a: k.where(_is_finite(a), 1, 0)),
    Operation(
        "finite_part",
        1,
        lambda a: np.where(np.isfinite(a), a, 0),
        lambda k, a: k.where(_is_finite(a), a, 0),
    ),
    _relation("lt", np.less, "<"),
    _relation("le", np.less_equal, "<="),
    _relation("eq", np.equal, "=="),
    _relation("ne", np.not_equal, "!="),
    _intrinsic("sqrt", np.sqrt),
    _intrinsic("floor", np.floor),
    _intrinsic("ceil", np.ceil),
    _intrinsic("trunc", np.trunc),
    _intrinsic("rint", np.rint),
    *map(_elementary, ("sin", "cos", "exp", "expm1", "tanh", "log", "log1p")),
    _library("pow", np.power, 2),
    _library("atan2", np.arctan2, 2),
    _library("rem", np.fmod, 2, "fmod"),
    _library("lgamma", scipy.special.gammaln),
    _library("erf", scipy.special.erf),
    _library("erfc", scipy.special.erfc),
    *(
        _library(name, getattr(np, name))
        for name in "exp2 log2 cbrt tan asin acos atan sinh cosh asinh acosh atanh".split()  # noqa: SIM905
    ),
)
CODES = {operation.name: code for code, operation in enumerate(OPERATIONS)}
_PIECEWISE = "max min abs sign lt le eq ne floor ceil trunc rint rem".split()  # noqa: SIM905
PIECEWISE = [CODES[name] for name in _PIECEWISE]
ADD, SUB, MUL, DIV, NEG, KEEP, DROP = range(7)
