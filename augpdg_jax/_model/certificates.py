"""Evidence that a problem has no solution."""

import jax.numpy as jnp
from jax import Array

from .arrays import largest
from .kkt import violations
from .model import Model
from .survey import Survey

_RAY = 1e6  # how many times the distance already travelled a ray is followed


def infeasible(model: Model, s: Survey) -> Array:
    """Whether `y' c` is at a positive minimum, which no point of a convex feasible set allows.

    The weighted gradients must cancel, or a feasible set that is merely far away would pass.
    """
    small = model.eps**0.5
    force = jnp.where(model.blocked(s.x, -s.force), 0, s.force)
    weighted = jnp.sum(jnp.where(s.y != 0, s.y * s.rows, 0))
    cancels = largest(force) <= small * (largest(s.terms) + jnp.sum(jnp.abs(s.y) * s.bend))
    # Linearised, a feasible point is at least `weighted / |force|` away.
    nearby = jnp.sum(jnp.abs(force) * (1 + jnp.abs(s.x)) / s.length)
    return cancels & (weighted * small**0.5 > nearby)


def unbounded(model: Model, s: Survey, journey: Array, level: Array) -> Array:
    """Whether a ray along `journey`, from this feasible point, stays so and passes `level`."""
    small = model.eps**0.5
    ray = jnp.where(model.blocked(s.x, journey, model.huge), 0, journey)
    ray = jnp.where(jnp.abs(ray) > small * largest(ray), _RAY * ray, 0)
    growth = violations(model, model.rows(s.x + ray) - s.rows)
    stays = (growth <= small * s.slope * largest(ray / s.length)) | (s.rows == -jnp.inf)
    return jnp.all(stays) & (model.objective(s.x + ray) < level)
