"""Evidence that a problem has no solution."""

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import finite_or, largest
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


def far(model: Model, x: Array, origin: Array) -> Array:
    """Whether the path from `origin` is long enough to give a ray's direction accurately."""
    return largest(x - origin) > model.eps**-0.6 * (1 + largest(origin))


def unbounded(model: Model, s: Survey, origin: Array, first_objective: Array) -> Array:
    """Whether the objective has left all scale, or keeps falling along a feasible ray."""
    small = model.eps**0.5
    feasible = jnp.all(violations(model, s.rows) <= small * s.slope * largest(1 + jnp.abs(s.x)))
    fall = first_objective - s.objective
    overflowing = fall > jnp.finfo(model.dtype).max ** 0.5 * (1 + jnp.abs(first_objective))

    def along_ray() -> Array:
        ray = s.x - origin
        ray = jnp.where(model.blocked(s.x, ray, jnp.finfo(model.dtype).max), 0, ray)
        ray = jnp.where(jnp.abs(ray) > small * largest(ray), _RAY * ray, 0)
        growth = violations(model, finite_or(model.rows(s.x + ray) - s.rows, jnp.nan))
        allowed = small * s.slope * largest(ray / s.length)
        stays = jnp.all((growth <= allowed) | (s.rows == -jnp.inf))
        return stays & (s.objective - model.objective(s.x + ray) > jnp.abs(fall) / 10)

    ray = jax.lax.cond(feasible & far(model, s.x, origin), along_ray, lambda: jnp.bool(False))
    return feasible & (ray | overflowing)
