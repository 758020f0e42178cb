"""Supplies the derivatives of a function that JAX cannot take itself.

The solvers apply reverse mode twice. A `while_loop` supports only forward mode, so its Jacobian is
built in forward mode. A function with only first derivatives, such as a Diffrax solve, gets its
second derivatives by forward differences (Nocedal and Wright 2006, section 8.1).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..._core import settings
from ..._core.arrays import PyTree, is_floating, join
from . import walk
from .code import REGULAR, Code, trace
from .cutting import cut

# A function from some arrays to a vector.
Function = Callable[..., Array]
# It makes a function's flattened Jacobian by one argument, whose entries form the last axis.
Jacobian = Callable[[Function, int], Function]

# JAX differentiates these operations to any order. A function with any other operation has to be
# tried, which costs a trace of its second derivative.
_COMPLETE = REGULAR | frozenset(
    """abs acos and asin atan atan2 cholesky clamp cond cosh custom_linear_solve div
    dynamic_update_slice eq erf exp expm1 floor ge gt integer_pow is_finite le log log1p logistic
    lt_to lu max min ne not or platform_index pow reduce_and reduce_max reduce_min reduce_or
    reduce_prod rsqrt scan scatter sign sinh sort sqrt stop_gradient tan
    triangular_solve""".split()  # noqa: SIM905
)
# The relative step of a difference is this many times `sqrt(eps)`. It is longer than the
# textbook's, because a long computation has more noise than one rounding.
_DIFFERENCE_STEP = 10
# An entry below this share of the largest gets the step of an entry of that size.
_SMALLEST_SHARE = 1e-3


class NoDerivative(Exception):
    """JAX has no first derivative of a function, in either mode."""


@settings.own()
def completed(code: Code, variables: Sequence[int], data: Sequence[int] = ()) -> Code:
    """Returns `code` itself if JAX can differentiate it enough, or else a version that it can.

    A solve needs second derivatives by the inputs at the positions `variables`. To differentiate a
    solution by the inputs at `data`, the function and its gradient also need derivatives by those.
    """
    jaxpr, inputs = code.body.jaxpr, (*variables, *data)
    if not jaxpr.outvars or all(e.primitive.name in _COMPLETE for e in code.operations):
        return code
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.invars]
    dtype = jaxpr.outvars[0].aval.dtype

    def function(*arrays: Array) -> Array:
        return join(code([], *arrays), dtype)

    def refusal(derivative: Callable[[Function], Callable[..., Any]]) -> str:
        def attempt(*arrays: Array) -> Any:
            def of_inputs(values: list[Array]) -> Array:
                given = dict(zip(inputs, values, strict=True))
                return function(*(given.get(i, a) for i, a in enumerate(arrays)))

            return derivative(of_inputs)([arrays[i] for i in inputs])

        try:
            jax.eval_shape(attempt, *shapes)
        except Exception as error:  # JAX refuses a mode with errors of many types.
            return str(error).strip().partition("\n")[0] or type(error).__name__
        return ""

    def forward(f: Function) -> Function:
        return lambda x: jax.jvp(f, (x,), (x,))[1]

    def reverse(f: Function) -> Function:
        return lambda x: join(jax.grad(lambda x: jnp.sum(f(x) ** 2))(x), dtype)

    def tangent_by_reverse(f: Function) -> Callable[..., Any]:
        def with_gradient(values: list[Array]) -> tuple[Array, Array]:
            x, rest = values[: len(variables)], values[len(variables) :]
            return f(values), reverse(lambda x: f(x + rest))(x)

        def tangent(values: list[Array]) -> Any:
            output, pullback = jax.vjp(with_gradient, values)
            return jax.vjp(pullback, output)[1]((values,))

        return tangent

    if not refusal(tangent_by_reverse if data else lambda f: reverse(reverse(f))):
        return code
    if not refusal(lambda f: forward(forward(f))):
        ways = _forward, _forward
    elif not (no_reverse := refusal(reverse)):
        ways = _reverse, _differences
    elif not (no_forward := refusal(forward)):
        ways = _forward, _differences
    else:
        raise NoDerivative(f"In reverse mode: {no_reverse}\nIn forward mode: {no_forward}")
    # Only the part that needs a rule is hidden in one, so a kink beside that part stays visible.
    inner, outer = cut(code, _is_complete, dtype)
    hidden = _through_jacobians(lambda *arrays: join(inner([], *arrays), dtype), *ways)

    def whole(*arrays: Array) -> PyTree:
        return code.output.tree(outer(inner.output.split(hidden(*arrays)), *arrays))

    return trace(whole, *shapes)


def _is_complete(equation: Any) -> bool:
    return all(e.primitive.name in _COMPLETE for e in walk.with_nested(equation))


def _through_jacobians(function: Function, jacobian: Jacobian, later: Jacobian) -> Function:
    """`function`, with a derivative rule that builds whole Jacobians, so any mode can use it.

    `jacobian` builds the first derivatives, and `later` builds those of higher order.
    """
    wrapped = jax.custom_jvp(function)

    def rule(arrays: tuple[Array, ...], moves: tuple[Any, ...]) -> tuple[Array, Array]:
        value = wrapped(*arrays)
        change = jnp.zeros_like(value)
        for index, move in enumerate(moves):
            if not isinstance(move, SymbolicZero) and is_floating(arrays[index]):
                matrix = _through_jacobians(jacobian(function, index), later, later)(*arrays)
                product = jnp.dot(
                    matrix.reshape(value.size, move.size), move.ravel(), precision="highest"
                )
                change += product.astype(value.dtype)
        return value, change

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _forward(function: Function, index: int) -> Function:
    return lambda *arrays: jax.jacfwd(function, index)(*arrays).ravel()


def _reverse(function: Function, index: int) -> Function:
    return lambda *arrays: jax.jacrev(function, index)(*arrays).ravel()


def _differences(function: Function, index: int) -> Function:
    """A Jacobian by one-sided differences. They step away from zero, where domains often end."""

    def jacobian(*arrays: Array) -> Array:
        x = arrays[index].ravel()
        largest = jnp.max(jnp.abs(x), initial=0)
        size = jnp.maximum(jnp.abs(x), jnp.where(largest > 0, _SMALLEST_SHARE * largest, 1))
        step = jnp.where(x < 0, -size, size) * (
            _DIFFERENCE_STEP * math.sqrt(jnp.finfo(x.dtype).eps)
        )

        def at(point: Array) -> Array:
            moved = point.reshape(arrays[index].shape)
            return function(*arrays[:index], moved, *arrays[index + 1 :])

        values = jax.vmap(at)(jnp.concatenate([x[None], x[None] + jnp.diag(step)]))
        return ((values[1:] - values[:1]) / step[:, None].astype(values.dtype)).T.ravel()

    return jacobian
