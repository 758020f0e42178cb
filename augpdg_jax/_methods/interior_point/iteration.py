"""One pass over a tile: evaluate the functions once, and move each lane on in its own phase."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._kkt.system import AnyMatrices, System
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
from .lanes import branch, gathered, if_any, seldom, sparing_branches, when, where
from .line_search import Candidate
from .newton import Equations, Predictor
from .state import Evaluation, Event, Phase, State, replace


class _Newton(NamedTuple):
    """Newton's equations at the point of this pass, and their solution."""

    here: Evaluation
    equations: Equations
    predictor: Predictor
    testing: Array  # These lanes are in the active-set phase.


def advance(
    system: System, tol: Array, max_steps: Array, matrices: AnyMatrices, state: State
) -> tuple[AnyMatrices, State]:
    if not system.branches_cheaply:
        return _advance_with_one_branch(system, tol, max_steps, matrices, state)
    here, state = evaluation.evaluate(system, tol, matrices, state)
    return here.matrices, _respond(here, within_phase(here, max_steps, state))


def within_phase(here: Evaluation, max_steps: Array, state: State) -> State:
    """Judges the point that was evaluated, and steps from it. A phase ends by raising an event."""
    phase, exhausted = state.phase, state.steps >= max_steps

    def step(state: State) -> State:
        return _active_set_step(exhausted, *_barrier_step(here, exhausted, state))

    stepping, state = _stepping(here, state)
    return _without_a_step(here, phase, if_any(stepping, step, state))


def only_backtracks(here: Evaluation, state: State) -> Array:
    """Whether this pass will do nothing but shorten a regular step, which needs no matrices."""
    accepted, _ = _acceptance(here, line_search.candidate(here, state), state)
    usual = (state.phase == Phase.BARRIER) & ~state.scaling.has_remote
    return usual & ~accepted & (line_search.backtrack(here, state).event == Event.NONE)


@sparing_branches()
def _advance_with_one_branch(
    system: System, tol: Array, max_steps: Array, matrices: AnyMatrices, state: State
) -> tuple[AnyMatrices, State]:
    """Does the pass of `advance`, with one branch around all that a usual barrier step skips."""
    phase, exhausted = state.phase, state.steps >= max_steps
    here, state = evaluation.evaluate(system, tol, matrices, state)
    stepping, state = _stepping(here, state)
    found, state = if_any(stepping, _barrier_step, here, exhausted, state)

    def the_rest(state: State) -> State:
        state = if_any(stepping, _active_set_step, exhausted, found, state)
        return _respond(here, _without_a_step(here, phase, state))

    usual = (phase == Phase.BARRIER) | (phase == Phase.RESTORATION) | (phase == Phase.DONE)
    return here.matrices, branch(~usual | (state.event != Event.NONE), the_rest, state)


def _stepping(here: Evaluation, state: State) -> tuple[Array, State]:
    """Judges the trial points, and returns which lanes step next."""
    in_regular = state.phase == Phase.BARRIER
    searching = in_regular | (state.phase == Phase.RESTORATION)
    accepted, state = if_any(searching, _judge_trial, here, (searching, state))
    return accepted | gathered(state.phase == Phase.ACTIVE_SET, in_regular), state


def _judge_trial(here: Evaluation, given: tuple[Array, State]) -> tuple[Array, State]:
    """Accepts a trial point or shortens the step. The mask is narrowed to the accepted points."""
    searching, state = given
    restoring = state.phase == Phase.RESTORATION
    trial = line_search.candidate(here, state)
    trial = when(restoring, restoration.candidate, here, state, trial)

    accepted, on_trust = _acceptance(here, trial, state)
    accepted &= searching
    state = when(on_trust, watchdog.begin, state)
    state = when(accepted & restoring, restoration.accept, here, trial, state)
    state = where(accepted, line_search.accept, here, trial, state)
    state = when(~accepted, line_search.backtrack, here, state)

    state = where(accepted, watchdog.review, trial, state)
    disappointed = accepted & watchdog.has_expired(state)
    return accepted & ~disappointed, when(disappointed, watchdog.retreat, state)


def _acceptance(here: Evaluation, trial: Candidate, state: State) -> tuple[Array, Array]:
    """Whether the trial point is accepted, and whether that is only on trust."""
    good = line_search.accepts(here, trial, state)
    on_trust = (state.phase == Phase.BARRIER) & ~good & watchdog.trusts(here, trial, state)
    return good | on_trust, on_trust


def _barrier_step(here: Evaluation, exhausted: Array, state: State) -> tuple[_Newton, State]:
    """Each phase poses Newton's equations in its own way, and all share one factorisation."""
    restoring, testing = state.phase == Phase.RESTORATION, state.phase == Phase.ACTIVE_SET
    here = replace(here, point={"s": jnp.where(testing, 0, state.iterate.s)})

    usual = regular.equations(here, state)
    equations = where(testing, active_set.equations, here, state, usual)
    equations = when(restoring, restoration.equations, here, state, equations)
    state = evaluation.note_witness(here, usual.weights, state)
    predictor = newton.solve(here, equations)

    state = when(~testing, direction.compute, here, equations, predictor, state)
    state = when(~testing & ~restoring, regular.monitor, here, equations, predictor, state)
    state = when(restoring, restoration.monitor, here, equations, state)
    return _Newton(here, equations, predictor, testing), where(~testing, _count, exhausted, state)


def _active_set_step(exhausted: Array, found: _Newton, state: State) -> State:
    here, equations, predictor, testing = found
    state = when(state.event == Event.CONVERGING, active_set.enter, here, predictor, state)
    return when(testing, active_set.step, here, equations, predictor, exhausted, state)


def _without_a_step(here: Evaluation, phase: Array, state: State) -> State:
    """Runs the phases that take no step. `phase` is each lane's phase when the pass began."""
    state = seldom(phase == Phase.START, start.begin, here, state)
    return when((phase == Phase.RAY) | (phase == Phase.ORIGIN), probes.sample, here, state)


def _respond(here: Evaluation, state: State) -> State:
    return when(state.event != Event.NONE, transitions.respond, here, state)


def _count(exhausted: Array, state: State) -> State:
    event = jnp.where(exhausted, Event.LIMIT, state.event)
    return replace(state, event=event, steps=state.steps + ~exhausted)
