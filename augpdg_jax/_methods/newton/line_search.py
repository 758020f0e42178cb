"""A line search for the strong Wolfe conditions (Nocedal and Wright 2006, equation 3.7).

The path is projected on the bounds, and the step size is at most 1. The bracket is bisected and not
interpolated, because the augmented Lagrangian is only piecewise smooth. A narrow bracket also ends
the search, because the slope can jump over zero where the path meets a bound.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arrays import select
from ..._problem import lagrangian
from ..._problem.lagrangian import Point
from ..._problem.model import Model
from . import constants as tuned


class Search(NamedTuple):
    best: Point
    step_size: Array  # The step size that led to `best`, or zero if no trial was accepted.
    nonfinite: Array  # Whether a trial gave NaN or inf.
    low: Array  # The step size that is sought lies between `low` and `high`.
    high: Array
    trial: Array  # The next step size to try.
    trials: Array
    done: Array


def search(
    model: Model, evaluate: Callable[[Array], Point], start: Point, direction: Array, scale: Array
) -> Search:
    """Tries the full step, and then bisects on the sign of the slope."""

    def slope_at(point: Point) -> Array:
        return jnp.sum(jnp.where(model.blocked(point.x, direction), 0, point.gradient * direction))

    first_slope = slope_at(start)

    def attempt(old: Search) -> Search:
        point = evaluate(model.project(start.x + old.trial * direction))
        step = point.x - start.x
        predicted = jnp.sum(start.gradient * step)
        from_slopes = (predicted + jnp.sum(point.gradient * step)) / 2
        short = jnp.sum((step / scale) ** 2) <= lagrangian.short_step(start.x, scale)
        rise = lagrangian.change(start, point, from_slopes, short)
        armijo = point.finite & (rise <= tuned.ARMIJO * jnp.minimum(predicted, 0))
        slope = slope_at(point)
        wolfe = jnp.abs(slope) <= -tuned.WOLFE * first_slope

        falling = armijo & (slope < 0)
        low, high = jnp.where(falling, old.trial, old.low), jnp.where(falling, old.high, old.trial)
        narrow = high - low <= tuned.NARROW * high
        return Search(
            best=select(armijo, point, old.best),
            step_size=jnp.where(armijo, old.trial, old.step_size),
            nonfinite=old.nonfinite | ~point.finite,
            low=low,
            high=high,
            trial=(low + high) / 2,
            trials=old.trials + 1,
            done=armijo & (narrow | wolfe),
        )

    zero, no = jnp.zeros((), model.dtype), jnp.bool(False)
    first = Search(start, zero, no, zero, zero + 1, zero + 1, jnp.int32(0), no)
    return jax.lax.while_loop(lambda s: ~s.done & (s.trials < tuned.MOST_TRIALS), attempt, first)
