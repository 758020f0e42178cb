"""The stopping test: how far a point is from meeting the KKT conditions, free of any unit.

Each entry of a residual is compared with the terms that make it up, as in the componentwise
backward error of Oettli and Prager (1964). That fails where the terms vanish together, so there the
length of a Newton step is judged instead.

Every method uses this test, starting with `measure`. A method supplies only the linear algebra: the
sizes of the derivative matrices, and the Newton step. Arrays have their entries on the first axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import finite_or, ratio
from .._core.solution import Residuals
from .._problem.scales import FirstScales, Reduce

# A gradient may be wrong by this many units in its last place.
_ROUNDING = 10
# A multiplier may be wrong by this many units in the last place, because a linear solve produced
# it.
_NOISE = 100
# In the allowance for that noise, a scale counts as at least this share of `least_length`.
_LEAST_LENGTH = 0.1
# The multipliers' noise excuses a residual of at most this many times the variable's own terms of
# `J' y`.
_NOISY_TERMS = 4
# The terms of `J' y` count for at most this many times the objective's largest slope.
_CANCELLATION = 2
# In the allowance for rounding, the terms of `J' y` count for up to this many times that slope.
_MOST_CANCELLATION = 1e5
# Rounding in `x` excuses at most this share of the slope at the start. Without a cap, it would
# excuse any gradient once the iterates had run far enough.
_MOST_ROUNDING = 1e-2
# A variable that a bound holds at zero still adds this share of its scale to a constraint's size.
_BOUND_MISS = 1e-4
# A duality gap beyond rounding is compared with this many times the objective's slope.
_GAP_SLOPES = 10
# In the allowances, a scale counts as at least this share of the longest, since a shorter one would
# excuse a large residual. The two values are for float64 and float32.
_SHORTEST = 1e-4, 1e-2
# Where the precision allows, distances must be within this share of `tol`. Otherwise a flow of 1e6
# could be wrong by 0.01.
_TIGHTENING = 1e-2
# The tightening stops at this many units in the last place, below which there is only noise.
_FINEST = 1e3
# A Newton step leaves less than 1/e of the gradient near any minimum of the form |x|^p. It leaves
# more than 1/e beside a barrier, where steep curvature makes a far solution look near.
_NEWTON_LEAVES = 0.37


class Point(NamedTuple):
    """A point with its multipliers, and the functions' values and first derivatives there."""

    x: Array
    y: Array
    rows: Array
    violation: Array
    gradient: Array  # The objective's gradient.
    residual: Array  # The Lagrangian's gradient.
    terms: Array  # The size of the terms that `J' y` sums.
    # The size of each variable's column of `J`, with each row divided by its own size.
    columns: Array
    held: Array  # Marks the variables that a bound holds.
    scale: Array  # The result of `scales.variable_scales`.


class Measurements(NamedTuple):
    """A point's residuals, and the sizes with which they are compared."""

    residual: Array  # The Lagrangian's gradient, with zero where a bound holds the variable.
    gradient: Array
    terms: Array
    # The constraints and the start both suggest at least this scale for each variable.
    least_length: Array
    # The product `|H| scale`. A held variable cannot move, and counts only for its rounding.
    curvature: Array
    scale: Array
    first_slope: Array  # The objective's typical slope in each variable, at the start.
    violation: Array
    slack: Array  # The magnitude of each constraint that has a multiplier, and zero for the others.
    y: Array
    size: Array  # The product `|J| scale`: how much each constraint changes over the scales.


class Step(NamedTuple):
    """A Newton step from the point that is being tested."""

    move: Array
    remainder: Array  # The part of the linearised residual that the step leaves.
    confirmed: Array  # For each variable, whether the true gradient fell as the step predicts.
    stagnant: Array  # Whether Newton steps have stopped making progress.


def measure(
    point: Point,
    first: FirstScales,
    tol: Array,
    hessian: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
) -> Measurements:
    """`hessian(v)` gives `|H| v`, and `jacobian(v)` gives `|J| v`."""
    held, scale, root = point.held, point.scale, jnp.sqrt(tol)
    # A constraint's size leaves out the slope that a bound blocks, since no step can use it. The
    # scales are also capped, so that variables which have run far away do not hide a violation.
    farthest = first.variables / (root * precision(tol))
    size = jacobian(jnp.minimum(jnp.where(held, jnp.abs(point.x), scale), farthest))
    # Where bounds meet a constraint exactly, rounding may leave a tiny violation. So the held
    # variables still add a little to the constraint's size.
    miss = jacobian(jnp.where(held, _BOUND_MISS * jnp.minimum(first.variables, 1), 0))
    # The scale of a variable near zero is a guess, which may be far too long. So a violation that
    # is large in the user's units must also be small beside the terms that its constraint sums.
    most = (jacobian(jnp.abs(point.x)) + point.violation) / (root * precision(tol))
    return Measurements(
        residual=jnp.where(held, 0, point.residual),
        gradient=point.gradient,
        terms=point.terms,
        least_length=jnp.minimum(1 / point.columns, first.variables),
        curvature=jnp.where(held, 0, hessian(jnp.where(held, jnp.abs(point.x), scale))),
        scale=scale,
        first_slope=first.objective / first.variables,
        violation=point.violation,
        slack=jnp.where(point.y != 0, jnp.abs(point.rows), 0),
        y=point.y,
        size=jnp.where(point.violation <= root, size + miss, jnp.minimum(size, most)),
    )


