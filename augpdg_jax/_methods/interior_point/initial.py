"""The state before the functions have been evaluated."""

import jax.numpy as jnp
from jax import Array

from ..._core.solution import RUNNING, Residuals
from ..._kkt.system import System
from . import constants as tuned
from . import state as parts
from .acceptance import Measures
from .barrier import Barrier
from .bounds import guessed_scales, interior, pushed
from .state import Iterate, Phase, State


def state(system: System, x: Array, y: Array, warm: Array, rough: Array, refusal: Array) -> State:
    """Returns the first state.

    `refusal` is `RUNNING`, or the status for traced input that would otherwise have raised an
    error.
    """
    zero, count = jnp.zeros_like(refusal, x.dtype), jnp.zeros_like(refusal)
    no, one, inf, nan = count > 0, zero + 1, zero + jnp.inf, zero + jnp.nan
    x, none = jnp.clip(x, system.lower, system.upper), jnp.zeros_like(y)
    scale = guessed_scales(x)
    zeros, unknown = jnp.zeros_like(x), Residuals(nan, nan, nan)
    still, measures = Iterate(zeros, none, none), Measures(zero, zero, zero)
    funnel = zero + tuned.FUNNEL
    return State(
        phase=jnp.where(refusal == RUNNING, count + Phase.START, Phase.DONE),
        event=count,
        status=refusal,
        steps=count,
        rough=rough,
        iterate=Iterate(pushed(system, x, tuned.PUSH, scale), none, none),
        scaling=parts.Scaling(scale, zero, none, interior(system, scale), no, no),
        barrier=Barrier(zero, no),
        regularisation=parts.Regularisation(one, one, zero, zero, zero),
        search=parts.Search(
            still, zero, zero, count, measures, none, zero, inf, zero, zero, inf, no
        ),
        watchdog=parts.Watchdog(still, measures, zero, count, count),
        progress=parts.Progress(count, inf, inf, count, count, count, zero, inf, inf, one),
        restoration=parts.Restoration(zero, none, inf, no, inf, count, x, inf),
        active_set=parts.ActiveSet(
            x, y, zeros, inf, zero, inf, inf, count, count, count, no, one, one
        ),
        ray=parts.Ray(x, count),
        origin=parts.Origin(x, scale, nan, zero, zeros, none),
        start=parts.Start(count, zero, no, no, one, one, funnel, zeros, warm, no, no, zero, no),
        attempts=parts.Attempts(count, count, count, count, inf, count, count, count + RUNNING),
        witness=parts.Witness(x, inf),
        best=parts.Best(x, y, zeros, nan, unknown, inf),
        latest=parts.Latest(nan, unknown),
    )
