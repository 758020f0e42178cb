"""Decides, after each round of a solve with kinks, whether it is over or which round comes next.

A round solves either the problem as it was written or the smooth program. `faults.py` says whether
its solution also solves the user's problem. If a penalty holds the point on a kink that it could
leave downhill, the penalty is moved to the other piece, much as an active-set method releases a
constraint with a negative multiplier.
"""

import enum
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.arrays import first, flat, join, select
from .._core.solution import RUNNING, Multipliers, Solution, Status
from .._problem.model import Model
from .._problem.start import Start
from . import posing, refusal
from .faults import Faults, find_faults, on_floor
from .lifting import Lifting, Modes
from .posing import Changes
from .refusal import is_stuck
from .sight import Sight, is_on_a_ridge, look
from .sites import Doubt

# The solve gives up after more than this many rounds that bring no lower point.
_MOST_SETBACKS = 5
# A round that only checks a point gets this many steps, since the stopping test may need a few.
_CHECKING_STEPS = 2
# A warm start takes its scales from a solution, whose tiny entries can mislead. So a warm round
# gets only this many steps, and a cold round follows if it fails. A cold round whose penalties may
# be too weak gets this many too, and as many more for each setback.
_TRIAL_STEPS = 100


class Round(enum.IntEnum):
    NONE = 0  # No round has been run yet.
    WRITTEN = 1  # The problem is solved as it was written.
    LIFTED = 2  # The smooth program is solved.
    CHECK = 3  # The smooth program's stopping test is run with each `t` moved on to its kink.
    DONE = 4


class Request(NamedTuple):
    """What the user has asked for."""

    model: Model
    start: Start
    tol: Array
    max_steps: Array


class Course(NamedTuple):
    """The state of one lane between two rounds. It begins as zeros."""

    round: Array  # The round to run next. When `review` gets the course, that round has been run.
    # The most steps for the user's program and for the smooth one. A negative limit skips it.
    limits: tuple[Array, Array]
    modes: Modes
    start: Start  # The smooth program's next start.
    setbacks: Array  # The number of rounds that have brought no lower point.
    tried_written: Array  # Whether the problem has been solved as it was written.
    answer: Solution  # What the user would get if the solve ended now.
    lifted: Solution  # The smooth program's latest result.
    by_lifting: Array  # Whether the answer is a solution of the smooth program.
    level: Array  # The lowest objective at which the smooth program has been solved.
    loose: Array  # Marks the entries whose `t` the last round has left above their kink.


class _Decision(NamedTuple):
    """The next round, once the limits on steps and on setbacks have been applied."""

    round: Array
    status: Array  # The status to report if the solve ends here.
    setbacks: Array
    tried_written: Array


