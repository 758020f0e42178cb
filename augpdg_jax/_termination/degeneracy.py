"""Finds points that meet the KKT conditions to `tol` only because multipliers grow without limit.

Without a constraint qualification (Nocedal and Wright 2006, Definition 12.4 and Theorem 12.1), a
minimum may have no multipliers, and a limit of nearly stationary points may not be a minimum.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import largest, ratio
from .._linalg.probing import irregular
from .._problem.lagrangian import kkt_operator
from .._problem.local_scaling import LocalScaling
from .._problem.model import Model
from . import constants as tuned


def has_unbounded_multiplier(model: Model, local: LocalScaling, tol: Array) -> Array:
    """Whether the objective is balanced by constraints whose gradients vanish, or cancel."""
    x, y, scale, near = local.x, local.y, local.scale, jnp.sqrt(tol)
    gradient_norm = largest(local.gradient)
    gaps = jnp.where(y != 0, y * local.rows, 0)
    # The constraints with the largest gaps are also tested alone, because steeper constraints that
    # are met exactly would hide a cusp among them.
    unmet = jnp.where(jnp.abs(gaps) > tuned.GAP_SHARE * largest(gaps), y, 0)

    def hessian_product(y: Array) -> Array:
        return kkt_operator(model, x, y)(irregular(x) * scale, jnp.zeros_like(y))[0] * scale

    weights = jnp.stack([y, unmet, jnp.zeros_like(y)])
    whole, with_unmet, of_objective = jax.vmap(hessian_product)(weights)
    of_constraints = jnp.abs(whole - of_objective)
    vanishing = local.terms < jnp.minimum(tuned.VANISHING * tol, near) * of_constraints
    vanishing &= local.terms > tuned.BALANCING * gradient_norm
    # Where the objective is stationary by itself, multipliers do not matter.
    vanishing &= gradient_norm > near * largest(of_objective)

    residual = local.gradient + local.constraint_term
    strongly_active = jnp.abs(residual) > near * jnp.abs(local.gradient)
    free = ~(model.blocked(x, -residual, tol * scale) & strongly_active)
    negligible = near * jnp.abs(of_objective) + tol * gradient_norm

    def short_of_cusp(w: Array, gradient: Array, curvature: Array) -> Array:
        # At a cusp, `w' c` has a multiple root. Its value, slope and curvature then keep the
        # proportions of a power, however near the point is. At a simple root only the value goes to
        # zero.
        value = jnp.abs(jnp.sum(jnp.where(w != 0, gaps, 0)))
        slope, curvature = (largest(jnp.where(free, a, 0)) for a in (gradient, curvature))
        distance = ratio(value, slope)
        multiple = distance * ratio(curvature, slope) > tuned.MULTIPLE_ROOT
        return multiple & (distance > tol) & jnp.any(free & (jnp.abs(gradient) > negligible))

    unmet_term = model.transposed_jacobian(x)(unmet) * scale
    return (
        jnp.any(vanishing)
        | short_of_cusp(y, local.constraint_term, of_constraints)
        | short_of_cusp(unmet, unmet_term, with_unmet - of_objective)
    )
