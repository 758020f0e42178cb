"""Pullbacks in which a zero cotangent gives zero, even where a derivative is NaN or inf.

A pullback multiplies the cotangent by local derivatives, or divides it by their inverses. Here a
local derivative that is not finite is taken as zero, so that an inactive constraint cannot spoil
the gradient. This hides nothing that matters, because the stopping test rejects a point where an
active constraint has such a derivative.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arrays import PyTree, is_floating
from . import walk
from .code import trace


def guarded(pullback: Callable[[PyTree], Any], data: PyTree = None) -> Callable[[PyTree], Any]:
    """Wraps a pullback, so that each local derivative that is not finite is taken as zero.

    `pullback` must come from `jax.vjp`, which makes it a pytree of those derivatives. The arrays of
    `data` may be among its leaves too, but they are not derivatives and are left alone.
    """
    known = set(map(id, jax.tree.leaves(data)))

    def guard(leaf: Any) -> Any:
        is_derivative = isinstance(leaf, Array) and id(leaf) not in known and is_floating(leaf)
        return _finite(leaf) if is_derivative else leaf

    finite = jax.tree.map(guard, pullback)

    def call(cotangent: PyTree) -> Any:
        code = trace(finite, cotangent)
        return code.output.tree(_evaluate(code.body, False, *jax.tree.leaves(cotangent)))

    return call


def _finite(array: Array) -> Array:
    return jax.lax.select(jax.lax.is_finite(array), array, jax.lax.full_like(array, 0))


def _evaluate(body: walk.Body, recomputing: bool, *arguments: Any) -> list[Any]:
    """Evaluates a pullback's body so that every division by zero gives zero.

    Inside a checkpoint, which `recomputing` marks, the local derivatives are computed here and were
    not among the pullback's leaves. So there zero times NaN or inf is also made to give zero.
    """

    def rule(equation: Any, inputs: list[Any]) -> Sequence[Any]:
        name, bodies = equation.primitive.name, walk.bodies(equation)
        if bodies:
            inside = recomputing or name in walk.CHECKPOINTS
            functions = [functools.partial(_evaluate, body, inside) for body in bodies]
            return walk.rebuild(equation, inputs, functions)
        if name in ("mul", "div") and is_floating(equation.outvars[0].aval):
            if name == "div" and isinstance(inputs[1], Array):
                inputs[1] = jnp.where(inputs[1] == 0, jnp.inf, inputs[1])
            if recomputing:
                product = walk.bind(equation, inputs)[0]
                zero = (inputs[0] == 0) | ((inputs[1] == 0) & (name == "mul"))
                return [jnp.where(zero & jnp.isnan(product), 0, product)]
        return walk.bind(equation, inputs)

    return walk.evaluate(body, arguments, rule)
