"""Decides what follows each event: another phase, a new start, or the end of the solve.

A response may raise another event, which a later entry of `_RESPONSES` then handles.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.solution import RUNNING, Status
from . import active_set, probes, restarts, verdict, watchdog
from . import constants as tuned
from .bounds import guessed_scales
from .evaluation import is_astray
from .lanes import cases, where
from .state import Evaluation, Event, Phase, Place, State, replace


def respond(here: Evaluation, state: State) -> State:
    state = where(watchdog.is_watching(state), _distrust, state)
    for event, response in _RESPONSES.items():
        state = where(state.event == event, response, here, state)
    state = where(state.phase == Phase.START, restarts.move, here.system, state)
    state = where(state.phase == Phase.ACTIVE_SET, _test, here, state)
    return replace(state, event=Event.NONE)


def _distrust(state: State) -> State:
    """Trouble after a step on trust is that step's fault, so the step is taken back."""
    event = jnp.where(state.event == Event.LIMIT, state.event, Event.NONE)
    return replace(watchdog.retreat(state), event=event)


def _start(state: State, **asked: Any) -> State:
    """Asks for a new start, which by default resumes the regular phase at the iterate."""
    usual = {"restoring": False, "final": False, "target": 0, "cautious": True}
    return _repeat(state, **(usual | {"push": tuned.PUSH**2} | asked))


def _repeat(state: State, **asked: Any) -> State:
    """Asks for a start with the latest start's settings, by default at the iterate."""
    usual = {"place": Place.ITERATE, "spread": 0, "onward": False, "roaming": False}
    return replace(state, phase=Phase.START, start=usual | {"warm": False} | asked)


def _another_attempt(here: Evaluation, state: State, **asked: Any) -> State:
    """Begins a new attempt near the user's start. Each later attempt starts further away."""
    count = state.attempts.number
    attempts = {"number": count + 1, "began": state.steps, "stalls": 0, "escapes": 0}
    state = replace(state, attempts=attempts, ray={"verdict": Event.NONE})
    spread = tuned.NEAR * (1 + tuned.PERTURBATION_GROWTH * count)
    usual = {"place": Place.ORIGIN, "spread": spread, "roaming": count > 0, "push": tuned.PUSH}
    return _start(state, **(usual | {"barrier": 1, "target": _whole_target(here)} | asked))


def _end(state: State, status: Array | int) -> State:
    """Sends the iterate to the stopping test. If the test fails, the solve ends with `status`."""
    return replace(state, phase=Phase.ACTIVE_SET, attempts={"ending": status})


def _fail(state: State) -> State:
    return replace(state, event=Event.FAILED)


def _with_origin(state: State, x: Array) -> State:
    """The next start measures the problem's scales anew, as if the user had started at `x`."""
    return replace(state, origin={"x": x, "objective": jnp.nan})


def _anew(state: State, x: Array) -> State:
    """Asks for a start like the first, as if the user had started at `x`."""
    moved = replace(_with_origin(state, x), attempts={"began": state.steps})
    asked = {"push": tuned.PUSH, "barrier": 1, "cautious": state.start.cautious}
    return _start(moved, place=Place.NEW_ORIGIN, **asked)


def _whole_target(here: Evaluation) -> Array:
    """The share of its first squared violation at which a full restoration ends.

    The share is positive for nonlinear constraints. Near a cusp a restoration converges slowly, so
    the regular phase takes the last steps.
    """
    eps = jnp.finfo(here.tol.dtype).eps
    return jnp.where(here.system.kinds.linear, 0, eps**tuned.FAINT_POWER)


def _narrower(state: State) -> Array:
    """The funnel for steps that have strayed before."""
    return jnp.maximum(tuned.NEAR * state.start.funnel, tuned.SMALL)


