"""Measures a problem's scales from the matrices of its KKT system."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import finite_or, ratio
from .._problem import constants as tuned
from .._problem.scales import (
    FirstScales,
    extent,
    is_significant,
    near_bounds,
    objective_change,
    variable_scales,
)
from .system import System, Values


def first_scales(
    system: System, matrices: Any, x: Array, at: Values, shift: Array, thorough: Array
) -> Array:
    """Distances over which each variable changes the functions by their typical size.

    It scales rows and columns in turn, as Sinkhorn and Knopp (1967) do, but to a mean entry of 1,
    and with no unit to start from: what is known at first is the start, the bounds and the
    functions' values, and scales spread from those along the nonzeros.
    `at` is the functions at `x + shift`, inside the bounds.
    """
    free, rows = system.lower < system.upper, (at.rows > -jnp.inf) & ~system.kinds.bound
    noise = jnp.finfo(x.dtype).eps ** tuned.NOISE_POWER

    def at_start(
        values: Array, product: Callable[..., Array], wanted: Array, rounding: Array | int = 0
    ) -> tuple[Array, ...]:
        """Magnitudes, less those that the shift's rounding explains, and as distances."""
        size = jnp.abs(values - product(matrices, shift))
        rounding += noise * product(matrices, jnp.abs(shift), "magnitude")
        size = jnp.where(wanted & (size > rounding), size, 0)
        return size, finite_or(size / product(matrices, 1 + 0 * x, "magnitude"), 0)

    value, to_zero = at_start(at.rows, system.jacobian, rows)
    curvature = jnp.where(free, jnp.abs(at.diagonal), 0)
    # At the minimum of a sum of squares, rounding leaves a slope of this size. It gives no scale.
    rounding = noise * jnp.sqrt(jnp.abs(at.objective)) * jnp.sqrt(curvature)
    slope, to_minimum = at_start(at.gradient, system.hessian, free, rounding)
    lower, upper = near_bounds(x, system.lower, system.upper)
    width = finite_or(upper - lower, 0)
    of_variables = jnp.maximum(extent(x, lower, upper), to_minimum)
    longest = jnp.maximum(*system.reduce("max max", to_zero, of_variables))
    value, slope, x = (
        jnp.where(is_significant(distance, longest), size, 0)
        for size, distance in ((value, to_zero), (slope, to_minimum), (x, jnp.abs(x)))
    )
    seeds = [jnp.abs(x), width, finite_or(slope / curvature, 0)]
    # A constraint with no slope, like a ball at its centre, counts as it would from a start nearby.
    flat = (value > 0) & (to_zero == 0) & ~system.kinds.linear
    unseen = system.transposed(matrices, flat.astype(x.dtype), "structure")

    def count(a: Array) -> Array:
        return (a > 0).astype(x.dtype)

    def inverse(a: Array) -> Array:
        return jnp.where(a > 0, 1 / a, 0)

    def balance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        scale, passes = carry
        total = system.jacobian(matrices, scale, "magnitude") + value
        size = ratio(total, system.jacobian(matrices, count(scale), "pattern") + count(value))
        size = jnp.where(rows, size, 0)
        terms = objective_change(slope, curvature, scale)
        typical = ratio(*system.reduce("sum sum", terms, count(terms)))
        by_objective = slope * inverse(typical) + jnp.sqrt(curvature * inverse(typical))
        neighbours = system.transposed(matrices, count(size), "pattern") + count(by_objective)
        weights = system.transposed(matrices, inverse(size), "magnitude") + by_objective
        new = ratio(neighbours + unseen, weights)
        new = jnp.where(width > 0, jnp.minimum(new, width), new)
        new = jnp.where(new > 0, jnp.maximum(new, jnp.abs(x)), scale)
        return jnp.where(free & wanted(carry), finite_or(new, scale), scale), passes + 1

    def wanted(carry: tuple[Array, Array]) -> Array:
        scale, passes = carry
        unknown = system.reduce("max", count(free & (scale == 0)))[0] > 0
        return (passes < tuned.PASSES) | ((unknown | thorough) & (passes < tuned.MOST_PASSES))

    harmonic = ratio(sum(map(count, seeds), 0 * x), sum(map(inverse, seeds), 0 * x))
    start = jnp.where(free, harmonic, 0), jnp.int32(0)
    scale = jax.lax.while_loop(lambda c: jnp.any(wanted(c)), balance, start)[0]
    return jnp.where(scale > 0, scale, 1)


class Scales(NamedTuple):
    variables: Array
    terms: Array  # for each variable, the size of the terms of `J' y`
    constraints: Array  # for each, how much it changes over those scales
    objective: Array  # how much the objective changes over one of them, on average


def local_scales(
    system: System,
    matrices: Any,
    x: Array,
    y: Array,
    gradient: Array,
    diagonal: Array,
    first: FirstScales,
) -> Scales:
    """The scales at a point, from the matrices there."""
    free = system.lower < system.upper
    slope, curvature = (jnp.where(free, jnp.abs(a), 0) for a in (gradient, diagonal))
    terms = system.transposed(matrices, jnp.abs(y), "magnitude")
    scale = variable_scales(x, slope, curvature, terms, first, system.reduce)
    total, count = system.reduce(
        "sum sum", objective_change(slope, curvature, scale), free.astype(x.dtype)
    )
    size = system.jacobian(matrices, jnp.where(free, scale, jnp.abs(x)), "magnitude")
    return Scales(scale, terms, size, ratio(total, count))
