"""One trial of a spectral projected gradient step on the augmented Lagrangian.

The method is that of Birgin, Martinez and Raydan (2000), "Nonmonotone spectral projected gradient
methods on convex sets", with the reference value of Zhang and Hager (2004), "A nonmonotone line
search technique and its application to unconstrained optimization". We depart from them in that

- the step is preconditioned by a diagonal, and its length is the shorter of Barzilai and Borwein's
  (1988) two;
- a rejected trial counts as a step, and the next is projected anew, so there is no inner loop;
- the reference value's weights are constant, and it is kept as a height above the current value,
  which stays meaningful when the multipliers move.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from ..._core.arrays import dot, finite_or
from ..._problem import lagrangian
from ..._problem.model import Model
from . import constants as tuned
from .state import State


def step(model: Model, state: State) -> State:
    """Tries a point, accepts or rejects it, and chooses the next step's length."""
    x = model.project(state.x - state.step_size * state.preconditioner * state.point.gradient)
    new = lagrangian.evaluate(model, x, state.lam, state.rho, state.inverse_rho)

    old, trial = stop_gradient((state.point, new))
    s, gradient_change = trial.x - old.x, trial.gradient - old.gradient
    slope, curvature = dot(old.gradient, s), dot(s, gradient_change)
    # The squared norm of `s` in the preconditioner's metric.
    squared_norm = -state.step_size * slope
    rise = lagrangian.change(old, trial, slope + curvature / 2, squared_norm <= state.short_step)
    finite = jnp.isfinite(trial.value + curvature)
    accepted = finite & (rise <= state.reference + tuned.ARMIJO * slope)

    if model.has_bounds:
        gradient_change = jnp.where(s == 0, 0, gradient_change)
    long_step = squared_norm / curvature
    short_step = curvature / dot(gradient_change * state.preconditioner, gradient_change)
    grown = tuned.STEP_GROWTH * jnp.maximum(state.step_size, 1)
    onward = jnp.where(curvature > 0, short_step, grown)
    interpolated = finite_or(slope / (2 * (slope - rise)), tuned.BACKTRACK_NONFINITE)
    back = state.step_size * jnp.clip(interpolated, *tuned.BACKTRACK)

    longest = jnp.maximum(jnp.where(accepted & (curvature > 0), long_step, 1), 1)
    moved = accepted & (squared_norm > state.null_step)
    return replace(
        state,
        point=jax.lax.cond(accepted, lambda: new, lambda: state.point),
        step_size=jnp.minimum(jnp.where(accepted, onward, back), 1 / model.eps**2),
        longest_step=jnp.maximum(tuned.FORGETTING * state.longest_step, longest),
        reference=jnp.where(accepted, tuned.MEMORY * (state.reference - rise), state.reference),
        idle=jnp.where(moved, 0, state.idle + 1),
        nonfinite=~moved & (state.nonfinite | ~finite),
    )
