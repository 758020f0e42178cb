"""Samples the functions at points that could refute a certificate, before it is given.

Iterates that diverge may only be on the way to a far solution. So the ray that they took is
followed to the end of the floats' range, in search of a limit or a rising objective. And a problem
is not infeasible if the user's start is feasible, which the steps never evaluate if it is on a
bound. Each sample is a pass of its own, and counts as no step.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import first
from ..._core.solution import Status
from ..._kkt.system import System, Values, rigid
from . import constants as tuned
from .certificates import runaway_travel
from .state import Event, Iterate, Phase, State, update


def enter_ray(system: System, state: State) -> State:
    """Holds back the event of each lane that has just gone far, until its ray has been sampled."""
    lanes = (state.event == Event.DIVERGED) | (state.event == Event.LEVELLED)
    lanes &= state.phase != Phase.RAY
    travel = runaway_travel(system, state)
    (length,) = system.reduce("max", jnp.abs(travel))
    return update(
        lanes,
        state,
        phase=Phase.RAY,
        event=Event.NONE,
        search=state.search._replace(direction=Iterate(travel / length, 0, 0), alpha=length),
        history=state.history._replace(pending=state.event),
    )


def sample(system: System, matrices: Any, x: Array, at: Values, state: State) -> State:
    """Moves on the lanes that are in either phase, from the functions at `x`."""
    return _at_origin(_on_ray(system, matrices, x, at, state))


def _on_ray(system: System, matrices: Any, x: Array, at: Values, state: State) -> State:
    ray, kinds, eps = state.search.direction.x, system.kinds, jnp.finfo(x.dtype).eps
    # The ray's direction is inexact, so only what is large beside its terms counts.
    noise = eps**tuned.NEGLIGIBLE_POWER * jnp.abs(x)
    bounded = (ray != 0) & jnp.isfinite(jnp.where(ray > 0, system.upper, system.lower))
    crossed = kinds.violations(at.rows) > system.jacobian(matrices, noise, "magnitude")
    crossed &= kinds.inequality | kinds.linear  # No straight ray stays on a curved equality.
    limited, violated, slope, slope_noise = system.reduce(
        "max max sum sum",
        bounded.astype(x.dtype),
        crossed.astype(x.dtype),
        jnp.where(ray != 0, at.gradient * ray, 0),
        jnp.abs(ray) * system.hessian(matrices, noise, "magnitude"),
    )
    alpha, longest = state.search.alpha, rigid(x.dtype)
    fall = state.history.objective - state.search.objective
    levelled = (slope_noise - slope) * alpha < tuned.STILL_FALLING * fall
    event = first(
        ((limited > 0) | (violated > 0) | (slope > slope_noise), Event.OBSTRUCTED),
        (~(alpha < longest), jnp.where(levelled, Event.LEVELLED, state.history.pending)),
        otherwise=Event.NONE,
    )
    search = state.search._replace(alpha=jnp.minimum(alpha / eps, longest))
    return update(state.phase == Phase.RAY, state, event=event, search=search)


def _at_origin(state: State) -> State:
    """The solve ends with the stopping test, at the start if that has proved feasible."""
    lanes = state.phase == Phase.ORIGIN
    state = update(
        lanes & state.history.satisfied,
        state,
        active_set=state.active_set._replace(x=state.iterate.x, y=0),
        history=state.history._replace(ending=Status.STALLED),
    )
    return update(lanes, state, phase=Phase.ACTIVE_SET)
