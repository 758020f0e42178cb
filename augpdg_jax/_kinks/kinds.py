"""The table of kinks. Each is written as the largest or the smallest of some smooth pieces."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.tracing.walk import bind
from .flow import Forms, is_square
from .graph import Node

# A table counts as having a jump if its sum of hinges differs from its true value by more than this
# many units in the last place.
_ROUNDING = 1000


class Kink(NamedTuple):
    """A kink at given operands. It has one or more entries, each with some smooth pieces."""

    value: Array  # Each entry's value, as the user's code computes it.
    # Given the entries' values, this function stacks their pieces along a new last axis.
    pieces: Callable[[Array], Array]
    # The side is 1 if the value is the largest piece, and -1 if it is the smallest. An array of
    # sides has 0 where both are true, and NaN where neither is.
    side: int | Array
    # This linear function makes the operation's result from the entries' values.
    result: Callable[[Array], Array] = lambda value: value
    exact: Array | None = None  # The operation's own result, if that may differ from `result`'s.


class Kind(NamedTuple):
    label: str
    pose: Callable[..., Kink]  # It makes the `Kink` from the equation and its operands.
    applies: Callable[[Node, Forms], bool] = lambda node, forms: True
    # Whether the operation surely has a kink, and is always the largest of its pieces or always the
    # smallest.
    is_plain: Callable[[Node, Forms], bool] = lambda node, forms: True
    # Whether the kink is a norm. A norm has one piece, whose minimum over `t > 0` is its value.
    is_cone: bool = False


def _stacked(*pieces: Any) -> Callable[[Array], Array]:
    return lambda _: jnp.stack(jnp.broadcast_arrays(*pieces), axis=-1)


def _absolute(_: Any, a: Array) -> Kink:
    return Kink(jnp.abs(a), _stacked(a, -a), 1)


def _of_two(side: int, equation: Any, a: Array, b: Array) -> Kink:
    return Kink(bind(equation, [a, b])[0], _stacked(a, b), side)


def _over_axes(side: int, equation: Any, a: Array) -> Kink:
    (value,), axes = bind(equation, [a]), equation.params["axes"]
    pieces = jnp.moveaxis(a, axes, range(-len(axes), 0)).reshape(*value.shape, -1)
    return Kink(value, lambda _: pieces, side)


def _largest_magnitude(equation: Any, a: Array) -> Kink:
    """`max(abs(a))` as one kink with the pieces `a` and `-a`, so that `abs` needs no variables."""
    value, pieces, *_ = _over_axes(1, equation, a)
    both = jnp.concatenate([pieces(value), -pieces(value)], axis=-1)
    return Kink(jnp.max(both, axis=-1), lambda _: both, 1)


def _running(side: int, equation: Any, a: Array) -> Kink:
    """A running maximum or minimum. Each entry's pieces are its operand and the entry before it."""
    axis, reverse = equation.params["axis"], equation.params["reverse"]
    part = functools.partial(jax.lax.slice_in_dim, axis=axis)

    def pieces(value: Array) -> Array:
        forwards = part(a, 0, 1), part(value, 0, -1)
        before = (part(value, 1, None), part(a, -1, None)) if reverse else forwards
        return jnp.stack([a, jnp.concatenate(before, axis)], axis=-1)

    return Kink(bind(equation, [a])[0], pieces, side)


def _choice(equation: Any, condition: Array, a: Array, b: Array) -> Kink:
    """Where its branches cross, a continuous `where` is their maximum or their minimum."""
    (value,) = bind(equation, [condition, a, b])
    side = jnp.nan_to_num(jnp.sign(jnp.where(condition, b - a, a - b)))
    return Kink(value, _stacked(a, b), side)


def _length(_: Any, squares: Array, *power: Array) -> Kink:
    """`|r|` is the least value of `(r'r / t + t) / 2` over `t > 0`, which is convex and smooth."""
    value = jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))
    return Kink(value, lambda t: ((squares / t + t) / 2)[..., None], 1)


def _hypotenuse(equation: Any, a: Array, b: Array) -> Kink:
    return _length(equation, a**2 + b**2)


def _modulus(equation: Any, z: Array) -> Kink:
    return _hypotenuse(equation, z.real, z.imag)


