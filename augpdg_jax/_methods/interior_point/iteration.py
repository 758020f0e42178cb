"""One pass over a tile: evaluate the functions once, and move each lane on in its own phase."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._kkt.system import System
from . import (
    active_set,
    direction,
    evaluation,
    line_search,
    newton,
    probes,
    regular,
    restoration,
    start,
    transitions,
    watchdog,
)
from .lanes import if_any, when, where
from .state import Evaluation, Event, Phase, State, replace


def advance(
    system: System, tol: Array, max_steps: Array, matrices: Any, state: State
) -> tuple[Any, State]:
    here, state = evaluation.evaluate(system, tol, matrices, state)
    state = within_phase(here, max_steps, state)
    return here.matrices, when(state.event != Event.NONE, transitions.respond, here, state)


def within_phase(here: Evaluation, max_steps: Array, state: State) -> State:
    """Judges the point that was evaluated, and steps from it. A phase ends by raising an event."""
    phase = state.phase
    accepted, state = _judge_trial(here, state)
    stepping = accepted | (phase == Phase.ACTIVE_SET)
    state = if_any(stepping, _step, here, state.steps >= max_steps, state)

    # These phases take no step.
    state = when(phase == Phase.START, start.begin, here, state)
    return when((phase == Phase.RAY) | (phase == Phase.ORIGIN), probes.sample, here, state)


def _judge_trial(here: Evaluation, state: State) -> tuple[Array, State]:
    """Accepts a barrier step's trial point, or shortens the step."""
    in_regular, restoring = state.phase == Phase.BARRIER, state.phase == Phase.RESTORATION
    trial = line_search.candidate(here, state)
    trial = when(restoring, restoration.candidate, here, state, trial)

    good = (in_regular | restoring) & line_search.accepts(here, trial, state)
    on_trust = in_regular & ~good & watchdog.trusts(here, trial, state)
    state = when(on_trust, watchdog.begin, state)
    accepted = good | on_trust
    state = when(accepted & restoring, restoration.accept, here, trial, state)
    state = where(accepted, line_search.accept, here, trial, state)
    state = where((in_regular | restoring) & ~accepted, line_search.backtrack, here, state)

    state = where(accepted, watchdog.review, trial, state)
    disappointed = accepted & watchdog.has_expired(state)
    return accepted & ~disappointed, when(disappointed, watchdog.retreat, state)


def _step(here: Evaluation, exhausted: Array, state: State) -> State:
    """Each phase poses Newton's equations in its own way, and all share one factorisation."""
    restoring, testing = state.phase == Phase.RESTORATION, state.phase == Phase.ACTIVE_SET
    here = replace(here, point={"s": jnp.where(testing, 0, state.iterate.s)})

    equations = regular.equations(here, state)
    state = evaluation.note_witness(here, equations.weights, state)
    equations = when(restoring, restoration.equations, here, state, equations)
    equations = where(testing, active_set.equations, here, state, equations)
    predictor = newton.solve(here, equations)

    state = when(~testing, direction.compute, here, equations, predictor, state)
    state = when(~testing & ~restoring, regular.monitor, here, equations, predictor, state)
    state = when(restoring, restoration.monitor, here, equations, state)
    state = where(~testing, _count, exhausted, state)
    state = when(state.event == Event.CONVERGING, active_set.enter, here, predictor, state)
    return when(testing, active_set.step, here, equations, predictor, exhausted, state)


def _count(exhausted: Array, state: State) -> State:
    event = jnp.where(exhausted, Event.LIMIT, state.event)
    return replace(state, event=event, steps=state.steps + ~exhausted)
