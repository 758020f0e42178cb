"""Decides, after each round of a solve with kinks, whether it is over or which round comes next.

A round solves the problem as it was written, or the smooth program. A solution of the smooth
program is the user's if each `t` equals its kink, and no penalty holds the point on a kink that it
could leave downhill. If one does, the penalty moves to the other piece, as an active-set method
would release a constraint with a negative multiplier.
"""

import enum
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.arrays import first, join, select
from .._core.solution import Multipliers, Solution, Status
from .._problem.model import Model
from .._problem.start import Start
from . import posing
from .lifting import Lifting, Modes
from .posing import Changes
from .sight import Rows, Sight, is_on_a_ridge, look, probe_length
from .sites import Doubt

_SETBACKS = 5  # After so many rounds that bring no lower point, the solve gives up.
_CHECKING_STEPS = 2  # The stopping test may need a step or two to confirm a point.
_COARSE = 100  # A norm's floor is lowered if it is so many times what the answer calls for.


class Round(enum.IntEnum):
    NONE = 0  # No round has been run yet.
    WRITTEN = 1  # The problem is solved as it was written.
    LIFTED = 2  # The smooth program is solved.
    CHECK = 3  # The smooth program's stopping test sees the point with each `t` on its kink.
    DONE = 4


class Request(NamedTuple):
    """What the user has asked for."""

    model: Model
    start: Start
    tol: Array
    max_steps: Array


class Course(NamedTuple):
    """One lane's way through the rounds. It begins as zeros."""

    round: Array  # This round is to be run next.
    limits: tuple[Array, Array]  # These limit the two programs' steps. A negative one skips it.
    modes: Modes
    start: Start  # This is the smooth program's.
    setbacks: Array
    tried_written: Array
    answer: Solution  # This is the user's, so far.
    lifted: Solution  # This is the smooth program's latest.
    by_lifting: Array  # Whether the answer is a solution of the smooth program.
    level: Array  # This is the lowest objective at which the smooth program has been solved.


class _Faults(NamedTuple):
    """What keeps a round's solution from being the user's."""

    untrue: Array  # The smooth program differs from the user's at this point.
    loose: Array  # These entries' `t` may lie above their kink.
    adrift: Array  # A penalty lies on a piece that is no longer among the largest.
    switch: Array  # The objective would fall along these rows' pieces.
    ridge: Array  # These entries are not lifted, and the point lies on their concave kink.


def review(
    lifting: Lifting, asked: Request, least: Array, old: Course, written: Solution, lifted: Solution
) -> Course:
    """`written` and `lifted` are the two programs' results. Only that of the last round counts.

    `least` has the sizes of the variables that are near zero.
    """
    (model, start, tol, max_steps), dtype = asked, asked.model.dtype
    begins, was_lifted = old.round == Round.NONE, old.round >= Round.LIFTED
    found = select(was_lifted, own_part(lifted), written)
    status = jnp.where(begins, -1, found.status)
    (x0, y0), count = start.packed(model), len(start.x)
    x = jnp.where(begins, model.project(x0), _vector(found.x, dtype))
    # A relaxation that has run away says nothing of where to go on.
    x = jnp.where(was_lifted & (status == Status.UNBOUNDED), join(old.start.x[:count], dtype), x)
    y = _vector((found.multipliers.inequality, found.multipliers.equality), dtype)
    y = jnp.where(begins, y0, y)
    active = (lifted.multipliers.inequality[1] > 0) | Rows(lifting.owner).spread(_on_floor(lifted))
    seen = look(lifting, model, x, y, old.modes.side, active, least, tol)

    solved, steps = status == Status.SOLVED, old.answer.steps + jnp.where(begins, 0, found.steps)
    margin = tol * (jnp.abs(seen.objective) + seen.objective_change)
    level = jnp.where(begins, jnp.inf, old.level)
    improved = ~begins & (seen.violation <= jnp.sqrt(tol)) & (seen.objective < level - margin)
    faults = _faults(lifting, old, lifted, seen, tol)
    following, changes = _following(lifting, old, status, seen, faults, improved, start.warm)
    final = following == Round.DONE

    setbacks = old.setbacks + (~improved & ~begins & (following != Round.CHECK))
    tried = old.tried_written | (old.round == Round.WRITTEN)
    gives_up = ~final & (setbacks > _SETBACKS)
    following = jnp.where(gives_up, jnp.where(tried, Round.DONE, Round.WRITTEN), following)
    exhausted = ~final & ~begins & (steps >= max_steps) & (following != Round.CHECK)
    following = jnp.where(exhausted, Round.DONE, following).astype(jnp.int32)

    status = first((exhausted, Status.MAX_STEPS), (final, status), otherwise=Status.STALLED)
    answer = _answer(model, old, replace(found, status=status, steps=steps), seen, x, tol)
    modes = posing.modes(lifting, old.modes, seen, changes, tol)
    modes = select(following == Round.LIFTED, modes, old.modes)
    warm = jnp.where(begins, start.warm, solved & ~faults.untrue)
    own = Start(model.program.variables.split(x), list(model.program.rows.split(y)), warm)
    kept = (following == Round.CHECK) & ~faults.loose
    left = max_steps - steps
    left = jnp.where(following == Round.CHECK, jnp.minimum(left, _CHECKING_STEPS), left)
    is_lifted = (following == Round.LIFTED) | (following == Round.CHECK)
    settled = solved & was_lifted & (following != Round.CHECK)
    new = Course(
        round=following,
        limits=(jnp.where(following == Round.WRITTEN, left, -1), jnp.where(is_lifted, left, -1)),
        modes=modes,
        start=_restart(lifting, old, lifted, seen, modes, own, kept),
        setbacks=setbacks,
        tried_written=tried,
        answer=answer,
        lifted=lifted,
        by_lifting=was_lifted & answer.success,
        level=jnp.where(improved & settled, seen.objective, level),
    )
    return select(old.round == Round.DONE, old, new)


