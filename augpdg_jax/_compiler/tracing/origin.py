"""Follows a function's NaN or inf back to the operation that made it."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import is_floating
from .code import Code
from .walk import Body, Rule, bind, evaluate, inlining

# Longer code is not searched, because its operations run one at a time and each new kind of
# operation is compiled.
_MOST_OPERATIONS = 1000
# These operations act entry by entry, and have a limited domain or can overflow.
_ELEMENTWISE = frozenset(
    """acos acosh add asin atanh cosh digamma div erf_inv exp exp2 expm1 integer_pow lgamma log
    log1p mul pow rem rsqrt sinh sqrt square sub""".split()  # noqa: SIM905
)


class Origin(NamedTuple):
    """An operation whose operands are finite, and whose result is not."""

    position: int  # The operation's place in the order in which the operations run.
    name: str
    entry: int  # The index of the first faulty entry in the flattened result.
    operands: tuple[float, ...]  # The operands at that entry, if the operation is elementwise.
    result: float


class _Tagged(NamedTuple):
    value: Any
    origin: Origin | None = None


def origin(code: Code, arguments: Sequence[Any], output: int) -> Origin | None:
    """The operation that made this output NaN or inf.

    The result is `None` if the fault was already in the data, or if the code is too long to search.
    """
    if len(code.body.jaxpr.eqns) > _MOST_OPERATIONS:
        return None
    positions = itertools.count()

    def rule(equation: Any, inputs: list[_Tagged]) -> list[_Tagged]:
        position, values = next(positions), [each.value for each in inputs]
        # An infinite operand is often intended, so a NaN operand is blamed first.
        faulty = [a for test in (np.isnan, np.isinf) for a in inputs if _where(test, a.value).size]

        def tagged(result: Any) -> _Tagged:
            wrong = _where(lambda a: ~np.isfinite(a), result)
            if not wrong.size or faulty:
                return _Tagged(result, faulty[0].origin if wrong.size else None)
            entry, name = int(wrong[0]), equation.primitive.name
            operands = [float(a) for a in _at(entry, equation, values)]
            if name == "integer_pow":
                name, operands = "pow", [*operands, equation.params["y"]]
            value = float(np.ravel(result)[entry])
            return _Tagged(result, Origin(position, name, entry, tuple(operands), value))

        return list(map(tagged, bind(equation, values)))

    tagged = list(map(_Tagged, arguments))
    return evaluate(code.body, tagged, _entering(rule, _Tagged), _Tagged)[output].origin


def operands(code: Code, arguments: Sequence[Any], found: Origin) -> list[Array]:
    """The operands of the operation `found`, as a differentiable function of the arguments."""
    positions, seen = itertools.count(), []

    def rule(equation: Any, inputs: list[Any]) -> list[Any]:
        if next(positions) == found.position:
            seen.extend(_at(found.entry, equation, inputs))
        return bind(equation, inputs)

    evaluate(code.body, arguments, _entering(rule, lambda value: value))
    return seen


def _entering(rule: Rule, lift: Callable[[Any], Any]) -> Rule:
    """A rule that applies `rule` inside calls, including calls with a custom derivative rule."""

    def custom(equation: Any, inputs: list[Any]) -> Sequence[Any]:
        if equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            return evaluate(Body.of(equation.params["call_jaxpr"]), inputs, entering, lift)
        return rule(equation, inputs)

    entering = inlining(custom, lift)
    return entering


def _where(test: Callable[[np.ndarray], np.ndarray], value: Any) -> np.ndarray:
    is_float = isinstance(value, float) or (hasattr(value, "dtype") and is_floating(value))
    return np.flatnonzero(test(np.asarray(value)) if is_float else [])


def _at(entry: int, equation: Any, inputs: list[Any]) -> list[Any]:
    """The operands that make this entry of the result, if the operation is entry by entry."""
    if equation.primitive.name not in _ELEMENTWISE:
        return []
    shape = equation.outvars[0].aval.shape
    return [jnp.broadcast_to(a, shape).ravel()[entry] for a in inputs]
