"""The scales that a problem itself suggests for its variables and functions.

Each scale is proportional to the unit of its variable or function, which is why results do not
depend on units.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import finite_or, largest
from . import constants as tuned

#: A function that reduces several arrays at once: `System.reduce` for a tile of lanes, or
#: `reduce_vectors` for one problem.
Reduce = Callable[..., list[Array]]
Vector = TypeVar("Vector", Array, np.ndarray)


def reduce_vectors(kinds: str, *arrays: Array) -> list[Array]:
    """Reduces each array to its sum or its largest magnitude, as the words of `kinds` say."""
    pairs = zip(kinds.split(), arrays, strict=True)
    return [jnp.sum(a) if kind == "sum" else largest(a) for kind, a in pairs]


class FirstScales(NamedTuple):
    """The scales at the start of a solve."""

    variables: Array
    # The objective's mean change when one variable moves by its scale.
    objective: Array


def objective_change(slope: Vector, curvature: Vector, distance: Vector) -> Vector:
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
    """For each variable, the largest magnitude among its value and its finite bounds."""
    bounds = jnp.maximum(finite_or(jnp.abs(lower), 0), finite_or(jnp.abs(upper), 0))
    return jnp.maximum(jnp.abs(x), bounds)


def is_significant(distance: Array, longest: Array) -> Array:
    """Whether a distance may serve as a scale. One far below the longest is only rounding."""
    noise = jnp.finfo(distance.dtype).eps ** tuned.NOISE_POWER
    return (distance == 0) | (distance > noise * jnp.minimum(longest, 1))


def least_scale(first: Array) -> Array:
    """The floor under each scale. If a whole solution is zero, only the start gives a scale."""
    return tuned.LEAST_SCALE[first.dtype.itemsize < 8] * jnp.minimum(first, 1)


def variable_scales(
    x: Array, slope: Array, curvature: Array, terms: Array, first: FirstScales, reduce: Reduce
) -> Array:
    """The variables' scales in the stopping test, which allows an error of `tol` times each.

    A variable's scale is normally its own magnitude. If that is small, the scale is the distance
    over which the variable would change the objective as much as the others do, but no more than
    its first scale. `slope`, `curvature` and `terms` are the magnitudes of the objective's
    gradient, of the Hessian's diagonal and of the terms of `J' y`.
    """
    value, root, longest = jnp.abs(x), jnp.sqrt(curvature), first.variables
    change, least = objective_change(slope, curvature, value), least_scale(longest)
    most, of_nonzero, largest = reduce(
        "max max max", change, jnp.where(value > least, change, 0), value
    )
    matters = most / (slope + terms + root * jnp.sqrt(most))
    natural = jnp.minimum(jnp.where(matters >= 0, matters, longest), jnp.maximum(largest, 1))
    # Two limits apply to the change in the objective over the least scale. It may not exceed the
    # change over the first scales, as it would beside a singularity. It also may not dwarf the
    # change due to the clearly nonzero variables, or their slopes would pass for rounding.
    dwarfing = jnp.finfo(x.dtype).eps ** -tuned.DWARFING_POWER * of_nonzero
    allowed = jnp.minimum(first.objective, jnp.where(of_nonzero > 0, dwarfing, jnp.inf))
    least = jnp.minimum(least, finite_or(jnp.sqrt(allowed) / root, longest))
    return jnp.maximum(value, jnp.clip(natural, least, longest))
