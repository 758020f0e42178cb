"""What `Adaptive` carries from step to step."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from ..._problem.lagrangian import Point
from . import constants as tuned


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State:
    point: Point
    error: Array  # A cheap estimate of the distance to a solution.

    # These fields belong to the method of multipliers.
    lam: Array
    rho: Array
    inverse_rho: Array
    # `rho` adds this multiple of `curvature` along each constraint's gradient.
    penalty: Array
    # The squared violation at the last dual step, weighted by `rho`.
    last_violation: Array

    # These fields belong to the spectral step and its line search.
    step_size: Array  # The size of the next step.
    longest_step: Array  # The longest recent step size, which is one over the least curvature met.
    reference: Array  # The nonmonotone search's reference value, minus the current value.
    idle: Array  # The number of steps in a row that have not moved `x`.
    nonfinite: Array  # Whether one of the idle steps was rejected for NaN or inf.

    # These fields are set at each rescaling.
    preconditioner: Array  # The inverse of the Hessian's estimated diagonal.
    curvature: Array  # The objective's typical curvature.
    rescaled_penalty: Array  # The value of `penalty` just after the rescaling.
    short_step: Array  # Below this squared norm of a step, values are too noisy to compare.
    null_step: Array  # Below this squared norm, a step is lost in the rounding of `x`.
    stale_error: Array  # Once the error is below this, the scaling is out of date.
    countdown: Array  # The number of steps until the next rescaling.
    interval: Array  # The number of steps between the next rescaling and the one after it.

    @classmethod
    def first(cls, x: Array, lam: Array, penalty_factor: Array | float) -> "State":
        """The state at the start. Many of its values are placeholders until the first rescaling."""
        one, zero = jnp.ones((), x.dtype), jnp.int32(0)
        penalty = tuned.FIRST_PENALTY * penalty_factor * one
        return cls(
            point=Point(x, one, jnp.zeros_like(x), lam),
            error=jnp.inf * one,
            lam=lam,
            rho=jnp.ones_like(lam),
            inverse_rho=jnp.ones_like(lam),
            penalty=penalty,
            last_violation=jnp.inf * one,
            step_size=one,
            longest_step=one,
            reference=0 * one,
            idle=zero,
            nonfinite=jnp.bool(False),
            preconditioner=jnp.ones_like(x),
            curvature=0 * one,
            rescaled_penalty=penalty,
            short_step=one,
            null_step=one,
            stale_error=0 * one,
            countdown=zero,
            interval=zero + tuned.FIRST_INTERVAL,
        )

    @property
    def x(self) -> Array:
        return self.point.x

    @property
    def multipliers(self) -> Array:
        return self.point.y
