"""Adapts what is added to the diagonal of Newton's equations, from the way the last step went."""

import jax.numpy as jnp
from jax import Array

from . import constants as tuned
from .newton import Equations, Predictor
from .state import Evaluation, Regularisation, State


def next_damping(state: State) -> Array:
    """The least damping for the step after an accepted one.

    As in Levenberg and Marquardt's method, a whole step lowers the damping and a poor step raises
    it. The damping is compared with the curvature along the step, which is tiny in a narrow valley
    (Fletcher 1971).
    """
    factor, shares = tuned.MARQUARDT_FACTOR, state.regularisation
    damping, old = shares.damping, shares.least_damping
    backtracks, curvature = state.search.backtracks, state.search.curvature
    matters = damping > jnp.minimum(tuned.FIRST_DAMPING, curvature) / factor
    lowered = jnp.where(matters, damping / factor, 0)
    least = jnp.minimum(tuned.FIRST_DAMPING, tuned.DAMPING_DECAY * curvature)
    raised = factor * jnp.maximum(old, damping / tuned.DAMPING_DECAY)
    raised = jnp.clip(raised, least, tuned.MOST_MARQUARDT)
    return jnp.where(backtracks >= tuned.TREND, raised, jnp.where(backtracks == 0, lowered, old))


def relaxed(
    here: Evaluation, e: Equations, step: Predictor, gap: Array | float, old: Regularisation
) -> Regularisation:
    """Lowers a proximal term that holds the step back, and raises one that the factor needs.

    `gap` is the duality gap in the objective's scale.
    """
    proximal_curvature, slope, primal, primal_left = here.system.reduce(
        "sum sum max max",
        e.a * step.dx**2,
        jnp.where(e.held, 0, here.values.residual) * step.dx,
        jnp.where(e.counted, jnp.abs(e.rows + here.point.s), 0) * e.weights,
        e.softness * jnp.abs(step.dy) * e.weights,
    )
    eps, dual = jnp.finfo(primal.dtype).eps, step.dual_error / e.scales.objective
    slows_x = proximal_curvature > tuned.HINDRANCE * jnp.abs(slope)
    # A quadratic whose gradient is mere rounding has no further to go.
    slows_x &= (dual > tuned.ROUNDING * eps) | ~here.system.kinds.quadratic
    slows_y = primal_left > tuned.HINDRANCE * primal + tuned.ROUNDING * eps
    # A violation far below the other errors is not worth the factor's accuracy.
    slows_y &= (primal > tuned.SMALL * jnp.maximum(dual, gap)) | (old.least_damping > 0)
    for_x = jnp.where(slows_x, 1 / tuned.MARQUARDT_FACTOR, 1) * old.primal
    for_y = jnp.where(slows_y, 1 / tuned.MARQUARDT_FACTOR, 1) * old.dual
    # The factor's accuracy depends on both proximal terms. The constraints' term is raised first.
    for_x = jnp.where(step.unreliable & (old.dual == 1), tuned.MARQUARDT_FACTOR * old.primal, for_x)
    for_y = jnp.where(step.unreliable, tuned.MARQUARDT_FACTOR * old.dual, for_y)
    return old._replace(
        primal=jnp.clip(for_x, 1 / tuned.MOST_DAMPING, 1), dual=jnp.clip(for_y, tuned.LEAST_DUAL, 1)
    )