def needs_review(_: Lifting, asked: Request, written: Solution) -> Array:
    """Whether kinks may have had a part in this result of the problem as it was written."""
    stuck = (written.status == Status.STALLED) | (written.status == Status.NONFINITE)
    found, dtype = written.multipliers, asked.model.dtype
    x, y = _vector(written.x, dtype), _vector((found.inequality, found.equality), dtype)
    free = _vector(found.lower, dtype) + _vector(found.upper, dtype) == 0
    return stuck | (written.success & is_on_a_ridge(asked.model, x, y, free, asked.tol))


def own_part(lifted: Solution) -> Solution:
    """A solution of the smooth program, without what the lifting has added."""
    found = lifted.multipliers
    multipliers = Multipliers(found.inequality[0], found.equality, found.lower[0], found.upper[0])
    return replace(lifted, x=lifted.x[0], multipliers=multipliers)


def with_own_part(lifted: Solution, own: Solution) -> Solution:
    """`own`, with what the lifting has added to `lifted`."""
    given, more = own.multipliers, lifted.multipliers
    lower, upper = (given.lower, *more.lower[1:]), (given.upper, *more.upper[1:])
    multipliers = Multipliers((given.inequality, more.inequality[1]), given.equality, lower, upper)
    return replace(own, x=(own.x, *lifted.x[1:]), multipliers=multipliers)


def _vector(tree: object, dtype: jnp.dtype) -> Array:
    return join(jax.tree.leaves(tree), dtype)


def _on_floor(lifted: Solution) -> Array:
    return jnp.concatenate(lifted.multipliers.lower[1:]) > 0


def _faults(lifting: Lifting, old: Course, lifted: Solution, seen: Sight, tol: Array) -> _Faults:
    rows, y, penalty = Rows(lifting.owner), lifted.multipliers.inequality[1], old.modes.penalty
    on = (old.modes.side != 0) & (old.round >= Round.LIFTED)
    # By complementarity, a positive multiplier shows that `t` lies on that piece, or on its floor.
    on_floor = _on_floor(lifted)
    miss = jnp.abs(jnp.concatenate(lifted.x[1:]) - seen.value)
    held, touching = penalty > 0, seen.leads | seen.ties | (y > 0)
    coarse = lifting.split(on_floor)[1] & (
        old.modes.floor > _COARSE * posing.floors(lifting, seen, tol)
    )
    differs = jnp.any(on & ~seen.agrees) | (seen.violation > jnp.sqrt(tol)) | jnp.any(coarse)

    # On a kink, a piece with a negative share of the price could be left downhill.
    negligible = jnp.sqrt(tol) * (jnp.abs(seen.objective) + seen.objective_change) / seen.change
    pressed = rows.sum(jnp.where(held, y - penalty, 0)) < -tol * rows.sum(penalty)
    rival = rows.largest(jnp.where(touching & ~held, y, -1)) & touching & ~held
    return _Faults(
        untrue=differs & (old.round >= Round.LIFTED),
        loose=on & ~rows.any(y > 0) & ~on_floor & (miss > probe_length(tol) * seen.change),
        adrift=jnp.any(held & ~touching & rows.spread(on)),
        switch=rival & rows.spread(on & pressed),
        ridge=~on & rows.any(seen.ties) & seen.near & (seen.price < -negligible),
    )


