"""Responds to what interrupts the steps: by a restoration, a new start, or the end.

- A violation that will not fall is minimised alone, and the solve resumes from there (Wächter and
  Biegler 2006, section 3.3). If that ends at a positive minimum, the problem is locally infeasible.
  With nonlinear constraints, that is believed only after attempts from other starts.
- A saddle is left by a perturbation, which steps with corrected inertia do not undo.
- A barrier pushes variables out along any flat direction, and may strand them on a plateau. The
  next attempt then has all but no barrier, and no push off the bounds.
- After iterates diverge downhill, where rounding hides violations, the problem is unbounded if a
  restoration from the start finds a feasible point. If something lay ahead of them, the solve then
  begins again where they had come to, with the scales of that place.

The choice among these is model-derived.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arrays import finite_or, first
from ..._core.solution import RUNNING, Status
from ..._kkt.system import System
from ..._problem.scales import near_bounds
from . import constants as tuned
from .state import ActiveSet, Event, History, Phase, State, is_lower, pushed, update


class _Decision(NamedTuple):
    history: History
    shift: Array  # whether a start is moved because a function is not finite there
    anew: Array  # whether another attempt begins
    plateau: Array  # and whether that is because the last may have ended on one
    moved: (
        Array  # whether it begins again from where it has come to, as if that were the user's start
    )
    tested: Array  # whether the stopping test sees the iterate next, in place of a new start


def respond(system: System, tol: Array, state: State) -> State:
    decision, lanes = _decide(system, tol, state), state.event != Event.NONE
    start, push, barrier = _next_start(system, decision, state)
    cramped = _is(state, Event.CRAMPED)
    history = decision.history._replace(
        push=jnp.where(cramped, state.history.push, push),
        barrier=barrier,
        enlarged_scale=jnp.where(cramped, _enlarged(system, state), state.history.enlarged_scale),
        # With no first objective, it is a first start.
        objective=jnp.where(cramped | decision.moved, jnp.nan, state.history.objective),
        enlargements=state.history.enlargements + cramped,
    )
    x, y = state.iterate.x, _significant(state, history.ending)
    # A solve that gives up at an infeasible point ends at a feasible one, if it has seen any.
    retreats = (history.ending == Status.STALLED) & history.satisfied
    retreats &= (state.search.violation > tol) | (state.phase == Phase.RESTORATION)
    tested = jnp.where(retreats, history.witness, x), jnp.where(retreats | system.kinds.bound, 0, y)
    state = update(
        lanes & ~decision.tested,
        state,
        phase=Phase.START,
        iterate=state.iterate._replace(x=jnp.where(cramped, x, start), y=0),
        search=state.search._replace(alpha=0),
    )
    state = update(
        lanes & decision.tested,
        state,
        phase=Phase.ACTIVE_SET,
        active_set=ActiveSet.at(*tested),
        search=state.search._replace(alpha=0, backtracks=-1),
        run=state.run._replace(idle=0),
        mu=tuned.REDUCTION * state.mu,
    )
    state = update(
        lanes & (history.ending == Status.INFEASIBLE),
        state,
        phase=Phase.ORIGIN,
        iterate=state.iterate._replace(x=jnp.clip(history.origin, *state.run.interior)),
    )
    return update(lanes, state, event=Event.NONE, history=history)


def _is(state: State, event: Event, *others: Event) -> Array:
    return sum((state.event == other for other in others), state.event == event)


def _decide(system: System, tol: Array, state: State) -> _Decision:
    old, linear, objective = state.history, system.kinds.linear, state.search.objective
    stalled, blocked = _is(state, Event.STALLED), _is(state, Event.BLOCKED)
    saddle, diverged = _is(state, Event.SADDLE), _is(state, Event.DIVERGED, Event.OBSTRUCTED)
    confirmed = _is(state, Event.FEASIBLE) & old.diverged
    moved = confirmed & (old.pending == Event.OBSTRUCTED)
    stalls, lower = old.stalls + (stalled | blocked), is_lower(objective, tol, old)
    escapes = jnp.where(saddle, jnp.where(lower, 1, old.escapes + 1), old.escapes)
    shift = _is(state, Event.NONFINITE) & (old.shifts < tuned.NONFINITE_SHIFTS)

    failed = _is(state, Event.FAILED, Event.LEVELLED, Event.INFEASIBLE, Event.PLATEAU)
    failed |= escapes > tuned.ESCAPES
    failed |= stalled & ((state.phase == Phase.RESTORATION) | (stalls >= tuned.STALLS))
    failed |= blocked & (stalls >= tuned.RESTORATIONS)
    proved = _is(state, Event.INFEASIBLE) & ~old.satisfied
    # A minimum of the violation says little if another search came far nearer to feasibility.
    nearer = jnp.minimum(tuned.AGREEMENT * state.search.violation, tuned.AGREEMENT**2 / 2)
    believed = proved & (linear | (old.least > nearer))
    hopeless = old.attempts + 1 >= jnp.where(proved, tuned.SEARCHES, tuned.ATTEMPTS)
    hopeless |= proved & linear
    ending = first(
        (_is(state, Event.LIMIT), Status.MAX_STEPS),
        (_is(state, Event.NONFINITE) & ~shift, Status.NONFINITE),
        (confirmed & ~moved, Status.UNBOUNDED),
        (failed & hopeless, jnp.where(believed, Status.INFEASIBLE, Status.STALLED)),
    )
    anew = failed & ~hopeless
    plateau = anew & _is_plateau(system, state)
    # The start's scales may be so long that they hide a violation which the stopping test has seen.
    misjudged = anew & linear & old.satisfied & (old.attempts == 0)
    misjudged &= state.best.residuals.feasibility > tol
    seeks_feasibility = anew & ~plateau & ~old.satisfied & ((old.attempts == 0) | proved)
    narrower = jnp.maximum(tuned.NARROWING * old.funnel, tuned.SMALL)
    history = old._replace(
        origin=jnp.where(moved, old.far, jnp.where(misjudged, state.best.x, old.origin)),
        restoring=seeks_feasibility | (blocked & ~anew) | diverged | (shift & old.restoring),
        target=jnp.where(
            anew | diverged | linear | (stalls > tuned.PARTIAL_RESTORATIONS), 0, tuned.RESTORED**2
        ),
        satisfied=(old.satisfied & ~misjudged) | (_is(state, Event.FEASIBLE) & ~linear) | moved,
        witness=jnp.where(old.satisfied, old.witness, state.iterate.x),
        funnel=jnp.where(
            _is(state, Event.BLOCKED, Event.FAILED, Event.LEVELLED), narrower, old.funnel
        ),
        monotone=old.monotone | ~(diverged | moved | _is(state, Event.NONFINITE, Event.CRAMPED)),
        diverged=diverged | (old.diverged & ~anew & ~moved),
        pending=jnp.where(diverged, state.event, old.pending),
        far=jnp.where(diverged, state.iterate.x, old.far),
        saddle=jnp.where(saddle & lower, objective, old.saddle),
        escapes=jnp.where(anew, 0, escapes),
        shifts=old.shifts + shift,
        stalls=jnp.where(anew, 0, stalls),
        attempts=old.attempts + anew,
        began=jnp.where(anew | moved, state.steps, old.began),
        ending=ending,
    )
    return _Decision(
        history, shift, anew, plateau, moved | misjudged, (ending != RUNNING) | (stalled & ~failed)
    )


def _next_start(system: System, decision: _Decision, state: State) -> tuple[Array, ...]:
    """The point, the most that it is to be pushed off the bounds, and the share of `mu`."""
    (new, shift, anew, plateau, moved, _), old, x = decision, state.history, state.iterate.x
    saddle = _is(state, Event.SADDLE)
    afresh = anew | moved | _is(state, Event.DIVERGED, Event.OBSTRUCTED)
    # Far from the start, rounding hides violations.
    astray = system.reduce("max", jnp.abs(x - old.origin) / old.first_scale)[0] > tuned.ASTRAY
    back = afresh | (_is(state, Event.BLOCKED) & astray) | (shift & jnp.isnan(old.objective))
    base = jnp.where(back, new.origin, jnp.where(saddle, state.active_set.x, x))
    scale = jnp.where((afresh | astray) & (old.first_scale > 0), old.first_scale, state.run.scale)
    # Where starts near `x0` have failed, the next ones range over the box.
    lower, upper = near_bounds(base, system.lower, system.upper)
    box = jnp.minimum(tuned.BOX_SHARE * finite_or(upper - lower, 0), tuned.BOX_LIMIT * scale)
    scale = jnp.where(anew & (old.attempts > 0), jnp.maximum(scale, box), scale)
    scale = jnp.where(moved, jnp.maximum(scale, jnp.abs(base)), scale)

    # Off a saddle that the steps crept up to, the first try goes on in their direction. The
    # objective falls only as a cube there, which the usual barrier would outweigh.
    onward = state.search.direction.x / state.run.scale
    farthest = system.reduce("max", jnp.abs(onward))[0]
    beyond = saddle & (new.escapes == 1) & state.active_set.creeping & (farthest > 0)
    count = old.shifts + old.attempts + new.escapes + new.stalls
    noise = jnp.where(beyond, onward / farthest, _irregular(x, count))

    shrink = jnp.where(shift, tuned.SMALL ** (old.shifts // 2).astype(x.dtype), 1)
    spread = (
        jnp.where(anew, 1 + tuned.PERTURBATION_GROWTH * old.attempts, saddle).astype(x.dtype)
        * tuned.PERTURBATION
    )
    spread = jnp.where(shift, tuned.NONFINITE_SHIFT * shrink, spread)
    push = jnp.where(
        afresh | shift | (saddle & ~beyond), tuned.PUSH[0] * shrink, tuned.RESUMED_PUSH
    )
    barrier = jnp.where(beyond, tuned.PERTURBATION**3, jnp.where(afresh | saddle, 1, old.barrier))
    faint = jnp.finfo(x.dtype).eps ** tuned.FAINT_BARRIER_POWER
    spread, push, barrier = (jnp.where(plateau, faint, share) for share in (spread, push, barrier))
    return pushed(system, base + spread * noise * scale, push, scale), push, barrier


def _is_plateau(system: System, state: State) -> Array:
    """Where a slope is tiny but not yet lost, barrier steps converge and the test never passes."""
    converged = state.run.error < jnp.finfo(state.mu.dtype).eps ** tuned.NEGLIGIBLE_POWER
    stalled = _is(state, Event.STALLED) & (state.phase == Phase.BARRIER)
    stalled &= converged & (state.history.attempts == 0) & ~system.kinds.quadratic
    return stalled | _is(state, Event.PLATEAU)


def _enlarged(system: System, state: State) -> Array:
    """Scales with room for the step that did not fit."""
    scale, search = state.run.scale, state.search
    factor = jnp.minimum(
        jnp.minimum(search.alpha, search.dual_alpha) ** -0.5, tuned.MOST_ENLARGEMENT
    )
    needed = jnp.maximum(jnp.abs(search.direction.x), factor * scale)
    # At the last, the variables are taken to be of one size after all, as in Mehrotra's start.
    total, count = system.reduce("sum sum", scale, jnp.ones_like(scale))
    last = state.history.enlargements + 1 == tuned.ENLARGEMENTS
    return jnp.clip(
        jnp.where(last, total / count, needed), scale, tuned.MOST_ENLARGEMENT**2 * scale
    )


def _significant(state: State, ending: Array) -> Array:
    """The multipliers, less those that are smaller than their slacks. A certificate keeps all."""
    (_, s, y), weights = state.iterate, state.run.weights
    f_scale = jnp.maximum(state.search.noise / (tuned.ROUNDING * jnp.finfo(y.dtype).eps), state.mu)
    return jnp.where(
        (y / weights >= f_scale * s * weights) | (s == 0) | (ending == Status.INFEASIBLE), y, 0
    )


def _irregular(like: Array, count: Array) -> Array:
    """Numbers between 0.5 and 1 in size, with no pattern that a problem's symmetry could cancel.

    Each odd count gives the opposite of the last.
    """
    index = 1 + jax.lax.broadcasted_iota(like.dtype, like.shape, 0)
    turns = (index * 0.6180340 % 1 * 97 + (count // 2).astype(like.dtype) * index * 0.7548777) % 1
    return jnp.where(turns < 0.5, turns - 1, turns) * (1 - 2 * (count % 2)).astype(like.dtype)
