"""Finds the point and the scales of a new start."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arrays import finite_or
from ..._kkt.system import System
from ..._problem.scales import near_bounds
from . import constants as tuned
from .bounds import pushed
from .state import Place, State, replace


def move(system: System, state: State) -> State:
    asked, origin, attempts = state.start, state.origin, state.attempts
    back = asked.place >= Place.ORIGIN
    base = jnp.where(asked.place == Place.TESTED, state.active_set.x, state.iterate.x)
    base = jnp.where(asked.place == Place.NEAREST, state.restoration.nearest, base)
    base = jnp.where(back, origin.x, base)

    scale = jnp.where(back, origin.scale, state.scaling.variables)
    scale = jnp.where(asked.place == Place.NEW_ORIGIN, jnp.maximum(scale, jnp.abs(base)), scale)
    lower, upper = near_bounds(base, system.lower, system.upper)
    box = jnp.minimum(finite_or(upper - lower, 0) / 4, tuned.BOX_LIMIT * scale)
    scale = jnp.where(asked.roaming, jnp.maximum(scale, box), scale)

    onward = state.search.direction.x / state.scaling.variables
    (farthest,) = system.reduce("max", jnp.abs(onward))
    count = attempts.shifts + attempts.number + attempts.escapes + attempts.stalls - 1
    way = jnp.where(asked.onward & (farthest > 0), onward / farthest, _irregular(base, count))
    push = jnp.minimum(asked.push, tuned.PUSH)
    x = pushed(system, base + asked.spread * way * scale, push, scale)
    return replace(state, iterate={"x": x, "y": 0}, search={"alpha": 0})


def enlarged_scales(system: System, state: State) -> Array:
    """Returns larger scales, with room for the step that the boundary cut short."""
    scale, search = state.scaling.variables, state.search
    factor = jnp.minimum(search.alpha, search.dual_alpha) ** -0.5
    factor = jnp.minimum(factor, tuned.MOST_ENLARGEMENT)
    needed = jnp.maximum(jnp.abs(search.direction.x), factor * scale)
    # The last enlargement raises all scales to their mean, as if the variables were of one size.
    # Mehrotra's start assumes the same.
    total, count = system.reduce("sum sum", scale, jnp.ones_like(scale))
    last = state.attempts.enlargements + 1 == tuned.TRIES
    needed = jnp.where(last, total / count, needed)
    return jnp.clip(needed, scale, tuned.MOST_ENLARGEMENT**2 * scale)


def _irregular(like: Array, count: Array) -> Array:
    """Numbers between 0.5 and 1 in size, with no pattern that a problem's symmetry could cancel.

    An odd `count` gives the negatives of the numbers for `count - 1`.
    """
    index = 1 + jax.lax.broadcasted_iota(like.dtype, like.shape, 0)
    turns = (index * 0.6180340 % 1 * 97 + (count // 2).astype(like.dtype) * index * 0.7548777) % 1
    return jnp.where(turns < 0.5, turns - 1, turns) * (1 - 2 * (count % 2)).astype(like.dtype)
