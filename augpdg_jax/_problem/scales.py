"""A problem's own scales: one for each variable and each function.

Each changes in proportion with the unit of what it belongs to, which is why results do not depend
on units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import finite_or, largest
from . import constants as tuned

#: `System.reduce`, or `reduce_vectors` where there is no tile.
Reduce = Callable[..., list[Array]]


def reduce_vectors(kinds: str, *arrays: Array) -> list[Array]:
    """As `System.reduce`, for the plain vectors of one problem."""
    pairs = zip(kinds.split(), arrays, strict=True)
    return [jnp.sum(a) if kind == "sum" else largest(a) for kind, a in pairs]


class FirstScales(NamedTuple):
    """The scales at the start of a solve."""

    variables: Array
    objective: Array  # This is its mean change over one variable's scale.


def objective_change(slope: Array, curvature: Array, distance: Array) -> Array:
    """For each variable, about how much the objective changes over that distance."""
    return (slope + curvature * distance) * distance


def is_remote(slack: Array, reach: Array) -> Array:
    """Whether a limit is so far off that it says nothing of the problem's scales.

    `reach` is how much the limited quantity changes over `max(|x|, 1)`.
    """
    return (slack > tuned.REMOTE) & (slack > tuned.REMOTE_SCALES * reach)


def near_bounds(x: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds, with infinity in place of the remote ones."""
    reach = jnp.maximum(jnp.abs(x), 1)
    return (
        jnp.where(is_remote(x - lower, reach), -jnp.inf, lower),
        jnp.where(is_remote(upper - x, reach), jnp.inf, upper),
    )


def extent(x: Array, lower: Array, upper: Array) -> Array:
    """For each variable, the largest of its value and its finite bounds, in size."""
    bounds = jnp.maximum(finite_or(jnp.abs(lower), 0), finite_or(jnp.abs(upper), 0))
    return jnp.maximum(jnp.abs(x), bounds)


def is_significant(distance: Array, longest: Array) -> Array:
    """Whether a distance may give a scale. Beside the longest, a very short one is rounding."""
    noise = jnp.finfo(distance.dtype).eps ** tuned.NOISE_POWER
    return (distance == 0) | (distance > noise * jnp.minimum(longest, 1))


def least_scale(first: Array) -> Array:
    """Where a whole solution is zero, nothing but the start gives a scale."""
    return tuned.LEAST_SCALE[first.dtype.itemsize < 8] * jnp.minimum(first, 1)


def variable_scales(
    x: Array, slope: Array, curvature: Array, terms: Array, first: FirstScales, reduce: Reduce
) -> Array:
    """The distances that `tol` is a share of, for every method.

    A variable's scale is its value. Where that is small, it is the distance over which the variable
    would matter to the objective as the others do, but no more than its first scale. The arguments
    are the sizes of the objective's gradient, the Hessian's diagonal and the terms of `J' y`.
    """
    value, root, longest = jnp.abs(x), jnp.sqrt(curvature), first.variables
    change, least = objective_change(slope, curvature, value), least_scale(longest)
    most, of_nonzero, largest = reduce(
        "max max max", change, jnp.where(value > least, change, 0), value
    )
    matters = most / (slope + terms + root * jnp.sqrt(most))
    natural = jnp.minimum(jnp.where(matters >= 0, matters, longest), jnp.maximum(largest, 1))
    # The least scale may not change the objective by more than the first scales did, as it would
    # beside a singularity. Nor may it dwarf the variables that are clearly nonzero, or its rounding
    # would excuse their slopes.
    dwarfing = jnp.finfo(x.dtype).eps ** -tuned.DWARFING_POWER * of_nonzero
    allowed = jnp.minimum(first.objective, jnp.where(of_nonzero > 0, dwarfing, jnp.inf))
    least = jnp.minimum(least, finite_or(jnp.sqrt(allowed) / root, longest))
    return jnp.maximum(value, jnp.clip(natural, least, longest))
