"""Finds the first scales: how far each variable must move to change the functions much.

The Jacobian's rows and columns are scaled in turn, as in Sinkhorn and Knopp (1967), but to a mean
entry of 1. No unit is assumed. The only sizes known at first are those of the start, the bounds and
the functions' values, and the scales spread from these along the Jacobian's nonzeros. A variable
that they never reach gets a scale of 1.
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
    # The magnitude of each constraint, or zero if the constraint is to be ignored.
    value: Array
    # The estimated distance from the start to the zero of each constraint.
    to_zero: Array
    # The magnitude of each entry of the objective's gradient.
    slope: Array
    # For each variable, the distance over which the objective's curvature would cancel its slope.
    to_minimum: Array


class Terms(NamedTuple):
    """The functions through which equilibration sees the derivatives.

    `of_jacobian` and `of_transposed` multiply a vector by `|J|` and by `|J'|`. They return the
    product, and the number of nonzero terms in each of its entries. `curvature` estimates the
    Hessian's diagonal, given the scales found so far.
    """

    of_jacobian: Callable[[Array], tuple[Array, Array]]
    of_transposed: Callable[[Array], tuple[Array, Array]]
    curvature: Callable[[Array], Array]
    reduce: Reduce


def count(a: Array) -> Array:
    """1 for each positive entry and 0 for the others, so that a sum counts the positive ones."""
    return (a > 0).astype(a.dtype)


def without_rounding(at: AtStart, reduce: Reduce) -> AtStart:
    """The start, with zero in place of each size that is only rounding error beside the others."""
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
    """The variables' scales. If `thorough` is true, it makes the most passes that are allowed."""
    size, free, width = jnp.abs(at.x), at.lower < at.upper, finite_or(at.upper - at.lower, 0)

    def balance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        scale, passes = carry
        total, entries = terms.of_jacobian(scale)
        row_size = ratio(total + at.value, entries + count(at.value))
        curvature = terms.curvature(scale)
        changes = objective_change(at.slope, curvature, scale)
        weight = reciprocal(ratio(*terms.reduce("sum sum", changes, count(changes))))
        by_objective = at.slope * weight + jnp.sqrt(curvature * weight)
        by_rows, entries = terms.of_transposed(reciprocal(row_size))
        new = ratio(entries + count(by_objective), by_rows + by_objective)
        new = jnp.where(width > 0, jnp.minimum(new, width), new)
        new = jnp.where(new > 0, jnp.maximum(new, size), scale)
        return jnp.where(free & wanted(carry), finite_or(new, scale), scale), passes + 1

    def wanted(carry: tuple[Array, Array]) -> Array:
        scale, passes = carry
        unknown = terms.reduce("max", (free & (scale == 0)).astype(scale.dtype))[0] > 0
        return (passes < tuned.PASSES) | ((unknown | thorough) & (passes < tuned.MOST_PASSES))

    seeds = [size, width, finite_or(at.slope / terms.curvature(jnp.maximum(size, width)), 0)]
    harmonic = ratio(sum(map(count, seeds), 0 * size), sum(map(reciprocal, seeds), 0 * size))
    first = jnp.where(free, harmonic, 0), jnp.int32(0)
    scale = jax.lax.while_loop(lambda c: jnp.any(wanted(c)), balance, first)[0]
    return jnp.where(scale > 0, scale, 1)


def reciprocal(sizes: Array) -> Array:
    """`1 / sizes`, with zero where a size is zero or NaN, and so says nothing of a scale."""
    return jnp.where(sizes > 0, 1 / sizes, 0)
