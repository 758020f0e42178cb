"""Gives a function the derivatives that JAX cannot take of it.

Solvers use reverse mode, twice over. A `while_loop` has forward mode only, so its Jacobian is built
by that. A function with only first derivatives, such as Diffrax's, gets second ones by differences.
Those are forward differences (Nocedal and Wright 2006, section 8.1), with a model-derived step.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..._core import settings
from ..._core.arrays import Layout, is_floating, join
from .code import REGULAR, Code, trace

Function = Callable[..., Array]  # of some arrays, to a vector
Jacobian = Callable[[Function, int], Function]  # by one argument, with that one's entries last

# Operations that JAX differentiates to any order. A function with any other is tried out, which
# costs a trace of its second derivative.
_COMPLETE = REGULAR | frozenset(
    """abs acos and asin atan atan2 cond cosh div dynamic_update_slice eq erf exp expm1 ge gt
    integer_pow is_finite le log log1p logistic max min ne not or pow reduce_and reduce_max
    reduce_min reduce_or reduce_prod rsqrt scan scatter sign sinh sqrt stop_gradient
    tan""".split()  # noqa: SIM905
)
_STEP = 10  # times the root of eps, relatively: for the noise of a long computation
_SMALLEST = 1e-3  # of the largest entry: a smaller one is stepped as if it were this large


class NoDerivative(Exception):
    """JAX has no first derivative of a function, in either mode."""


@settings.own()
def completed(code: Code, variables: Sequence[int], data: Sequence[int] = ()) -> Code:
    """`code`, or the same with more derivatives.

    A solve needs two by the inputs `variables`. A solution's derivative by the inputs `data` also
    needs the tangent of the function and of its gradient.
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
        except Exception as error:  # JAX refuses a mode with errors of many types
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
        whole = _by(function, _forward, _forward)
    elif not (no_reverse := refusal(reverse)):
        whole = _by(function, _reverse, _differences)
    elif not (no_forward := refusal(forward)):
        whole = _by(function, _forward, _differences)
    else:
        raise NoDerivative(f"In reverse mode: {no_reverse}\nIn forward mode: {no_forward}")
    layout: Layout = code.output
    return trace(lambda *arrays: layout.tree(layout.split(whole(*arrays))), *shapes)


def _by(function: Function, jacobian: Jacobian, later: Jacobian) -> Function:
    """`function`, differentiated through whole Jacobians, which any mode can then multiply by."""
    wrapped = jax.custom_jvp(function)

    def rule(arrays: tuple[Array, ...], moves: tuple[Any, ...]) -> tuple[Array, Array]:
        value = wrapped(*arrays)
        change = jnp.zeros_like(value)
        for index, move in enumerate(moves):
            if not isinstance(move, SymbolicZero) and is_floating(arrays[index]):
                matrix = _by(jacobian(function, index), later, later)(*arrays)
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
    """One-sided, and away from zero, where a domain most often ends."""

    def jacobian(*arrays: Array) -> Array:
        x = arrays[index].ravel()
        largest = jnp.max(jnp.abs(x), initial=0)
        size = jnp.maximum(jnp.abs(x), jnp.where(largest > 0, _SMALLEST * largest, 1))
        step = jnp.where(x < 0, -size, size) * (_STEP * math.sqrt(jnp.finfo(x.dtype).eps))

        def at(point: Array) -> Array:
            moved = point.reshape(arrays[index].shape)
            return function(*arrays[:index], moved, *arrays[index + 1 :])

        values = jax.vmap(at)(jnp.concatenate([x[None], x[None] + jnp.diag(step)]))
        return ((values[1:] - values[:1]) / step[:, None].astype(values.dtype)).T.ravel()

    return jacobian
