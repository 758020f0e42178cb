"""Accepts or shortens a barrier step. A refused lane tries again in the next pass."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import acceptance, regularisation
from . import constants as tuned
from .acceptance import Measures, Trial
from .state import Evaluation, Event, Iterate, State, replace


class Candidate(NamedTuple):
    """A trial point's slacks, and the quantities by which the point is judged."""

    s: Array
    measures: Measures
    log_growth: Array  # This is the sum of `log(s / old s)`.
    price_rise: Array  # This is the rise of `y' (c + s)`, with the multipliers of the whole step.


def trial_point(state: State) -> Iterate:
    (x, s, y), search = state.iterate, state.search
    (dx, ds, dy), moves = search.direction, search.alpha > 0
    return Iterate(
        jnp.clip(jnp.where(moves, x + search.alpha * dx, x), *state.scaling.interior),
        jnp.where(moves, s + search.alpha * ds, s),
        jnp.where(moves, y + search.dual_alpha * dy, y),
    )


def candidate(here: Evaluation, state: State) -> Candidate:
    search, weights = state.search, state.scaling.weights
    s = slacks(here, (1 - search.alpha) * search.residual, state)
    residual = jnp.where(weights > 0, here.values.rows + s, 0)
    y = state.iterate.y + search.direction.y
    violation, price, log_growth, price_rise = here.system.reduce(
        "sum sum log sum",
        jnp.abs(residual) * weights,
        here.point.y * residual,
        growth(s, state),
        jnp.where(weights > 0, y * (residual - search.residual), 0),
    )
    return Candidate(s, Measures(here.values.objective, violation, price), log_growth, price_rise)


def slacks(here: Evaluation, promised: Array, state: State) -> Array:
    """The slacks that give each `c + s` the value that the linear model has promised.

    With these slacks, an inequality's curvature counts as no violation while the slack can absorb
    it (Hinder and Ye 2018). A constraint that holds gets a slack of at least `-c` (Nocedal and
    Wright 2006, section 19.3).
    """
    s, room = here.point.s, -here.values.rows
    least = tuned.REDUCTION * s
    at_rest = jnp.where(room > least, room, s)
    moved = jnp.maximum(jnp.maximum(promised + room, least), room)
    return jnp.where(s > 0, jnp.where(state.search.alpha > 0, moved, at_rest), 0)


def growth(s: Array, state: State) -> Array:
    """The ratio of each slack in `s` to the iterate's slack."""
    return jnp.where(state.iterate.s > 0, s / state.iterate.s, 1)


def _trial(new: Candidate, state: State) -> Trial:
    search = state.search
    rise = new.measures.objective - search.measures.objective - state.barrier.mu * new.log_growth
    price_rise = new.price_rise - search.price_noise
    return Trial(
        new.measures.violation, search.alpha, rise, search.alpha * search.slope, price_rise
    )


def accepts(here: Evaluation, new: Candidate, state: State) -> Array:
    search, trial = state.search, _trial(new, state)
    good = acceptance.is_acceptable(search.measures.violation, trial, search.funnel, search.noise)
    return here.finite & (good | search.exact | (search.backtracks < 0))


def accept(here: Evaluation, new: Candidate, state: State) -> State:
    search, trial = state.search, _trial(new, state)
    funnel = acceptance.narrowed(search.measures.violation, trial, search.funnel, search.noise)
    funnel = jnp.where(search.backtracks < 0, search.funnel, funnel)
    first = jnp.maximum(2 * trial.violation, state.start.funnel * jnp.maximum(trial.violation, 1))
    collisions = state.progress.collisions
    return replace(
        state,
        iterate=here.point._replace(s=new.s),
        search={"measures": new.measures, "funnel": jnp.where(jnp.isinf(funnel), first, funnel)},
        regularisation={"least_damping": regularisation.next_damping(state)},
        progress={"collisions": jnp.maximum(collisions - (search.backtracks == 0), 0)},
    )


def backtrack(here: Evaluation, state: State) -> State:
    search, old, eps = state.search, state.regularisation, jnp.finfo(here.tol.dtype).eps
    gentle = here.finite & (search.backtracks < tuned.HALVINGS)
    shrink = jnp.where(gentle, 0.5, tuned.REDUCTION)
    alpha = shrink * search.alpha

    # After several refusals the step is computed again, with more damping. The corrector is then
    # left out, since it need not lead downhill.
    damping = jnp.maximum(tuned.MARQUARDT_FACTOR * old.damping, tuned.FIRST_DAMPING)
    recompute = (search.backtracks > tuned.TREND) & (damping <= tuned.MOST_MARQUARDT)
    # The edge of a function's domain may be much nearer than any step that is worth taking.
    failed = ~recompute & (alpha < eps**tuned.NEGLIGIBLE_POWER * jnp.where(here.finite, 1, eps))
    violated = search.measures.violation > eps**tuned.NEGLIGIBLE_POWER
    event = jnp.where(failed, jnp.where(violated, Event.BLOCKED, Event.STALLED), Event.NONE)
    # Damping makes a smooth function's model accurate, so a damped step that is still refused
    # suggests a kink.
    collides = here.finite & (search.backtracks <= tuned.HALVINGS) & (old.damping >= tuned.NEAR)
    # Near a solution, rounding and curved constraints cause refusals too. So a refusal counts as a
    # kink only if a violation or a clear slope remains.
    sloping = -search.slope * eps**tuned.NEGLIGIBLE_POWER > search.noise
    collides &= violated | sloping
    collisions = state.progress.collisions + (collides & state.rough)
    most = jnp.where(here.system.kinds.unliftable, tuned.FINAL_COLLISIONS, tuned.COLLISIONS)
    event = jnp.where(collisions >= most, Event.ROUGH, event)
    return replace(
        state,
        event=jnp.where(search.backtracks < 0, Event.NONFINITE, event),
        progress={"collisions": collisions},
        search={
            "alpha": jnp.where(recompute | failed, 0, alpha),
            "dual_alpha": shrink * search.dual_alpha,
            "backtracks": jnp.where(recompute | failed, -1, search.backtracks + 1),
        },
        regularisation={"least_damping": jnp.where(recompute, damping, old.least_damping)},
        barrier={"monotone": state.barrier.monotone | recompute},
    )
