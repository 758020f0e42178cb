"""A method of multipliers whose subproblems get spectral projected gradient steps.

The outer iteration is Framework 17.3 of Nocedal and Wright (2006), with the bounds kept in the
subproblem. We depart from it in two ways. A subproblem ends once the descent left in `x` is small
beside the dual step, so no sequence of tolerances is needed. The penalties and a diagonal
preconditioner follow the problem's local scaling, so that units do not matter.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..._core.arrays import dot, finite_or, largest
from ..._core.solution import RUNNING, Status
from ..._problem import lagrangian
from ..._problem.local_scaling import LocalScaling
from ..._problem.model import Model
from ..method import LaneMethod, Signals
from ..penalty import penalties, typical_curvature
from . import constants as tuned
from . import spectral
from .state import State


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Adaptive(LaneMethod):
    """Gradient steps on the augmented Lagrangian, with nothing to tune and O(n + m) memory.

    `x` takes projected Barzilai-Borwein steps, with a diagonal preconditioner and a nonmonotone
    line search. The multipliers move once the gradient is small beside their step. It suits very
    large problems that are well conditioned.

    Example:
        >>> problem = ap.Problem(lambda x: x**2, inequality=lambda x: 1 - x)
        >>> print(f"{ap.solve(problem, 100.0, method=ap.Adaptive()).x:.3f}")
        1.000
    """

    default_steps: ClassVar[int] = 50_000
    in_trajectory: ClassVar[bool] = True

    def init(self, model: Model, x: Array, lam: Array, penalty_factor: Array | float = 1) -> State:
        return State.first(model.project(x), lam, penalty_factor)

    def rescale(self, model: Model, state: State, local: LocalScaling) -> State:
        local = stop_gradient(local)
        x, scale = local.x, local.scale
        radius = 1 + largest(x / scale)
        curvature = typical_curvature(local.curvature, local.gradient, radius, state.curvature)
        unit_rho = penalties(curvature, local.effective_slope)

        # If the penalty grew only to make up for an outdated scaling, that growth is taken back.
        squares = stop_gradient((state.point.y - state.lam) / state.rho) ** 2
        actual = jnp.sum(state.rho * squares) / jnp.sum(unit_rho * squares)
        penalty = jnp.clip(finite_or(actual, state.penalty), state.rescaled_penalty, state.penalty)
        near = state.error < tuned.NEAR_ERROR
        penalty = jnp.where(near, jnp.maximum(penalty, tuned.NEAR_PENALTY), penalty)
        rho = penalty * unit_rho

        diagonal = jnp.maximum(local.curvature, tuned.LEAST_CURVATURE * curvature)
        diagonal += penalty * curvature * local.column_norm**2
        # Where nothing is curved, the gradient alone says how far to go.
        slope = jnp.abs(local.gradient + local.constraint_term)
        diagonal = jnp.maximum(diagonal, slope / (tuned.LONGEST_FIRST_STEP * radius))
        preconditioner = scale**2 / diagonal

        squared_size = jnp.sum((x**2 + (model.eps * scale) ** 2) / preconditioner)
        stale_error = jnp.minimum(state.error, 1) / tuned.STALE_FALL
        return replace(
            state,
            point=lagrangian.evaluate(model, state.x, state.lam, rho, 1 / rho),
            rho=rho,
            inverse_rho=1 / rho,
            penalty=penalty,
            last_violation=jnp.full_like(curvature, jnp.inf),
            step_size=jnp.ones_like(curvature),
            preconditioner=preconditioner,
            curvature=curvature,
            rescaled_penalty=penalty,
            short_step=lagrangian.short_step(x, scale) * jnp.min(diagonal),
            null_step=(tuned.STEP_ROUNDING * model.eps) ** 2 * squared_size,
            stale_error=jnp.where(state.error > tuned.FAR_ERROR, stale_error, 0),
            countdown=state.interval,
            interval=jnp.minimum(2 * state.interval, tuned.LAST_INTERVAL),
        )

    def step(self, model: Model, state: State) -> State:
        state = spectral.step(model, state)

        # `primal` estimates how much moving `x` could change the augmented Lagrangian, and `dual`
        # estimates the same for moving `lam`.
        point = stop_gradient(state.point)
        projected = jnp.where(model.blocked(point.x, -point.gradient), 0, point.gradient)
        primal = dot(projected * state.preconditioner, projected)
        dual_step = point.y - stop_gradient(state.lam)
        dual = dot(dual_step * state.inverse_rho, dual_step)
        state = replace(
            state,
            error=jnp.sqrt((primal + dual) / (state.curvature * state.penalty)),
            countdown=state.countdown - 1,
        )
        ready = primal * state.longest_step < tuned.INEXACTNESS * dual
        return jax.lax.cond(ready, lambda: _update_multipliers(model, state, dual), lambda: state)

    def signals(self, model: Model, state: State) -> Signals:
        stuck = jnp.where(state.nonfinite, Status.NONFINITE, Status.STALLED)
        return Signals(
            rescale=(state.countdown <= 0) | (state.error < state.stale_error),
            error=state.error,
            failure=jnp.where(state.idle > tuned.MOST_IDLE, stuck, RUNNING),
        )


def _update_multipliers(model: Model, state: State, violation: Array) -> State:
    """Takes the dual step, and raises the penalty if the violation is slow to fall."""
    slow = violation > tuned.PROGRESS * state.last_violation
    slow &= state.penalty < model.eps**tuned.LARGEST_PENALTY_POWER
    growth = jnp.where(slow, tuned.PENALTY_GROWTH, 1).astype(model.dtype)
    lam, rho, inverse_rho = state.point.y, growth * state.rho, state.inverse_rho * (1 / growth)
    return replace(
        state,
        point=lagrangian.evaluate(model, state.x, lam, rho, inverse_rho),
        lam=lam,
        rho=rho,
        inverse_rho=inverse_rho,
        penalty=growth * state.penalty,
        last_violation=growth * violation,
    )
