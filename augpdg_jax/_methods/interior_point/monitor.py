"""Monitors the barrier steps for a solution nearby, a proof that there is none, or no progress.

The rules are model-derived.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import first
from ..._kkt.system import System, Values
from . import certificates
from . import constants as tuned
from .barrier import Errors
from .equations import Equations
from .state import Event, Phase, State, update, when


def monitor(
    system: System,
    matrices: Any,
    at: Values,
    e: Equations,
    errors: Errors,
    lanes: Array,
    tol: Array,
    state: State,
) -> tuple[State, Array]:
    """The state with any event, and the lanes that are ready for active-set steps."""
    run, history, search = state.run, state.history, state.search
    restoring, eps = state.phase == Phase.RESTORATION, jnp.finfo(tol.dtype).eps
    error, lower = errors.worst, search.objective < run.objective - tuned.CLEAR_FALL * search.noise
    idle = jnp.where((error < tuned.PROGRESS * run.error) | lower, 0, run.idle + 1)
    violated = errors.primal > eps**tuned.NEGLIGIBLE_POWER
    price = search.price / (run.f_scale + jnp.abs(at.objective - history.objective))
    diverging = price > tuned.DIVERGING
    (distance,) = system.reduce(
        "max", jnp.abs(state.iterate.x - history.origin) / history.first_scale
    )
    fall, huge = history.objective - at.objective, jnp.finfo(tol.dtype).max
    far = (distance > eps**-tuned.FAR_POWER) | (fall > huge**0.5 * (1 + jnp.abs(history.objective)))
    # Along a quadratic's flat valley, rounding swallows the slope sooner than that.
    far |= system.kinds.quadratic & ~violated & (distance > eps**-tuned.FAR_IN_A_VALLEY_POWER)
    far &= ~restoring & (fall > 0)

    linear, infeasible = system.kinds.linear, errors.primal > tuned.SMALL
    blocked = price > jnp.where(linear, tuned.RESTORE_LINEAR, tuned.RESTORE_NONLINEAR)
    blocked |= ~linear & (distance > tuned.ASTRAY)
    cramped = jnp.where(
        run.steps == 0, errors.alpha < tuned.CRAMPED, search.alpha < tuned.CRAMPED_LATER
    )
    cramped &= system.kinds.quadratic & ~history.monotone & ~restoring & infeasible
    cramped &= ~diverging & (history.enlargements < tuned.ENLARGEMENTS)
    overdue = state.steps - history.began > tuned.ATTEMPT_STEPS * (1 + history.attempts)
    creeping = run.objective - search.objective < tuned.CREEPING * jnp.abs(search.objective)

    rare = when(
        lanes & (restoring | far | diverging),
        lambda: certificates.event(system, matrices, at, e, tol, far, violated, diverging, state),
        jnp.zeros_like(state.event),
    )
    event = first(
        (rare != Event.NONE, rare),
        (~jnp.isfinite(search.slope + search.alpha + search.dual_alpha), Event.FAILED),
        (cramped, Event.CRAMPED),
        (violated & ~restoring & (blocked | (idle > tuned.IDLE)), Event.BLOCKED),
        (idle > tuned.IDLE, Event.STALLED),
        (overdue & (restoring | (~lower & (violated | creeping))), Event.FAILED),
        otherwise=Event.NONE,
    )
    near = (error <= run.crossover) & ((e.damping == 0) | (errors.move <= run.crossover))
    quick = (run.steps == 0) | (search.violation < tuned.GAUSS_NEWTON * run.last_violation)
    ready = lanes & ~restoring & near & (event == Event.NONE)
    state = update(
        lanes,
        state,
        event=event,
        search=search._replace(gauss_newton=restoring & ~linear & quick),
        run=run._replace(
            steps=run.steps + 1,
            crossover=jnp.where(ready, tuned.CROSSOVER_REDUCTION * error + eps**2, run.crossover),
            error=jnp.minimum(error, run.error),
            objective=jnp.where(lower, search.objective, run.objective),
            idle=idle,
            last_violation=search.violation,
            violation=jnp.where(run.steps == 0, search.violation, run.violation),
        ),
        history=history._replace(
            least=jnp.where(restoring, jnp.minimum(search.violation, history.least), history.least),
        ),
    )
    return state, ready