def _nonfinite(here: Evaluation, state: State) -> State:
    """Shifts a start that may be on a singularity: to either side, and then by less."""
    shifts = state.attempts.shifts
    size = tuned.PUSH * tuned.SMALL ** (shifts // 2).astype(here.tol.dtype)
    place = jnp.where(jnp.isnan(state.origin.objective), Place.ORIGIN, Place.ITERATE)
    counted = replace(state, attempts={"shifts": shifts + 1})
    # If an earlier attempt could take steps, the user's functions are not to blame.
    status = jnp.where(state.attempts.number > 0, Status.STALLED, Status.NONFINITE)
    # An escape from a saddle that has left the functions' domain is shortened, at last to nothing.
    spread = state.start.spread
    shorter = replace(state, phase=Phase.START, start={"spread": _shortened(spread)})
    return cases(
        state,
        ((state.start.place == Place.TESTED) & (spread > 0), shorter),
        (shifts < 2 * tuned.TRIES, _repeat(counted, place=place, spread=size, push=size)),
        otherwise=_end(state, status),
    )


def _shortened(spread: Array) -> Array:
    return jnp.where(spread > tuned.SMALL, tuned.REDUCTION * spread, 0)


def _cramped(here: Evaluation, state: State) -> State:
    """The steps start again, further from the boundary.

    A quadratic program gets larger scales, as with Mehrotra's starting point. Any other problem
    must stay near the point at which its model holds, so it gets a larger barrier parameter.
    """
    counted = replace(state, attempts={"enlargements": state.attempts.enlargements + 1})
    scale = restarts.enlarged_scales(here.system, state)
    enlarged = _repeat(_with_origin(counted, state.origin.x), least_scale=scale)
    raised = _repeat(counted, barrier=state.start.barrier / tuned.BARRIER)
    return cases(state, (here.system.kinds.quadratic, enlarged), otherwise=raised)


def _outgrown(here: Evaluation, state: State) -> State:
    """The solve starts again from the best feasible point, and measures the scales there."""
    counted = replace(state, attempts={"enlargements": state.attempts.enlargements + 1})
    return _anew(counted, state.witness.x)


def _blocked(here: Evaluation, state: State) -> State:
    """Begins a restoration. The first few stop early, and later ones go on until feasible."""
    stalls = state.attempts.stalls + 1
    astray = is_astray(here, state.iterate.x, state)
    whole = here.system.kinds.linear | (stalls >= tuned.TRIES)
    restoring = _start(
        replace(state, attempts={"stalls": stalls}),
        place=jnp.where(astray, Place.ORIGIN, Place.ITERATE),
        funnel=_narrower(state),
        restoring=True,
        target=jnp.where(whole, _whole_target(here), tuned.NEAR**2),
    )
    return cases(state, (stalls < tuned.TRIES**2, restoring), otherwise=_fail(state))


def _stalled(here: Evaluation, state: State) -> State:
    """Active-set steps are tried, since rounding may be all that hinders the barrier steps."""
    stalls, regular = state.attempts.stalls + 1, state.phase == Phase.BARRIER
    tested = _end(replace(state, attempts={"stalls": stalls}), RUNNING)
    # Where a slope is tiny but not yet lost, barrier steps converge and the test never passes.
    converged = state.progress.least_error < jnp.finfo(here.tol.dtype).eps ** tuned.NEGLIGIBLE_POWER
    plateau = regular & converged & (state.attempts.number == 0) & ~here.system.kinds.quadratic
    return cases(
        state,
        (regular & (stalls <= tuned.TRIES), tested),
        (plateau, replace(state, event=Event.PLATEAU)),
        otherwise=_fail(state),
    )


def _restored(here: Evaluation, state: State) -> State:
    return _start(state)


def _feasible(here: Evaluation, state: State) -> State:
    """The solve resumes, unless this point was sought to confirm what diverging iterates showed."""
    pending, settled = state.ray.verdict, replace(state, ray={"verdict": Event.NONE})
    return cases(
        state,
        (pending == Event.UNBOUNDED, _end(settled, Status.UNBOUNDED)),
        (pending == Event.OBSTRUCTED, _anew(settled, state.ray.far)),
        # Searches from the origin missed this feasible point, so the origin's scales were wrong.
        (state.start.final, _start(_with_origin(settled, state.iterate.x))),
        otherwise=_start(settled),
    )


def _far(here: Evaluation, state: State) -> State:
    """Seeks a feasible point near the start, since rounding hides violations far from it."""
    state = replace(state, ray={"far": state.iterate.x, "verdict": state.event})
    # Enlarged scales would hide violations too, so the first scales are measured again.
    state = replace(state, origin={"scale": guessed_scales(state.origin.x), "objective": jnp.nan})
    asked = {"push": tuned.PUSH, "barrier": 1, "cautious": state.start.cautious}
    return _start(state, place=Place.ORIGIN, restoring=True, least_scale=0, **asked)


def _saddle(here: Evaluation, state: State) -> State:
    """A perturbation leaves the saddle, and steps with corrected inertia do not return to it."""
    lower = verdict.is_below_saddle(here, state)
    escapes = jnp.where(lower, 1, state.attempts.escapes + 1)
    level = jnp.where(lower, here.values.objective, state.attempts.saddle_objective)
    counted = replace(state, attempts={"escapes": escapes, "saddle_objective": level})
    # If the steps crept up to the saddle, the first escape goes on in their direction. The
    # objective falls only cubically there, so the barrier is made small enough not to outweigh it.
    onward = (escapes == 1) & state.active_set.creeping
    escaping = _start(
        counted,
        place=Place.TESTED,
        spread=tuned.NEAR,
        onward=onward,
        push=jnp.where(onward, tuned.PUSH**2, tuned.PUSH),
        barrier=jnp.where(onward, tuned.NEAR**3, 1),
    )
    return cases(state, (escapes <= tuned.TRIES, escaping), otherwise=_fail(counted))


def _plateau(here: Evaluation, state: State) -> State:
    """A barrier pushes variables along a flat direction, so the next attempt has almost none."""
    faint = jnp.finfo(here.tol.dtype).eps ** tuned.FAINT_POWER
    return _another_attempt(here, state, push=faint, barrier=faint, spread=faint)


def _infeasible(here: Evaluation, state: State) -> State:
    """Declares infeasibility. Nonlinear constraints first get searches from other starts."""
    renewed = replace(state, attempts={"began": state.steps})
    final = _start(renewed, place=Place.NEAREST, restoring=True, final=True, funnel=tuned.FUNNEL)
    return cases(
        state,
        (state.witness.objective < jnp.inf, _fail(state)),
        (here.system.kinds.linear | state.start.final, _end(state, Status.INFEASIBLE)),
        (state.attempts.number + 1 >= tuned.SEARCHES, final),
        otherwise=_another_attempt(here, state, restoring=True),
    )


def _failed(here: Evaluation, state: State) -> State:
    """If no feasible point is known, the second attempt begins by seeking one."""
    count = state.attempts.number
    restoring = (count == 0) & (state.witness.objective == jnp.inf)
    again = _another_attempt(here, state, restoring=restoring, funnel=_narrower(state))
    return cases(state, (count + 1 < tuned.TRIES, again), otherwise=_end(state, Status.STALLED))


def _rough(here: Evaluation, state: State) -> State:
    return _end(state, Status.STALLED)


def _limit(here: Evaluation, state: State) -> State:
    return _end(state, Status.MAX_STEPS)


_RESPONSES: dict[Event, Callable[[Evaluation, State], State]] = {
    Event.NONFINITE: _nonfinite,
    Event.CRAMPED: _cramped,
    Event.OUTGROWN: _outgrown,
    Event.BLOCKED: _blocked,
    Event.STALLED: _stalled,
    Event.RESTORED: _restored,
    Event.FEASIBLE: _feasible,
    Event.DIVERGING: probes.enter_ray,
    Event.UNBOUNDED: _far,
    Event.OBSTRUCTED: _far,
    Event.SADDLE: _saddle,
    Event.PLATEAU: _plateau,
    Event.INFEASIBLE: _infeasible,
    Event.FAILED: _failed,
    Event.ROUGH: _rough,
    Event.LIMIT: _limit,
}


def _test(here: Evaluation, state: State) -> State:
    """Hands the iterate to the active-set steps, and zeroes each multiplier below its slack."""
    (x, s, y), weights, ending = state.iterate, state.scaling.weights, state.attempts.ending
    search, witness, eps = state.search, state.witness, jnp.finfo(x.dtype).eps
    infeasible = ending == Status.INFEASIBLE
    f_scale = jnp.maximum(search.noise / (tuned.ROUNDING * eps), state.barrier.mu)
    kept = (y / weights >= f_scale * s * weights) | (s == 0) | infeasible

    # A solve that gives up ends at the lowest feasible point that it has seen.
    margin = jnp.sqrt(here.tol) * (jnp.abs(witness.objective) + state.origin.objective_scale)
    as_good = (search.measures.violation <= here.tol) & ~state.start.restoring
    as_good &= search.measures.objective <= witness.objective + margin
    retreats = (ending == Status.STALLED) & (witness.objective < jnp.inf) & ~as_good

    y = jnp.where(kept & ~retreats & ~here.system.kinds.bound, y, 0)
    return replace(
        active_set.begin_at(jnp.where(retreats, witness.x, x), y, jnp.inf, state),
        phase=jnp.where(infeasible, Phase.ORIGIN, Phase.ACTIVE_SET),
        iterate={"x": jnp.where(infeasible, jnp.clip(state.origin.x, *state.scaling.interior), x)},
        search={"alpha": 0, "backtracks": -1},
        progress={"idle": 0},
        barrier={"mu": tuned.REDUCTION * state.barrier.mu, "monotone": True},
    )