def review(
    lifting: Lifting, asked: Request, least: Array, old: Course, written: Solution, lifted: Solution
) -> Course:
    """The course after the round that `old` asked for.

    `written` and `lifted` are the two programs' results, of which only the last round's counts.
    `least` has the size that each variable is taken to have when it is near zero.
    """
    model, tol = asked.model, asked.tol
    begins, was_lifted = old.round == Round.NONE, old.round >= Round.LIFTED
    found = _last_result(old, written, lifted)
    found, (refused, leaked) = refusal.judge(
        model, old.answer, found, old.round == Round.LIFTED, tol
    )
    solved = found.status == Status.SOLVED

    # Look at the user's functions where the round has ended.
    x, y = _point_reached(asked, old, found)
    active = (lifted.multipliers.inequality[1] > 0) | lifting.rows.spread(on_floor(lifted))
    seen = look(lifting, model, x, y, old.modes.side, active, least, tol)
    improved = ~begins & _is_below(old.level, seen, tol)
    faults = find_faults(lifting, old.modes, lifted, was_lifted, seen, tol)

    # Choose the next round.
    warm = asked.start.warm
    wanted, changes = _following(lifting, old, found.status, seen, faults, improved, leaked, warm)
    decision = _within_limits(old, wanted, found, improved & ~refused, asked.max_steps)
    answer = _answer(model, old, replace(found, status=decision.status), seen, x, tol)

    # Set up the smooth program for that round.
    modes = posing.modes(lifting, old.modes, seen, changes, tol)
    modes = select(decision.round == Round.LIFTED, modes, old.modes)
    # Penalties are exact only near this point, from which a cold start would move far away.
    stalled = (old.round == Round.WRITTEN) & (found.status == Status.STALLED)
    stays = leaked | (stalled & jnp.any(seen.concave))
    warm = jnp.where(begins, warm, (solved & ~faults.untrue) | stays)
    on_trial = jnp.any(modes.penalty > 0) & (answer.residuals.feasibility <= tol)
    x = jnp.where(warm | begins, x, model.project(posing.without_dust(x, least)))
    own = Start(model.program.variables.split(x), list(model.program.rows.split(y)), warm)
    checks = decision.round == Round.CHECK
    kept = checks & ~faults.loose
    # A round that a check follows leaves the level to that check, whatever the check finds.
    new_level = improved & (solved | (old.round == Round.CHECK)) & was_lifted & ~checks
    new = Course(
        round=decision.round,
        limits=_step_limits(decision, warm, on_trial, asked.max_steps - found.steps),
        modes=modes,
        start=_restart(lifting, old, lifted, seen, modes, own, kept, refused, tol),
        setbacks=decision.setbacks,
        tried_written=decision.tried_written,
        answer=answer,
        lifted=lifted,
        by_lifting=was_lifted & answer.success,
        level=jnp.where(new_level, seen.objective, jnp.where(begins, jnp.inf, old.level)),
        loose=faults.loose,
    )
    return select(old.round == Round.DONE, old, new)


def needs_review(_: Lifting, asked: Request, written: Solution) -> Array:
    """Whether a kink may have stopped this solve of the problem as written, or misled it."""
    stuck = is_stuck(written.status)
    found, dtype = written.multipliers, asked.model.dtype
    x, y = flat(written.x, dtype), flat((found.inequality, found.equality), dtype)
    free = flat(found.lower, dtype) + flat(found.upper, dtype) == 0
    return stuck | (written.success & is_on_a_ridge(asked.model, x, y, free, asked.tol))


def own_part(lifted: Solution) -> Solution:
    """A solution of the smooth program, without what the lifting has added."""
    found = lifted.multipliers
    multipliers = Multipliers(found.inequality[0], found.equality, found.lower[0], found.upper[0])
    return replace(lifted, x=lifted.x[0], multipliers=multipliers)


def with_own_part(lifted: Solution, own: Solution) -> Solution:
    """Puts `own` in place of the user's part of `lifted`, and keeps what the lifting added."""
    given, more = own.multipliers, lifted.multipliers
    lower, upper = (given.lower, *more.lower[1:]), (given.upper, *more.upper[1:])
    multipliers = Multipliers((given.inequality, more.inequality[1]), given.equality, lower, upper)
    return replace(own, x=(own.x, *lifted.x[1:]), multipliers=multipliers)


def _last_result(old: Course, written: Solution, lifted: Solution) -> Solution:
    """The user's part of the last round's result, with the steps of all the rounds so far."""
    found = select(old.round >= Round.LIFTED, own_part(lifted), written)
    begins = old.round == Round.NONE
    steps = old.answer.steps + jnp.where(begins, 0, found.steps)
    return replace(found, status=jnp.where(begins, RUNNING, found.status), steps=steps)


def _point_reached(asked: Request, old: Course, found: Solution) -> tuple[Array, Array]:
    """The user's variables and multipliers after the last round, or the start before the first."""
    model, begins = asked.model, old.round == Round.NONE
    x0, y0 = asked.start.packed(model)
    x = jnp.where(begins, model.project(x0), flat(found.x, model.dtype))
    y = flat((found.multipliers.inequality, found.multipliers.equality), model.dtype)
    # If the smooth program was unbounded, or a check has failed, the last point may be anywhere. So
    # the round's start is used again.
    ran_away = (old.round == Round.LIFTED) & (found.status == Status.UNBOUNDED)
    ran_away |= (old.round == Round.CHECK) & ~found.success
    x = jnp.where(ran_away, join(old.start.x[: len(asked.start.x)], model.dtype), x)
    return x, jnp.where(begins, y0, y)


