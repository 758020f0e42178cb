"""Every method's first scales: how far each variable must move to change the functions much.

Rows and columns are scaled in turn, as Sinkhorn and Knopp (1967) do, but to a mean entry of 1, and
with no unit to start from. What is known at first is the start, the bounds and the functions'
values. Scales spread from those along the nonzeros, and a variable that none reaches gets 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import finite_or, ratio
from . import constants as tuned
from .scales import Reduce, extent, is_significant, near_bounds, objective_change


class AtStart(NamedTuple):
    """The start, and the sizes of the functions there."""

    x: Array
    lower: Array
    upper: Array
    value: Array  # This is each constraint's size, with zero for one that does not count.
    to_zero: Array  # Each constraint is about this far from its zero.
    slope: Array  # This is the size of the objective's gradient.
    to_minimum: Array  # The objective's curvature would cancel that over about this distance.


class Terms(NamedTuple):
    """Measures the derivatives. A product gives the size of each entry's terms, and their count."""

    of_jacobian: Callable[[Array], tuple[Array, Array]]
    of_transposed: Callable[[Array], tuple[Array, Array]]
    curvature: Callable[[Array], Array]  # It gives the Hessian's diagonal, from the scales so far.
    reduce: Reduce


def count(a: Array) -> Array:
    """This is 1 for each positive entry, and 0 for the others."""
    return (a > 0).astype(a.dtype)


def without_rounding(at: AtStart, reduce: Reduce) -> AtStart:
    """With zero for each size that is a mere rounding error beside the others."""
    lower, upper = near_bounds(at.x, at.lower, at.upper)
    of_variables = jnp.maximum(extent(at.x, lower, upper), at.to_minimum)
    longest = jnp.maximum(*reduce("max max", at.to_zero, of_variables))

    def kept(size: Array, distance: Array) -> Array:
        return jnp.where(is_significant(distance, longest), size, 0)

    return at._replace(
        x=kept(at.x, jnp.abs(at.x)),
        lower=lower,
        upper=upper,
        value=kept(at.value, at.to_zero),
        slope=kept(at.slope, at.to_minimum),
    )


def equilibrated(at: AtStart, terms: Terms, thorough: Array | bool) -> Array:
    """The variables' scales. If `thorough`, all the passes that are allowed are made."""
    size, free, width = jnp.abs(at.x), at.lower < at.upper, finite_or(at.upper - at.lower, 0)

    def balance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        scale, passes = carry
        total, entries = terms.of_jacobian(scale)
        row_size = ratio(total + at.value, entries + count(at.value))
        curvature = terms.curvature(scale)
        changes = objective_change(at.slope, curvature, scale)
        weight = _inverse(ratio(*terms.reduce("sum sum", changes, count(changes))))
        by_objective = at.slope * weight + jnp.sqrt(curvature * weight)
        by_rows, entries = terms.of_transposed(_inverse(row_size))
        new = ratio(entries + count(by_objective), by_rows + by_objective)
        new = jnp.where(width > 0, jnp.minimum(new, width), new)
        new = jnp.where(new > 0, jnp.maximum(new, size), scale)
        return jnp.where(free & wanted(carry), finite_or(new, scale), scale), passes + 1

    def wanted(carry: tuple[Array, Array]) -> Array:
        scale, passes = carry
        unknown = terms.reduce("max", (free & (scale == 0)).astype(scale.dtype))[0] > 0
        return (passes < tuned.PASSES) | ((unknown | thorough) & (passes < tuned.MOST_PASSES))

    seeds = [size, width, finite_or(at.slope / terms.curvature(jnp.maximum(size, width)), 0)]
    harmonic = ratio(sum(map(count, seeds), 0 * size), sum(map(_inverse, seeds), 0 * size))
    first = jnp.where(free, harmonic, 0), jnp.int32(0)
    scale = jax.lax.while_loop(lambda c: jnp.any(wanted(c)), balance, first)[0]
    return jnp.where(scale > 0, scale, 1)


def _inverse(a: Array) -> Array:
    return jnp.where(a > 0, 1 / a, 0)
