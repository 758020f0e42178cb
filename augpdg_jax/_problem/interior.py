"""Keeps a function's argument just inside the bounds, by a margin no wider than rounding."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from .._core.arrays import finite_or

# At a bound of zero, the margin is the smallest float to this power.
_MARGIN_POWER = 0.9
# A slope below the smallest float to this power is taken to be caused by the margin alone.
_SLOPE_POWER = 0.7


def inside(x: Array, lower: Array, upper: Array, power: float) -> Array:
    """`x`, clipped to just inside the bounds, but with the derivatives of `x` itself.

    The margin is raised to `power`, so a power below 1 widens it.
    """
    limits = np.finfo(x.dtype)

    def margin(bound: Array) -> Array:
        rounding = float(limits.eps) ** power * jnp.abs(finite_or(bound, 0))
        least = float(limits.tiny) ** (_MARGIN_POWER * power)
        return jnp.minimum(rounding + least, (upper - lower) / 4)

    clipped = jnp.clip(x, lower + margin(lower), upper - margin(upper))
    return stop_gradient(clipped) + _with_exact_zero_slopes(x - stop_gradient(x))


@jax.custom_vjp
def _with_exact_zero_slopes(x: Array) -> Array:
    """The stopping test is relative, so a slope that is zero on the bound must stay zero."""
    return x


def _without_tiny(_: None, slope: Array) -> tuple[Array]:
    tiny = jnp.abs(slope) < float(np.finfo(slope.dtype).tiny) ** _SLOPE_POWER
    return (slope - stop_gradient(jnp.where(tiny, slope, 0)),)


_with_exact_zero_slopes.defvjp(lambda x: (x, None), _without_tiny)