def _following(
    lifting: Lifting,
    old: Course,
    status: Array,
    seen: Sight,
    faults: _Faults,
    improved: Array,
    warm: ArrayLike,
) -> tuple[Array, Changes]:
    """The next round, if the steps and the patience allow one, and what it must do differently."""
    rows, last, on = Rows(lifting.owner), old.round, old.modes.side != 0
    solved, on_a_kink = status == Status.SOLVED, rows.any(seen.ties) & seen.near
    stuck = (status == Status.STALLED) | (status == Status.NONFINITE)
    runaway = (status == Status.UNBOUNDED) & (last == Round.LIFTED)
    # With every `t` held to a piece, a linear function of them has no way down but the user's.
    held = jnp.all(rows.any(old.modes.penalty > 0) | ~on) & (not lifting.is_doubtful)
    unchecked = solved & (last == Round.LIFTED) & jnp.any(faults.loose)
    refuted = (~solved | jnp.any(faults.loose)) & (last == Round.CHECK)
    # If a move of the penalties has brought nothing, the point is a minimum of both pieces.
    can_descend = improved & (jnp.any(faults.switch) | jnp.any(faults.ridge))

    # The kinks near the point are the likeliest to have stopped it. Failing those, any may have.
    curved = lifting.for_entries([site.doubt == Doubt.CURVED for site in lifting.sites])
    suspects = jnp.where(jnp.any(seen.near & ~on), seen.near, curved) & ~on

    surely_kinked = jnp.any(seen.convex) & (not lifting.is_doubtful)
    surely_kinked |= warm & jnp.any(on_a_kink & (seen.price > 0))
    following = first(
        (last == Round.NONE, jnp.where(surely_kinked, Round.LIFTED, Round.WRITTEN)),
        (unchecked & ~faults.untrue, Round.CHECK),
        (solved & (faults.untrue | faults.adrift | can_descend), Round.LIFTED),
        (refuted | (runaway & ~held), Round.LIFTED),
        (stuck & (last == Round.WRITTEN) & ~jnp.any(on), Round.LIFTED),
        (stuck & jnp.any(suspects), Round.LIFTED),
        (stuck & (last == Round.LIFTED) & ~old.tried_written, Round.WRITTEN),
        otherwise=Round.DONE,
    )
    lift = (stuck & suspects) | (solved & faults.ridge) | ((last == Round.NONE) & on_a_kink)
    doubted = faults.loose & ~(seen.convex & jnp.any(faults.loose & ~seen.convex))
    return following, Changes(lift, runaway | (refuted & doubted), faults.switch & solved)


def _answer(
    model: Model, old: Course, found: Solution, seen: Sight, x: Array, tol: Array
) -> Solution:
    """The latest point. Only a solve that has failed returns an earlier one, if that was better."""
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
    failed = (new.status == Status.STALLED) | (new.status == Status.NONFINITE)
    failed |= (new.status == Status.INFEASIBLE) & was_feasible
    earlier = replace(best, status=jnp.int32(Status.STALLED), steps=new.steps)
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
) -> Start:
    """The smooth program's start, from the user's part of it. The `kept` entries keep their `t`."""
    moved = Rows(lifting.owner).any((modes.penalty > 0) != (old.modes.penalty > 0))
    stale = (old.round < Round.LIFTED) | (old.modes.side != modes.side) | moved
    shares = lifted.multipliers.inequality[1] - old.modes.penalty
    rows = posing.multipliers(lifting, modes, seen, shares, stale)
    t = jnp.where(
        kept, jnp.concatenate(lifted.x[1:]), posing.values(lifting, modes, seen, own.warm)
    )
    count = len(lifting.written.layout("inequality").shapes)
    multipliers = [*own.multipliers[:count], rows, *own.multipliers[count:]]
    return Start([*own.x, *lifting.split(t)], multipliers, own.warm)
