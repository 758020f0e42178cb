"""The certificates by which every method calls a problem infeasible or unbounded.

They are functions of sizes that a method supplies, from its matrices or from derivative products.
The constraints are linearised at the point, so for nonconvex ones a certificate is only local.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._problem.scales import Reduce
from . import constants as tuned


class Weighted(NamedTuple):
    """The constraints at a point, with weights that may prove them infeasible."""

    y: Array
    rows: Array
    row_scale: Array  # How much each constraint changes over the variables' scales.
    term: Array  # The product `J' y`, with zero for each variable that cannot move.
    scale: Array
    curvature: Array  # The magnitude of the diagonal of the Hessian of `y' c`.


def is_infeasible(at: Weighted, terms_of: Callable[[Array], Array], reduce: Reduce) -> Array:
    """Whether `y' c` is at a positive minimum. If so, convex constraints cannot all be met.

    By Farkas' lemma, the linearised constraints have no solution within a distance of
    `y' c / |J' y|`. `terms_of(w)` is the size of the terms that `J' w` sums.
    """
    eps, weight = jnp.finfo(at.y.dtype).eps, jnp.abs(at.y) * at.row_scale
    weighted, slope, heaviest = reduce(
        "sum sum max", at.y * at.rows, jnp.abs(at.term) * at.scale, weight
    )
    # If the constraints only just conflict, that distance is short even when their gradients cancel
    # to half the digits. A shorter distance is therefore accepted once they cancel so well.
    cancels = slope <= eps**tuned.CANCELLATION_POWER * heaviest
    far = slope < weighted * jnp.where(cancels, eps**tuned.NARROW_POWER, eps**tuned.FARKAS_POWER)
    # A variable whose scale is far too short has a slope that only looks small. So each variable's
    # terms must also cancel on their own, or its curvature must be about to make them cancel.
    terms = terms_of(jnp.where(weight > eps**tuned.FARKAS_POWER * heaviest, jnp.abs(at.y), 0))
    allowed = jnp.maximum(tuned.BALANCED * terms, at.curvature * at.scale)
    (left_over,) = reduce("max", ((terms > 0) & (jnp.abs(at.term) > allowed)).astype(at.y.dtype))
    return far & (left_over == 0) & jnp.isfinite(heaviest)


class OnRay(NamedTuple):
    """The functions at a point of the ray that diverging iterates have taken.

    The ray's direction is inexact, so each value comes with the error that this could cause.
    """

    length: Array  # The point's distance along the ray.
    violations: Array
    violation_noise: Array
    slope: Array  # The objective's slope along the ray.
    slope_noise: Array


def is_obstructed(ray: Array, lower: Array, upper: Array, at: OnRay, reduce: Reduce) -> Array:
    """Whether a bound, a constraint or a rising objective lies on the ray, up to this point."""
    bounded = (ray != 0) & jnp.isfinite(jnp.where(ray > 0, upper, lower))
    crossed = at.violations > at.violation_noise
    limited, violated = reduce("max max", bounded.astype(ray.dtype), crossed.astype(ray.dtype))
    return (limited > 0) | (violated > 0) | (at.slope > at.slope_noise)


def has_levelled(at: OnRay, fall: Array) -> Array:
    """Whether the objective, having fallen by `fall`, has nearly stopped, as `1 / x` does."""
    return (at.slope_noise - at.slope) * at.length < tuned.STILL_FALLING * fall