def _table(equation: Any, x: Array, knots: Array, *rest: Array) -> Kink:
    """A table as a line plus a hinge at each knot, which adds the change of slope there."""

    def table(x: Array) -> Array:
        return bind(equation, [x, knots, *rest])[0]

    padding = (1,) * (x.ndim + 1 - knots.ndim)
    at = jnp.reshape(knots, (*knots.shape[:-1], *padding, -1)).astype(x.dtype)
    at = jnp.broadcast_to(at, (*x.shape, at.shape[-1]))
    # Two more points beyond each end give the slopes there.
    first, last = at[..., :1], at[..., -1:]
    span = last - first
    points = jnp.concatenate([first - 2 * span, first - span, at, last + span, last + 2 * span], -1)
    heights, widths = jax.vmap(table, -1, -1)(points), jnp.diff(points)
    slopes = jnp.where(widths > 0, jnp.diff(heights) / jnp.where(widths > 0, widths, 1), 0)
    bends = jnp.diff(jnp.concatenate([slopes[..., :1], slopes[..., 2:-2], slopes[..., -1:]], -1))
    line, beyond = heights[..., 2] + slopes[..., 0] * (x - at[..., 0]), x[..., None] - at
    value, exact = bends * jnp.maximum(beyond, 0), table(x)

    def result(value: Array) -> Array:
        return line + jnp.sum(value, axis=-1)

    size = jnp.sum(jnp.abs(value), axis=-1) + jnp.max(jnp.abs(heights), axis=-1)
    jumps = jnp.abs(result(value) - exact) > _ROUNDING * jnp.finfo(x.dtype).eps * size
    side = jnp.where(jumps[..., None], jnp.nan, jnp.sign(bends))
    return Kink(value, _stacked(bends * beyond, 0), side, result, exact)


def _is_choice(node: Node, forms: Forms) -> bool:
    condition, *branches = (forms[value] for value in node.inputs)
    return condition.ordered and any(branch.varies for branch in branches)


def _is_root(node: Node, forms: Forms) -> bool:
    squares, *power = node.inputs
    return forms[squares].squares and all(np.array_equal(p.constant, 0.5) for p in power)


def _is_not_just_squared(node: Node, _: Forms) -> bool:
    readers = node.outputs[0].readers
    return not (readers and all(map(is_square, readers)))


def _is_table(node: Node, forms: Forms) -> bool:
    """Whether an `interp` can be lifted: its knots are fixed, and any batch axes come first."""
    x, knots, *_, result = (v.aval.shape for v in (*node.equation.invars, *node.equation.outvars))
    fits = x == result and knots[:-1] == x[: len(knots) - 1] and knots[-1] > 1
    return fits and forms[node.inputs[0]].varies and not forms[node.inputs[1]].varies


def _has_several_pieces(node: Node, _: Forms) -> bool:
    return bool(node.equation.invars[0].aval.size > node.equation.outvars[0].aval.size)


LARGEST_MAGNITUDE = Kind("max of abs", _largest_magnitude)

#: Each key is the name of a primitive, or of a call that is kept whole.
KINDS = {
    "abs": Kind("abs", _absolute, lambda node, forms: not forms[node.inputs[0]].positive),
    "max": Kind("maximum", functools.partial(_of_two, 1)),
    "min": Kind("minimum", functools.partial(_of_two, -1)),
    "reduce_max": Kind("max", functools.partial(_over_axes, 1), _has_several_pieces),
    "reduce_min": Kind("min", functools.partial(_over_axes, -1), _has_several_pieces),
    "cummax": Kind("cummax", functools.partial(_running, 1)),
    "cummin": Kind("cummin", functools.partial(_running, -1)),
    "select_n": Kind("where", _choice, _is_choice, lambda n, f: not f[n.outputs[0]].curved),
    "sqrt": Kind("norm", _length, _is_root, is_cone=True),
    "pow": Kind("norm", _length, _is_root, is_cone=True),
    "hypot": Kind("hypot", _hypotenuse, is_cone=True),
    "modulus": Kind("complex abs", _modulus, _is_not_just_squared, is_cone=True),
    "_interp": Kind("interp", _table, _is_table),
}