def precision(tol: Array) -> Array:
    """The factor by which `tol` is tightened for distances, as far as the dtype allows."""
    return jnp.clip(_FINEST * jnp.finfo(tol.dtype).eps / tol, _TIGHTENING, 1)


def confirms(before: Array, after: Array) -> Array:
    """Whether a residual fell over a step as it does near a minimum."""
    return jnp.abs(after) <= _NEWTON_LEAVES * jnp.abs(before)


def _trusted(scale: Array, longest: Array) -> Array:
    """A scale that is too short would loosen the allowances, so a very short one is distrusted."""
    return jnp.maximum(scale, _SHORTEST[scale.dtype.itemsize < 8] * jnp.minimum(longest, 1))


def allowances(e: Measurements, tol: Array, reduce: Reduce) -> tuple[Array, Array]:
    """For each variable, the residual that its terms allow, and the one that rounding explains."""
    eps = jnp.finfo(tol.dtype).eps
    slope = jnp.abs(e.gradient)
    gradient_norm, hessian_norm, longest = reduce(
        "max max max", slope * e.scale, e.curvature * e.scale, e.scale
    )
    scale = _trusted(e.scale, longest)
    # The terms are capped, so that multipliers which only cancel each other do not loosen the test.
    steepest = gradient_norm * (1 / e.scale)
    terms = slope + jnp.minimum(e.terms, _CANCELLATION * steepest)
    # A huge variable that is still near zero has too short a scale, and its slope is no noise.
    scale = jnp.maximum(scale, _LEAST_LENGTH * finite_or(e.least_length, 0))
    noise = jnp.minimum(tol, _NOISE * eps) * (gradient_norm + hessian_norm) / scale
    # Near a flat minimum, as of x^4, a variable's curvature is lost in the rounding of the others'.
    # If constraints tie it to them, no step can place it more exactly.
    is_faint = e.curvature * scale <= tol * hessian_norm
    is_lost = (e.terms > 0) & is_faint & (slope <= jnp.sqrt(tol) * e.curvature)
    lost = jnp.where(is_lost, noise, 0)
    # A slope that is clear of its own rounding is real, however curved the other variables are.
    is_real = slope > _NOISE * eps * e.curvature
    noise = jnp.where(is_real, jnp.minimum(noise, jnp.sqrt(tol) * slope), noise)
    summed = jnp.minimum(e.terms, _MOST_CANCELLATION * steepest)
    allowed = tol * terms + jnp.minimum(noise, _NOISY_TERMS * e.terms)
    share = jnp.minimum(tol, _ROUNDING * eps)
    of_curvature = jnp.minimum(share * e.curvature, _MOST_ROUNDING * e.first_slope)
    return allowed, of_curvature + share * summed + lost


def residuals(e: Measurements, step: Step, tol: Array, reduce: Reduce) -> tuple[Residuals, Array]:
    """The errors that must be at most `tol`, and the step's length in the same measure."""
    allowed, rounding = allowances(e, tol, reduce)
    residual, share = jnp.abs(e.residual), precision(tol)
    margin = allowed + rounding
    believed = (jnp.abs(step.remainder) <= margin) & (step.confirmed | (residual <= margin))
    direct, curved, distance, unconfirmed, feasibility, slack = reduce(
        "max max max max max max",
        ratio(residual, jnp.where(step.stagnant, margin, allowed)),
        ratio(residual, margin + tol * e.curvature),
        jnp.abs(step.move) * (1 / e.scale),
        (~believed).astype(tol.dtype),
        ratio(e.violation, e.size),
        ratio(e.slack, e.size),
    )
    distance = finite_or(distance / share, jnp.inf)
    implied = jnp.maximum(jnp.maximum(tol * curved, distance), 2 * tol * unconfirmed)
    complementarity = jnp.maximum(slack / share, _duality_gap(e, tol, reduce))
    return Residuals(
        jnp.minimum(tol * direct, implied), feasibility / share, complementarity
    ), distance


def _duality_gap(e: Measurements, tol: Array, reduce: Reduce) -> Array:
    """How much objective a slack or a violation is worth, relative to the objective's size.

    Where the constraints' gradients are nearly dependent, as at a cusp, a tiny violation lowers the
    objective a lot. The multipliers are then huge and inflate the Hessian. So curvature is allowed
    to excuse little more than a gap that is due to rounding.
    """
    rounding = _ROUNDING * jnp.finfo(tol.dtype).eps * e.size
    gap, beyond_rounding, slope, curvature = reduce(
        "max max sum sum",
        jnp.abs(e.y) * e.slack,
        jnp.abs(e.y) * jnp.where(e.slack > rounding, e.slack, 0),
        jnp.abs(e.gradient) * e.scale,
        e.curvature * e.scale,
    )
    return jnp.maximum(
        ratio(gap, slope + curvature),
        ratio(beyond_rounding, _GAP_SLOPES * (slope + tol * curvature)),
    )


def worst(found: Residuals) -> Array:
    largest = jnp.maximum(found.stationarity, jnp.maximum(found.feasibility, found.complementarity))
    return finite_or(largest, jnp.inf)