def _is_below(level: Array, seen: Sight, tol: Array) -> Array:
    """Whether the point is nearly feasible, with an objective clearly below `level`."""
    margin = tol * (jnp.abs(seen.objective) + seen.objective_change)
    return (seen.violation <= jnp.sqrt(tol)) & (seen.objective < level - margin)


def _within_limits(
    old: Course, wanted: Array, found: Solution, improved: Array, max_steps: Array
) -> _Decision:
    """Allows the `wanted` round, unless the steps have run out or there were too many setbacks."""
    has_run, final = old.round != Round.NONE, wanted == Round.DONE
    setbacks = old.setbacks + (~improved & has_run & (wanted != Round.CHECK))
    tried_written = old.tried_written | (old.round == Round.WRITTEN)
    # Before the solve gives up, the problem is tried once as it was written.
    last_resort = jnp.where(tried_written, Round.DONE, Round.WRITTEN)
    following = jnp.where(~final & (setbacks > _MOST_SETBACKS), last_resort, wanted)
    exhausted = ~final & has_run & (found.steps >= max_steps) & (following != Round.CHECK)
    following = jnp.where(exhausted, Round.DONE, following).astype(jnp.int32)
    status = first((exhausted, Status.MAX_STEPS), (final, found.status), otherwise=Status.STALLED)
    return _Decision(following, status, setbacks, tried_written)


def _step_limits(
    decision: _Decision, warm: Array, on_trial: Array, steps_left: Array
) -> tuple[Array, Array]:
    """The most steps for the user's program and for the smooth one, or -1 to skip either."""
    following, checks = decision.round, decision.round == Round.CHECK
    most = first(
        (checks, _CHECKING_STEPS),
        (warm, _TRIAL_STEPS),
        (on_trial, _TRIAL_STEPS * (1 + decision.setbacks)),
        (True, steps_left),
    )
    lifted = jnp.where((following == Round.LIFTED) | checks, jnp.minimum(steps_left, most), -1)
    return jnp.where(following == Round.WRITTEN, steps_left, -1), lifted


def _following(
    lifting: Lifting,
    old: Course,
    status: Array,
    seen: Sight,
    faults: Faults,
    improved: Array,
    leaked: Array,
    warm: ArrayLike,
) -> tuple[Array, Changes]:
    """The round that should come next if the limits allow, and what it must do differently."""
    rows, last, on = lifting.rows, old.round, old.modes.side != 0
    solved, on_a_kink = status == Status.SOLVED, rows.any(seen.ties) & seen.near
    stuck = is_stuck(status)
    runaway = (status == Status.UNBOUNDED) & (last == Round.LIFTED)
    # If penalties already hold every `t` to a piece, and all kinks enter linearly, then a smooth
    # program that is unbounded shows that the user's problem is too.
    held = jnp.all(rows.any(old.modes.penalty > 0) | ~on) & (not lifting.is_doubtful)
    unchecked = solved & (last == Round.LIFTED) & jnp.any(faults.loose)
    refuted = (~solved | jnp.any(faults.loose)) & (last == Round.CHECK)
    unfinished = ((stuck & old.start.warm) | (status == Status.MAX_STEPS)) & (last == Round.LIFTED)
    # If the last move of the penalties brought no improvement, the point is a minimum of both
    # pieces.
    can_descend = improved & (jnp.any(faults.switch) | jnp.any(faults.ridge))

    # The kinks near the point are the likeliest to have stopped the solve. If none is near, every
    # kink inside a curved function is suspected.
    curved = lifting.for_entries([site.doubt == Doubt.CURVED for site in lifting.sites])
    suspects = jnp.where(jnp.any(seen.near & ~on), seen.near, curved) & ~on

    surely_kinked = jnp.any(seen.convex) & (not lifting.is_doubtful)
    surely_kinked |= warm & jnp.any(on_a_kink & (seen.price > 0))
    following = first(
        (last == Round.NONE, jnp.where(surely_kinked, Round.LIFTED, Round.WRITTEN)),
        (unchecked & ~faults.untrue, Round.CHECK),
        (solved & (faults.untrue | faults.adrift | can_descend), Round.LIFTED),
        (refuted | unfinished | leaked | (runaway & ~held), Round.LIFTED),
        (stuck & (last == Round.WRITTEN) & ~jnp.any(on), Round.LIFTED),
        (stuck & (jnp.any(suspects) | faults.blind), Round.LIFTED),
        (stuck & (last == Round.LIFTED) & ~old.tried_written, Round.WRITTEN),
        otherwise=Round.DONE,
    )
    lift = (stuck & suspects) | (solved & faults.ridge) | ((last == Round.NONE) & on_a_kink)
    loose = old.loose | (solved & faults.loose)
    doubted = loose & ~(seen.convex & jnp.any(loose & ~seen.convex))
    strengthen = runaway | (leaked & on) | (refuted & doubted)
    return following, Changes(lift, strengthen, faults.switch & solved)


