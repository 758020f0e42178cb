"""Decides, after each round of a solve with kinks, whether it is over or which round comes next.

A round solves one of the programs of `forms.py`. `faults.py` says whether its solution also solves
the user's problem. `refusal.py` and `saddles.py` may put a lower point in its place, and
`choice.py` names the round that follows.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import flat, join, select
from .._core.solution import RUNNING, Solution, Status
from .._problem.model import Model
from .._problem.scales import FirstScales
from .._problem.start import Start
from . import choice, forms, posing, refusal, saddles, softening
from .faults import Faults, find_faults, on_floor
from .forms import Form
from .lifting import Lifting, Modes
from .posing import Changes
from .refusal import is_stuck
from .sight import Sight, look, touches_a_kink
from .state import Course, Request, Round


def review(
    lifting: Lifting, asked: Request, scales: FirstScales, old: Course, *results: Solution
) -> Course:
    """The course after the round that `old` asked for.

    There is a result for each possible `Form`, of which only the last round's counts. `scales` are
    those of the user's start.
    """
    model, tol, least, lifted = asked.model, asked.tol, scales.variables, results[Form.LIFTED]
    begins, was_lifted = old.round == Round.NONE, old.round >= Round.LIFTED
    found = _last_result(lifting, old, results, tol)
    found, (refused, leaked) = refusal.judge(model, old, found, tol)
    solved = found.status == Status.SOLVED

    # Look at the user's functions where the round has ended.
    x, y = _point_reached(asked, old, found)
    active = (lifted.multipliers.inequality[1] > 0) | lifting.rows.spread(on_floor(lifted))
    seen = look(lifting, model, x, y, old, active, least, tol)
    improved = ~begins & (old.round != Round.SOFTENED) & choice.is_below(old.level, seen, tol)
    faults = find_faults(lifting, old.modes, lifted, was_lifted, seen, tol)

    # Choose the next round.
    warm = asked.start.warm
    wanted, changes = choice.following(lifting, old, found.status, seen, faults, leaked, warm, tol)
    # Only penalties, or kinks inside curved functions, can hide a way downhill from the solver.
    dead = lifting.is_doubtful & saddles.may_be_dead(x, seen.on_a_kink, tol)
    doubted = jnp.any(old.modes.penalty > 0) | dead
    escape = saddles.escape(model, x, doubted & solved & (wanted == Round.DONE), tol)
    wanted = jnp.where(escape.found, Round.ESCAPE, wanted)
    decision = choice.within_limits(
        lifting, old, wanted, found, seen, improved & ~refused, asked.max_steps
    )
    answer = _answer(model, old, replace(found, status=decision.status), seen, x, tol)

    # Set up the programs for that round.
    softens, checks = decision.round == Round.SOFTENED, decision.round == Round.CHECK
    modes, widths = _data(lifting, old, decision.round, seen, changes, scales.objective, tol)
    warm = jnp.where(begins, warm, _stays_warm(old, found, seen, faults, leaked, softens, tol))
    x = jnp.where(warm | begins, x, model.project(posing.without_dust(x, least)))
    x = jnp.where(escape.found, escape.x, x)
    own = Start(model.program.variables.split(x), list(model.program.rows.split(y)), warm)
    on_trial = jnp.any(modes.penalty > 0) & (answer.residuals.feasibility <= tol)
    # A round that a check follows leaves the level to that check, whatever the check finds.
    new_level = improved & (solved | (old.round == Round.CHECK)) & was_lifted & ~checks
    turns, kept = jnp.any(changes.switch) & ~checks, checks & ~faults.loose
    new = Course(
        round=decision.round,
        limits=choice.step_limits(lifting, decision, warm, on_trial),
        modes=modes,
        widths=widths,
        softenings=old.softenings + softens,
        start=_restart(lifting, old, lifted, seen, modes, own, kept, refused, tol),
        setbacks=decision.setbacks,
        tried_written=decision.tried_written,
        rough=decision.rough,
        answer=answer,
        lifted=lifted,
        by_lifting=was_lifted & answer.success,
        level=jnp.where(new_level, seen.objective, jnp.where(begins, jnp.inf, old.level)),
        turned_at=jnp.where(turns, seen.objective, jnp.where(begins, jnp.inf, old.turned_at)),
        loose=faults.loose,
    )
    return select(old.round == Round.DONE, old, new)


def needs_review(lifting: Lifting, asked: Request, written: Solution) -> Array:
    """Whether a kink may have stopped this solve of the problem as written, or misled it."""
    stuck = is_stuck(written.status)
    found, dtype = written.multipliers, asked.model.dtype
    x, y = flat(written.x, dtype), flat((found.inequality, found.equality), dtype)
    free = flat(found.lower, dtype) + flat(found.upper, dtype) == 0
    on_a_ridge = saddles.is_on_a_ridge(asked.model, x, y, free, asked.tol)
    dead = saddles.may_be_dead(x, touches_a_kink(lifting, asked.model, x, asked.tol), asked.tol)
    escape = saddles.escape(asked.model, x, written.success & dead, asked.tol)
    return stuck | (written.success & on_a_ridge) | escape.found


def _last_result(
    lifting: Lifting, old: Course, results: Sequence[Solution], tol: Array
) -> Solution:
    """The user's part of the last round's result, with the steps of all the rounds so far."""
    lifted = forms.own_part(results[Form.LIFTED])
    found = select(old.round >= Round.LIFTED, lifted, results[Form.WRITTEN])
    if lifting.may_soften:
        softened = softening.as_seen_by_user(lifting, results[Form.SOFTENED], old.softenings, tol)
        found = select(old.round == Round.SOFTENED, softened, found)
    found = select(old.round == Round.ESCAPE, old.answer, found)
    steps = old.answer.steps + jnp.where(old.round <= Round.ESCAPE, 0, found.steps)
    status = jnp.where(old.round == Round.NONE, RUNNING, found.status)
    return replace(found, status=status, steps=steps)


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
    started = join(old.start.x[: len(asked.start.x)], model.dtype)
    x = jnp.where(ran_away | (old.round == Round.ESCAPE), started, x)
    return x, jnp.where(begins, y0, y)


def _data(
    lifting: Lifting,
    old: Course,
    chosen: Array,
    seen: Sight,
    changes: Changes,
    first_worth: Array,
    tol: Array,
) -> tuple[Modes, Array | None]:
    """The modes and the widths for the `chosen` round. A softened round clears the modes."""
    modes = posing.modes(lifting, old, seen, changes, first_worth, tol)
    modes = select(chosen == Round.LIFTED, modes, old.modes)
    if not lifting.may_soften:
        return modes, None
    softens = chosen == Round.SOFTENED
    widths = softens * softening.widths(lifting, seen.change, old.softenings + 1, tol)
    return select(softens, jax.tree.map(jnp.zeros_like, modes), modes), widths


def _stays_warm(
    old: Course,
    found: Solution,
    seen: Sight,
    faults: Faults,
    leaked: Array,
    softens: Array,
    tol: Array,
) -> Array:
    """Whether the next round starts warm, from where the last has ended."""
    feasible = found.residuals.feasibility <= jnp.sqrt(tol)
    # Penalties are exact only near this point, from which a cold start would move far away. But
    # the multipliers of an infeasible point say nothing.
    stalled = (old.round < Round.LIFTED) & (found.status == Status.STALLED) & jnp.any(seen.concave)
    softened = softens | (old.round == Round.SOFTENED)
    return (found.success & ~faults.untrue) | leaked | ((stalled | softened) & feasible)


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
    objective = model.kept_inside().objective(x)
    new = replace(
        found,
        x=layout.tree(layout.split(x)),
        objective=jnp.where(old.round > Round.WRITTEN, objective, found.objective),
        residuals=replace(found.residuals, feasibility=feasibility),
    )
    best, was_feasible = old.answer, old.answer.residuals.feasibility <= tol
    lower = (best.objective < new.objective) | ~jnp.isfinite(new.objective)
    better = jnp.where(was_feasible, lower | ~(feasibility <= tol), False)
    exhausted = new.status == Status.MAX_STEPS
    failed = is_stuck(new.status) | exhausted | (new.status == Status.INFEASIBLE)
    status = jnp.where(exhausted, new.status, Status.STALLED).astype(jnp.int32)
    earlier = replace(best, status=status, steps=new.steps)
    # After an escape or a failed check, the residuals are not those of `x`.
    unmeasured = (old.round == Round.ESCAPE) | ((old.round == Round.CHECK) & ~found.success)
    new = select((failed & better) | unmeasured, earlier, new)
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
    if seen.weights is not None:
        was_softened = old.round == Round.SOFTENED
        shares = jnp.where(was_softened, seen.weights * lifting.rows.spread(seen.price), shares)
        stale &= ~was_softened
    rows = posing.multipliers(lifting, modes, seen, shares, stale, tol)
    t = posing.values(lifting, modes, seen, own.warm, jnp.concatenate(lifted.x[1:]), kept, tol)
    return forms.lifted_start(lifting, own, t, rows)
