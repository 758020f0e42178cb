"""Measures a problem's scales from the matrices of its KKT system."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import finite_or, ratio
from .._problem import constants as tuned
from .._problem.equilibration import AtStart, Terms, count, equilibrated, without_rounding
from .._problem.scales import FirstScales, objective_change, variable_scales
from .system import AnyMatrices, System, Values


def first_scales(
    system: System, matrices: AnyMatrices, x: Array, at: Values, shift: Array, thorough: Array
) -> Array:
    """The variables' first scales. `at` is the functions at `x + shift`, inside the bounds."""
    free, rows = system.lower < system.upper, (at.rows > -jnp.inf) & ~system.kinds.bound
    noise = jnp.finfo(x.dtype).eps ** tuned.NOISE_POWER

    def at_start(
        values: Array, product: Callable[..., Array], wanted: Array, rounding: Array | int = 0
    ) -> tuple[Array, ...]:
        """Returns the magnitudes of `values` at `x`, and the distances over which they vanish.

        A magnitude that the shift's rounding could explain is set to zero.
        """
        size = jnp.abs(values - product(matrices, shift))
        rounding += noise * product(matrices, jnp.abs(shift), "magnitude")
        size = jnp.where(wanted & (size > rounding), size, 0)
        return size, finite_or(size / product(matrices, 1 + 0 * x, "magnitude"), 0)

    value, to_zero = at_start(at.rows, system.jacobian, rows)
    curvature = jnp.where(free, jnp.abs(at.diagonal), 0)
    # At the minimum of a sum of squares, rounding leaves a slope of this size. It gives no scale.
    rounding = noise * jnp.sqrt(jnp.abs(at.objective)) * jnp.sqrt(curvature)
    slope, to_minimum = at_start(at.gradient, system.hessian, free, rounding)
    given = AtStart(x, system.lower, system.upper, value, to_zero, slope, to_minimum)
    start = without_rounding(given, system.reduce)
    # A constraint with no slope, like a ball at its centre, counts as it would from a start nearby.
    flat = (start.value > 0) & (to_zero == 0) & ~system.kinds.linear
    unseen = system.transposed(matrices, flat.astype(x.dtype), "structure")

    def of_jacobian(v: Array) -> tuple[Array, Array]:
        total = jnp.where(rows, system.jacobian(matrices, v, "magnitude"), 0)
        return total, system.jacobian(matrices, count(v), "pattern")

    def of_transposed(w: Array) -> tuple[Array, Array]:
        entries = system.transposed(matrices, count(w), "pattern") + unseen
        return system.transposed(matrices, w, "magnitude"), entries

    terms = Terms(of_jacobian, of_transposed, lambda _: curvature, system.reduce)
    return equilibrated(start, terms, thorough)


class Scales(NamedTuple):
    variables: Array
    terms: Array  # This is the size of the terms of `J' y`, for each variable.
    constraints: Array  # Each constraint changes by this much over the variables' scales.
    objective: Array  # The objective changes by this much over one variable's scale, on average.


def local_scales(
    system: System,
    matrices: AnyMatrices,
    free: Array,
    x: Array,
    y: Array,
    at: Values,
    first: FirstScales,
) -> Scales:
    """The scales at a point, from the matrices there. `free` marks the variables that can move."""
    slope, curvature = (jnp.where(free, jnp.abs(a), 0) for a in (at.gradient, at.diagonal))
    terms = system.transposed(matrices, jnp.abs(y), "magnitude")
    scale = variable_scales(x, slope, curvature, terms, first, system.reduce)
    total, number = system.reduce(
        "sum sum", objective_change(slope, curvature, scale), free.astype(x.dtype)
    )
    size = system.jacobian(matrices, jnp.where(free, scale, jnp.abs(x)), "magnitude")
    return Scales(scale, terms, size, ratio(total, number))
