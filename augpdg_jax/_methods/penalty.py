"""The units in which `Adaptive` and `Newton` set their penalties.

A penalty is a multiple of the objective's curvature divided by its constraint's squared slope. The
multiple therefore depends on the unit of neither.
"""

import jax.numpy as jnp
from jax import Array

from .._core.arrays import largest

# A curvature must exceed the smallest float to this power, so that products with it do not
# underflow.
_LEAST_CURVATURE = 0.75


def typical_curvature(curvature: Array, gradient: Array, radius: Array, previous: Array) -> Array:
    """The objective's mean curvature or, if larger, one that cancels its slope within `radius`."""
    typical = jnp.maximum(jnp.mean(curvature), largest(gradient) / radius)
    usable = (typical > jnp.finfo(typical.dtype).tiny ** _LEAST_CURVATURE) & jnp.isfinite(typical)
    return jnp.where(usable, typical, jnp.where(previous > 0, previous, 1))


def penalties(curvature: Array, slopes: Array) -> Array:
    """For each constraint, the penalty that adds this curvature along its gradient."""
    limits = jnp.finfo(slopes.dtype)
    slopes = jnp.where(slopes > 0, slopes, 1)
    return jnp.clip(curvature / slopes / slopes, limits.tiny, limits.max)
