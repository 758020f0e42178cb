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
    error: Array  # a cheap estimate of the distance to a solution

    # The method of multipliers
    lam: Array
    rho: Array
    inverse_rho: Array
    penalty: Array  # `rho`, as a multiple of `curvature` along each constraint's gradient
    last_violation: Array  # squared and weighted by `rho`, at the last dual step

    # The spectral step and its line search
    step_size: Array  # the next one's
    longest_step: Array  # of the recent ones: the inverse of the least curvature met
    reference: Array  # the nonmonotone search's reference value, less the current value
    idle: Array  # steps in a row that have not moved x
    nonfinite: Array  # whether NaN or inf has refused one of them

    # From the last rescaling
    preconditioner: Array  # the inverse of the Hessian's estimated diagonal
    curvature: Array  # the objective's typical one
    rescaled_penalty: Array  # `penalty` as it was then
    short_step: Array  # a step's squared norm, below which values are too noisy to compare
    null_step: Array  # and below which it is lost in rounding
    stale_error: Array  # the error below which this scaling is out of date
    countdown: Array  # steps until the next rescaling
    interval: Array  # and from that to the one after

    @classmethod
    def first(cls, x: Array, lam: Array, penalty_factor: Array | float) -> "State":
        """Much of it only holds a place until the first rescaling."""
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
