"""Traces custom derivative rules, and keeps their matrix products at full precision.

A function is traced with matrix products at full precision. JAX traces a custom rule only when a
derivative is taken, which may happen after our call has returned, under the user's own setting. On
a GPU, the default setting leaves about three digits. So if a call's rule has products, we wrap the
call in another rule, which traces the original one at full precision.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..._core.arrays import PyTree, is_floating
from ..._core.lanes import split
from . import walk
from .code import Code, describe, trace
from .walk import Body, Function

CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
_PRODUCTS = ("dot_general", "conv_general_dilated")


def derivative(function: Function, arguments: Sequence[Any], constants: int = 0) -> Code | None:
    """A trace of the function's first derivative, in whichever way JAX can take one.

    Its first `constants` arguments are closed-over values, which a `custom_vjp` must hold fixed.
    """

    def reverse(f: Function, x: list[Array]) -> PyTree:
        value, pullback = jax.vjp(f, x)
        return pullback(value)

    def forward(f: Function, x: list[Array]) -> PyTree:
        return jax.jvp(f, (x,), (x,))

    def differentiated(mode: Callable[..., PyTree], first: int, values: list[Array]) -> PyTree:
        rest, floats = split(values, [i >= first and is_floating(a) for i, a in enumerate(values)])
        return mode(lambda x: list(filter(is_floating, function(*rest.fill(x)))), floats)

    shapes = list(map(describe, arguments))
    for way in dict.fromkeys([(reverse, 0), (reverse, constants), (forward, 0)]):
        try:
            return trace(functools.partial(differentiated, *way), shapes)
        except Exception:  # JAX refuses a mode with errors of many types.
            continue
    return None


def forward_rule(equation: Any) -> Body | None:
    """A trace of a `custom_jvp`'s rule, or `None` if the call has no such rule that can be read."""
    try:
        arguments = len(equation.invars) - equation.params["num_consts"]
        # JAX keeps this trace for the derivatives that follow, so it must have full precision.
        with jax.default_matmul_precision("highest"):
            rule = equation.params["jvp_jaxpr_fun"].call_wrapped(*[False] * arguments)
        return Body(rule[0], rule[1])
    except Exception:  # The user's rule may raise anything, and so may another version of JAX.
        return None


def bind(equation: Any, inputs: list[Any]) -> Sequence[Any]:
    """Applies an operation. The products in its derivatives of any order have full precision."""

    def call(*inputs: Array) -> list[Array]:
        return walk.bind(equation, inputs)

    if equation.primitive.name not in CUSTOM_CALLS:
        return call(*inputs)
    found = derivative(call, inputs)
    if found is not None and not any(e.primitive.name in _PRODUCTS for e in found.operations):
        return call(*inputs)
    wrap = _with_jvp if equation.primitive.name == "custom_jvp_call" else _with_vjp
    return wrap(call)(*inputs)


def _precisely(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Runs a rule at full precision, and does the same for the custom calls inside it."""

    def run(body: Body, *inputs: Array) -> list[Array]:
        return walk.evaluate(body, inputs, rule)

    def rule(equation: Any, inputs: list[Any]) -> Sequence[Any]:
        if bodies := walk.bodies(equation):
            return walk.rebuild(equation, inputs, [functools.partial(run, b) for b in bodies])
        return bind(equation, inputs)

    code = trace(function, *arguments)
    return code.output.tree(run(code.body, *jax.tree.leaves(arguments)))


def _with_jvp(call: Function) -> Function:
    def rule(inputs: tuple[Array, ...], tangents: tuple[Any, ...]) -> PyTree:
        moves = tuple(not isinstance(tangent, SymbolicZero) for tangent in tangents)
        rest, moving = split(inputs, moves)
        given = [tangent for tangent in tangents if not isinstance(tangent, SymbolicZero)]
        return _precisely(
            lambda x, dx: jax.jvp(lambda x: call(*rest.fill(x)), (x,), (dx,)), moving, given
        )

    wrapped = jax.custom_jvp(call)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _with_vjp(call: Function) -> Function:
    def forward(*inputs: Any) -> PyTree:
        rest, moving = split(tuple(a.value for a in inputs), tuple(a.perturbed for a in inputs))
        outputs, pullback = _precisely(lambda x: jax.vjp(lambda x: call(*rest.fill(x)), x), moving)
        return outputs, (rest, pullback)

    def backward(stored: Any, cotangents: list[Any]) -> tuple[Array | None, ...]:
        rest, pullback = stored
        found = iter(_precisely(lambda: pullback(list(map(_instantiated, cotangents)))[0]))
        return tuple(next(found) if leaf is None else None for leaf in rest.leaves)

    wrapped = jax.custom_vjp(call)
    wrapped.defvjp(forward, backward, symbolic_zeros=True)
    return wrapped


def _instantiated(cotangent: Any) -> Any:
    if not isinstance(cotangent, SymbolicZero):
        return cotangent
    zeros = np.zeros if cotangent.dtype == jax.dtypes.float0 else jnp.zeros
    return zeros(cotangent.shape, cotangent.dtype)
