"""A `vmap` that keeps the lanes on every array's last axis.

`vmap` moves the lanes to the first axis whenever it broadcasts or concatenates. That leaves the
CPU's vector units a handful of entries to work on, and triples the cost of a small problem's step.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arrays import PyTree
from . import walk
from .code import trace

_ELEMENTWISE = frozenset(
    """add add_any and atan2 clamp div eq ge gt le lt max min mul ne or pow rem select_n
    sub""".split()  # noqa: SIM905
)


class _Value(NamedTuple):
    array: Array
    has_lanes: bool


def apply(function: Callable[..., PyTree], width: int, *arguments: PyTree) -> PyTree:
    """Computes `vmap(function, in_axes=-1, out_axes=-1)(*arguments)` for `width` lanes."""
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), arguments)
    code = trace(function, *one)

    def rule(equation: Any, inputs: list[_Value]) -> list[_Value]:
        if any(value.has_lanes for value in inputs):
            return [_Value(a, True) for a in _on_lanes(equation, inputs, width)]
        return list(map(_shared, walk.bind(equation, [value.array for value in inputs])))

    values = [_Value(a, True) for a in jax.tree.leaves(arguments)]
    outputs = walk.evaluate(code.body, values, walk.inlining(rule, _shared), _shared)
    return code.output.tree([_spread(value, width) for value in outputs])


def _shared(value: Any) -> _Value:
    return _Value(jnp.asarray(value), False)


def _spread(value: _Value, width: int) -> Array:
    if value.has_lanes:
        return value.array
    shape = jnp.shape(value.array)
    return jax.lax.broadcast_in_dim(value.array, (*shape, width), range(len(shape)))


def _on_lanes(equation: Any, inputs: list[_Value], width: int) -> list[Array]:
    name = equation.primitive.name
    if name == "concatenate":
        return walk.bind(equation, [_spread(value, width) for value in inputs])
    if name == "broadcast_in_dim":
        shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
        return [jax.lax.broadcast_in_dim(inputs[0].array, (*shape, width), (*axes, len(shape)))]
    if name in _ELEMENTWISE:
        shape = (*equation.outvars[0].aval.shape, width)
        return walk.bind(equation, [jnp.broadcast_to(_spread(v, width), shape) for v in inputs])
    in_axes = [-1 if value.has_lanes else None for value in inputs]
    apply = jax.vmap(functools.partial(walk.bind, equation), (in_axes,), -1)
    return apply([value.array for value in inputs])
