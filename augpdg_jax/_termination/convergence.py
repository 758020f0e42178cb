"""The stopping test: how far a point is from meeting the KKT conditions, in no one's units.

Each residual is read against the terms that make it up, entry by entry, as in the componentwise
backward error of Oettli and Prager (1964). We depart from that where those terms vanish together:
the length of a Newton step is then read instead.

Every method uses this test, from `measure` on. A method supplies only linear algebra: the sizes of
the derivative matrices, and that Newton step. Arrays have their entries on the first axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import finite_or, ratio
from .._core.solution import Residuals
from .._problem.scales import FirstScales, Reduce

_ROUNDING = 10  # units in the last place that a gradient may be out by
_NOISE = 100  # likewise for a multiplier, which comes of a linear solve
_NOISY_TERMS = 4  # the most that such noise excuses, in the variable's own terms of `J' y`
_CANCELLATION = 2  # the most that `J' y` counts for, in the objective's largest slopes
_MOST_CANCELLATION = 1e5  # likewise, where only its rounding counts
_MOST_ROUNDING = 1e-2  # of the slope at the start: far out, rounding would excuse any gradient
_BOUND_MISS = 1e-4  # in scales: how far a variable that is held at zero may count as moving
_GAP_SLOPES = 10  # the most that curvature excuses of a duality gap, in the objective's slopes
_SHORTEST = 1e-4, 1e-2  # of the longest scale, in float64 and float32; less excuses a residual
_TIGHTENING = 1e-2  # of `tol`, where precision allows: flows of 1e6 should not be out by 0.01
_FINEST = 1e3  # units in the last place, below which that tightening would ask for noise
# A Newton step leaves less than 1/e of the gradient near any minimum |x|^p, and more than 1/e
# beside any barrier, where steep curvature makes a far solution look near.
_NEWTON_LEAVES = 0.37


class Point(NamedTuple):
    """A point with its multipliers, and the functions' values and first derivatives there."""

    x: Array
    y: Array
    rows: Array
    violation: Array
    gradient: Array  # of the objective
    residual: Array  # the Lagrangian's gradient
    terms: Array  # the size of the terms that `J' y` sums
    held: Array  # the variables that a bound holds
    scale: Array  # from `scales.variable_scales`


class Measurements(NamedTuple):
    """A point's residuals, and the sizes that they are read against."""

    residual: Array  # the Lagrangian's gradient, or zero where a bound holds the variable
    gradient: Array
    terms: Array
    curvature: Array  # `|H| scale`
    scale: Array
    first_slope: Array  # the objective's typical slope in each variable, at the start
    violation: Array
    slack: Array  # `|c|` where there is a multiplier, and zero elsewhere
    y: Array
    size: Array  # `|J| scale`


class Step(NamedTuple):
    """A Newton step from that point."""

    move: Array
    remainder: Array  # what it leaves of the linearised residual
    confirmed: Array  # for each variable, whether the function is seen to follow that model
    stagnant: Array  # whether such steps have stopped making progress


def measure(
    point: Point,
    first: FirstScales,
    tol: Array,
    hessian: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
) -> Measurements:
    """`hessian(v)` gives `|H| v`, and `jacobian(v)` gives `|J| v`."""
    held, scale = point.held, point.scale
    # A constraint cannot use the slope that a bound blocks. Nor may variables that have run far off
    # hide a violation.
    farthest = first.variables / (jnp.sqrt(tol) * precision(tol))
    size = jacobian(jnp.minimum(jnp.where(held, jnp.abs(point.x), scale), farthest))
    # But where bounds meet a constraint exactly, rounding may leave it a tiny violation.
    miss = jacobian(jnp.where(held, _BOUND_MISS * jnp.minimum(first.variables, 1), 0))
    return Measurements(
        residual=jnp.where(held, 0, point.residual),
        gradient=point.gradient,
        terms=point.terms,
        curvature=hessian(jnp.where(held, 0, scale)),
        scale=scale,
        first_slope=first.objective / first.variables,
        violation=point.violation,
        slack=jnp.where(point.y != 0, jnp.abs(point.rows), 0),
        y=point.y,
        size=size + jnp.where(point.violation <= jnp.sqrt(tol), miss, 0),
    )


def precision(tol: Array) -> Array:
    """The share of a variable's scale that `tol` is measured in."""
    return jnp.clip(_FINEST * jnp.finfo(tol.dtype).eps / tol, _TIGHTENING, 1)


def confirms(before: Array, after: Array) -> Array:
    """Whether a residual fell over a step as it does near a minimum."""
    return jnp.abs(after) <= _NEWTON_LEAVES * jnp.abs(before)


def _trusted(scale: Array, longest: Array) -> Array:
    """A scale that is too short would loosen the allowances, so a very short one is distrusted."""
    return jnp.maximum(scale, _SHORTEST[scale.dtype.itemsize < 8] * jnp.minimum(longest, 1))


def allowances(e: Measurements, tol: Array, reduce: Reduce) -> tuple[Array, Array]:
    """For each variable: the residual that its terms allow, and the one that rounding explains."""
    eps = jnp.finfo(tol.dtype).eps
    slope = jnp.abs(e.gradient)
    gradient_norm, hessian_norm, longest = reduce(
        "max max max", slope * e.scale, e.curvature * e.scale, e.scale
    )
    scale = _trusted(e.scale, longest)
    # Multipliers that only cancel each other must not widen the test, hence the caps.
    terms = slope + jnp.minimum(e.terms, _CANCELLATION * gradient_norm / e.scale)
    noise = jnp.minimum(tol, _NOISE * eps) * (gradient_norm + hessian_norm) / scale
    summed = jnp.minimum(e.terms, _MOST_CANCELLATION * gradient_norm / e.scale)
    allowed = tol * terms + jnp.minimum(noise, _NOISY_TERMS * e.terms)
    share = jnp.minimum(tol, _ROUNDING * eps)
    of_curvature = jnp.minimum(share * e.curvature, _MOST_ROUNDING * e.first_slope)
    return allowed, of_curvature + share * summed


def residuals(e: Measurements, step: Step, tol: Array, reduce: Reduce) -> tuple[Residuals, Array]:
    """The errors that `tol` bounds, and the step's length in the same measure."""
    allowed, rounding = allowances(e, tol, reduce)
    residual, share = jnp.abs(e.residual), precision(tol)
    margin = allowed + rounding
    believed = (jnp.abs(step.remainder) <= margin) & (step.confirmed | (residual <= margin))
    direct, curved, distance, unconfirmed, feasibility, slack = reduce(
        "max max max max max max",
        ratio(residual, jnp.where(step.stagnant, margin, allowed)),
        ratio(residual, margin + tol * e.curvature),
        jnp.abs(step.move) / e.scale,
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
    """What slack or a violation is worth, beside the objective's size.

    Where gradients are nearly dependent, as at a cusp, a tiny violation buys much objective. The
    multipliers are then huge and inflate the Hessian, so curvature excuses little but rounding.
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
