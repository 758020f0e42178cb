"""Chooses the next round of a solve with kinks, and its limit on steps.

If a penalty holds the point on a kink that it could leave downhill, the penalty is moved to the
other piece, much as an active-set method releases a constraint with a negative multiplier.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.arrays import first
from .._core.solution import Solution, Status
from . import softening
from .faults import Faults
from .lifting import Lifting
from .posing import Changes
from .refusal import is_stuck
from .sight import Sight, probe_length
from .sites import Doubt
from .state import Course, Round

# The solve gives up after more than this many rounds that bring no lower point. A failed round
# counts twice, since a solved one is shorter, and its penalties are on their way to being exact.
_MOST_SETBACKS = 10
# If a round fails and some operation cannot be rewritten, that is the likely cause, and more rounds
# would only crawl along it. The solve then gets so many steps in all, of which the first rewritten
# round is sure of a quarter.
_UNLIFTABLE_STEPS = 200
# A round that only checks a point gets this many steps, since the stopping test may need a few.
_CHECKING_STEPS = 2
# A warm start takes its scales from a solution, whose tiny entries can mislead. So a warm round
# gets only this many steps, and a cold round follows if it fails. So does a softened round. A cold
# round gets this many too, and half as many more for each setback, if its penalties may be too weak
# or some operation cannot be rewritten.
_TRIAL_STEPS = 100


class Decision(NamedTuple):
    """The next round, once the limits on steps and on setbacks have been applied."""

    round: Array
    status: Array  # The status to report if the solve ends here.
    setbacks: Array
    tried_written: Array
    rough: Array
    steps_left: Array


def following(
    lifting: Lifting,
    old: Course,
    status: Array,
    seen: Sight,
    faults: Faults,
    leaked: Array,
    warm: ArrayLike,
    tol: Array,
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
    # If trying the other pieces has led back to the same level, the point is a minimum of both.
    margin = jnp.sqrt(tol) * seen.objective_size
    returned = ~is_below(old.turned_at, seen, tol) & (seen.objective <= old.turned_at + margin)
    can_descend = jnp.any(faults.switch) & ~returned
    can_descend |= jnp.any(faults.ridge) & is_below(old.level, seen, tol)

    # The kinks near the point are the likeliest to have stopped the solve. If none is near, every
    # kink inside a curved function is suspected.
    curved = lifting.for_entries([site.doubt == Doubt.CURVED for site in lifting.sites])
    suspects = jnp.where(jnp.any(seen.near & ~on), seen.near, curved) & ~on

    surely_kinked = jnp.any(seen.convex) & (not lifting.is_doubtful)
    surely_kinked |= warm & jnp.any(on_a_kink & (seen.price > 0))
    was_softened = last == Round.SOFTENED
    lost = (stuck | unfinished | runaway | refuted) & (last >= Round.LIFTED)
    softens = jnp.where(
        was_softened, ~softening.is_narrow(old.softenings, tol), lost & (old.softenings == 0)
    )
    chosen = first(
        (last == Round.NONE, jnp.where(surely_kinked, Round.LIFTED, Round.WRITTEN)),
        (softens & lifting.may_soften, Round.SOFTENED),
        ((last == Round.ESCAPE) | was_softened, Round.LIFTED),
        (unchecked & ~faults.untrue, Round.CHECK),
        (solved & (faults.untrue | faults.adrift | can_descend), Round.LIFTED),
        (refuted | unfinished | leaked | (runaway & ~held), Round.LIFTED),
        (stuck & (last == Round.WRITTEN) & ~jnp.any(on), Round.LIFTED),
        (stuck & (jnp.any(suspects) | faults.blind), Round.LIFTED),
        (stuck & (last == Round.LIFTED) & ~old.tried_written, Round.WRITTEN),
        otherwise=Round.DONE,
    )
    lift = (stuck & suspects) | (solved & faults.ridge) | ((last == Round.NONE) & on_a_kink)
    # An entry with no price, as in a dead neuron, would only make the smooth program degenerate.
    priced = jnp.abs(seen.price) * seen.change >= probe_length(tol) * seen.objective_size
    lift = jnp.where(was_softened, rows.any(seen.ties) & priced, lift)
    loose = old.loose | (solved & faults.loose)
    doubted = loose & ~(seen.convex & jnp.any(loose & ~seen.convex))
    strengthen = runaway | (leaked & on) | (refuted & doubted)
    strengthen |= solved & faults.untrue & faults.loose
    return chosen, Changes(lift, was_softened, strengthen, faults.switch & solved)


def is_below(level: Array, seen: Sight, tol: Array) -> Array:
    """Whether the point is nearly feasible, with an objective clearly below `level`."""
    margin = tol * seen.objective_size
    return (seen.violation <= jnp.sqrt(tol)) & (seen.objective < level - margin)


def within_limits(
    lifting: Lifting,
    old: Course,
    wanted: Array,
    found: Solution,
    seen: Sight,
    improved: Array,
    max_steps: Array,
) -> Decision:
    """Allows the `wanted` round, unless the steps have run out or there were too many setbacks."""
    has_run, final = old.round != Round.NONE, wanted == Round.DONE
    in_vain = ~improved & has_run & (wanted != Round.CHECK) & (old.round != Round.SOFTENED)
    in_vain |= (old.round == Round.LIFTED) & ~found.success & lifting.written.unliftable
    setbacks = old.setbacks + first((~in_vain, 0), (found.success, 1), otherwise=2)
    tried_written = old.tried_written | (old.round == Round.WRITTEN)
    # Before the solve gives up, the problem is tried once as it was written.
    last_resort = jnp.where(tried_written, Round.DONE, Round.WRITTEN)
    chosen = jnp.where(~final & (setbacks > _MOST_SETBACKS), last_resort, wanted)
    left = max_steps - found.steps
    exhausted = has_run & (left <= 0)
    if lifting.written.unliftable:
        left = jnp.where(setbacks > 1, jnp.minimum(left, _unliftable_steps(old, found)), left)
    spent = ~final & has_run & (left <= 0) & (chosen != Round.CHECK)
    chosen = jnp.where(spent, Round.DONE, chosen).astype(jnp.int32)
    status = first(
        (spent & exhausted, Status.MAX_STEPS),
        (final & (exhausted | (found.status != Status.MAX_STEPS)), found.status),
        otherwise=Status.STALLED,
    )
    # A smooth function may have kinks as guards. Before the solve gives up where none is near, the
    # problem is solved once more as written, with all the patience that a smooth problem gets.
    in_the_clear = (chosen == Round.DONE) & (status == Status.STALLED) & ~jnp.any(seen.near)
    in_the_clear &= old.rough & (left > 0)
    in_the_clear &= lifting.is_doubtful and not lifting.written.unliftable
    chosen = jnp.where(in_the_clear, Round.WRITTEN, chosen)
    return Decision(chosen, status, setbacks, tried_written, old.rough & ~in_the_clear, left)


def _unliftable_steps(old: Course, found: Solution) -> Array:
    left = jnp.maximum(_UNLIFTABLE_STEPS - found.steps, 0)
    never_lifted = (old.round == Round.WRITTEN) & ~jnp.any(old.modes.side != 0)
    return jnp.maximum(left, never_lifted * _UNLIFTABLE_STEPS // 4)


def step_limits(
    lifting: Lifting, decision: Decision, warm: Array, on_trial: Array
) -> tuple[Array, ...]:
    """The most steps for each possible `Form`, or -1 to skip it."""
    chosen, checks = decision.round, decision.round == Round.CHECK
    steps_left = decision.steps_left
    most = first(
        (checks, _CHECKING_STEPS),
        (warm | (chosen == Round.SOFTENED), _TRIAL_STEPS),
        (on_trial | lifting.written.unliftable, _TRIAL_STEPS * (2 + decision.setbacks) // 2),
        (True, steps_left),
    )
    most = jnp.minimum(steps_left, most)
    written = jnp.where(chosen == Round.WRITTEN, steps_left, -1)
    lifted = jnp.where((chosen == Round.LIFTED) | checks, most, -1)
    if not lifting.may_soften:
        return written, lifted
    return written, lifted, jnp.where(chosen == Round.SOFTENED, most, -1)
