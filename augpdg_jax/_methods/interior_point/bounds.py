"""Keeps points strictly inside the bounds, since no function may be called on or outside them."""

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import finite_or
from ..._kkt.system import System
from ..._problem.scales import least_scale


def guessed_scales(x: Array) -> Array:
    """Guesses the variables' scales from `x`, for use until the functions have been evaluated."""
    return jnp.where(x != 0, jnp.abs(x), 1)


def interior(system: System, scale: Array) -> tuple[Array, Array]:
    """The points nearest to the bounds at which a function may be called."""
    eps, quarter = jnp.finfo(scale.dtype).eps, (system.upper - system.lower) / 4

    def margin(bound: Array) -> Array:
        size = jnp.maximum(jnp.abs(finite_or(bound, 0)), least_scale(scale))
        return jnp.minimum(eps * size, quarter)

    return system.lower + margin(system.lower), system.upper - margin(system.upper)


def pushed(system: System, x: Array, share: Array | float, scale: Array) -> Array:
    """Moves `x` so that it lies at least this share of a scale from each bound."""
    distance = share * jnp.minimum(scale, system.upper - system.lower)
    x = jnp.clip(x, system.lower + distance, system.upper - distance)
    return jnp.clip(x, *interior(system, scale))
