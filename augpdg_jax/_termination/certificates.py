"""Certificates that a problem is infeasible or unbounded.

They are read off the iterates' differences, as Banjac, Goulart, Stellato and Boyd (2019),
"Infeasibility detection in the alternating direction method of multipliers for convex
optimization", do for convex programs. Here the constraints are linearised at the point, so for
nonconvex ones a certificate is only local. The tolerances are model-derived.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import finite_or, largest
from .._kkt.system import rigid
from .._linalg.probing import irregular, norms
from .._problem.local_scaling import LocalScaling
from .._problem.model import Model
from .._problem.scales import Reduce
from . import constants as tuned
from .kkt import violations


def infeasible(model: Model, local: LocalScaling, earlier: Array) -> Array:
    """Whether `w' c` is at a positive minimum, which no point of a convex feasible set allows.

    The weights `w` tried are the multipliers, and their change since `earlier`, which is free of
    the part that balances the objective. The weighted gradients must cancel, or a feasible set that
    is merely far away would pass.
    """
    x, eps, transposed = local.x, model.eps, model.transposed_jacobian(local.x)

    def proves(w: Array) -> Array:
        gradient = transposed(w)
        gradient = jnp.where(model.blocked(x, -gradient), 0, gradient) * local.scale
        terms = jnp.where(w != 0, w * (local.slope + local.row_curvature), 0)
        cancels = largest(gradient) <= eps**tuned.CANCELLATION_POWER * largest(terms)

        # A variable whose scale is short must not slip through, so each cancels on its own too.
        main = jnp.where(jnp.abs(terms) > eps**tuned.NEGLIGIBLE_WEIGHT_POWER * largest(terms), w, 0)
        left = transposed(main)
        uncancelled = jnp.abs(left) > tuned.UNCANCELLED * norms(transposed, main)
        curved = (main != 0) & _is_curved(model, local)
        cancels &= jnp.any(curved) | ~jnp.any(uncancelled & ~model.blocked(x, -left))

        # Linearised, a feasible point is at least `w' c / |J' w|` away.
        weighted = jnp.sum(jnp.where(w != 0, w * local.rows, 0))
        far = weighted * eps**tuned.INFEASIBLE_RADIUS_POWER > jnp.sum(jnp.abs(gradient))
        return cancels & jnp.isfinite(largest(terms)) & far

    weights = jnp.stack([local.y, jnp.maximum(local.y - earlier, model.floor)])
    return jnp.any(jax.vmap(proves)(weights))


def may_be_local(model: Model, local: LocalScaling) -> Array:
    """Whether a violated constraint is nonlinear, so that the violation may be less elsewhere."""
    nonlinear = _is_curved(model, local) | (local.slope == 0)
    return jnp.any(nonlinear & (violations(model, local.rows) > 0))


def _is_curved(model: Model, local: LocalScaling) -> Array:
    return local.row_curvature > model.eps**tuned.CURVED_POWER * local.slope


class Weighted(NamedTuple):
    """The constraints at a point, with weights that may prove them infeasible."""

    y: Array
    rows: Array
    row_scale: Array  # Each constraint changes by this much over the variables' scales.
    term: Array  # This is `J' y`, with zero for a variable that cannot move.
    scale: Array
    curvature: Array  # This is the size of the diagonal of the Hessian of `y' c`.


def is_infeasible(at: Weighted, terms_of: Callable[[Array], Array], reduce: Reduce) -> Array:
    """Whether `y' c` is at a positive minimum, which no point of a convex feasible set allows.

    By Farkas' lemma, the linearised constraints have no solution within `y' c / |J' y|`.
    `terms_of(w)` is the size of the terms that `J' w` sums.
    """
    eps, weight = jnp.finfo(at.y.dtype).eps, jnp.abs(at.y) * at.row_scale
    weighted, nearby, heaviest = reduce(
        "sum sum max", at.y * at.rows, jnp.abs(at.term) * at.scale, weight
    )
    # A variable whose scale is far too short has a slope that only looks small. So each variable's
    # terms must also cancel on their own, or its curvature must be about to make them cancel.
    terms = terms_of(jnp.where(weight > eps**tuned.FARKAS_POWER * heaviest, jnp.abs(at.y), 0))
    allowed = jnp.maximum(tuned.BALANCED * terms, at.curvature * at.scale)
    (left_over,) = reduce("max", ((terms > 0) & (jnp.abs(at.term) > allowed)).astype(at.y.dtype))
    return (weighted * eps**tuned.FARKAS_POWER > nearby) & (left_over == 0)


def unbounded(model: Model, local: LocalScaling, direction: Array, level: Array) -> Array:
    """Whether a ray from this feasible point stays so, and its objective passes `level` for good.

    The ray is sampled to the end of the floats' range, since a solution may merely be far away.
    """
    x, scale, small = local.x, local.scale, model.eps**tuned.RAY_ROUNDING_POWER
    ray = jnp.where(model.blocked(x, direction, model.huge), 0, direction)
    ray = jnp.where(jnp.abs(ray) > small * largest(ray / scale) * scale, ray, 0)
    unit = finite_or(ray / largest(ray), 0)
    tilted = unit * (1 + model.eps**tuned.RAY_TILT_POWER * irregular(x))
    first_length = jnp.minimum(tuned.RAY * largest(ray), rigid(x.dtype))

    def sample(length: Array) -> tuple[Array, Array, Array]:
        growth = violations(model, model.rows(x + length * unit) - local.rows)
        noise = small * local.slope * largest(length * unit / scale)
        leaves = ~(growth <= noise) & ((length == first_length) | ~jnp.isnan(growth + noise))
        value, beside = jax.vmap(model.objective)(x[None] + length * jnp.stack([unit, tilted]))
        # If a slight tilt changes the value, the ray's own error has climbed a valley's side.
        is_noise = jnp.abs(beside - value) > jnp.abs(value) / 2
        return jnp.any(leaves & (local.rows > -jnp.inf)), value, is_noise

    count = int(np.log(model.huge) / -np.log(model.eps)) + 1
    lengths = (rigid(x.dtype) * model.eps ** np.arange(count)).astype(x.dtype)
    leaves, values, is_noise = jax.lax.map(
        sample, jnp.append(first_length, jnp.maximum(lengths, first_length))
    )
    rises = (values > level) & jnp.where(jnp.isfinite(values), ~is_noise, ~jnp.any(is_noise))
    return (values[0] < level) & ~jnp.any(leaves | rises)