def _answer(
    model: Model, old: Course, found: Solution, seen: Sight, x: Array, tol: Array
) -> Solution:
    """The result to give the user: the latest point or, after a failure, an earlier better one."""
    was_lifted, layout = old.round >= Round.LIFTED, model.program.variables
    x = jnp.where(was_lifted & found.success, seen.snapped, x)
    # The smooth program may be feasible where the user's is not.
    feasibility = found.residuals.feasibility
    hidden = was_lifted & ~found.success & ~(seen.violation <= feasibility)
    feasibility = jnp.where(hidden, seen.violation, feasibility)
    new = replace(
        found,
        x=layout.tree(layout.split(x)),
        objective=jnp.where(was_lifted, model.kept_inside().objective(x), found.objective),
        residuals=replace(found.residuals, feasibility=feasibility),
    )
    best, was_feasible = old.answer, old.answer.residuals.feasibility <= tol
    lower = (best.objective < new.objective) | ~jnp.isfinite(new.objective)
    better = jnp.where(was_feasible, lower | ~(feasibility <= tol), False)
    exhausted = new.status == Status.MAX_STEPS
    failed = is_stuck(new.status) | exhausted | (new.status == Status.INFEASIBLE)
    status = jnp.where(exhausted, new.status, Status.STALLED).astype(jnp.int32)
    earlier = replace(best, status=status, steps=new.steps)
    new = select(failed & better, earlier, new)
    unknown = jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), new.residuals)
    return replace(new, residuals=select(old.round == Round.NONE, unknown, new.residuals))


def _restart(
    lifting: Lifting,
    old: Course,
    lifted: Solution,
    seen: Sight,
    modes: Modes,
    own: Start,
    kept: Array,
    refused: Array,
    tol: Array,
) -> Start:
    """The smooth program's start, from the user's part `own`. `kept` entries keep their `t`."""
    moved = lifting.rows.any((modes.penalty > 0) != (old.modes.penalty > 0))
    stale = (old.round < Round.LIFTED) | (old.modes.side != modes.side) | moved | refused
    shares = lifted.multipliers.inequality[1] - old.modes.penalty
    rows = posing.multipliers(lifting, modes, seen, shares, stale, tol)
    t = posing.values(lifting, modes, seen, own.warm, jnp.concatenate(lifted.x[1:]), kept, tol)
    count = len(lifting.written.layout("inequality").shapes)
    multipliers = [*own.multipliers[:count], rows, *own.multipliers[count:]]
    return Start([*own.x, *lifting.split(t)], multipliers, own.warm)
