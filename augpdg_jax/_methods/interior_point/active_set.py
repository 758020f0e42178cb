"""Ends a solve with Newton steps on the active constraints alone.

The barrier approaches a degenerate solution only slowly, and reaches no bound. So the active set is
guessed from Tapia's indicators (El-Bakry, Tapia and Zhang 1994), and is then updated as in a
semismooth Newton method. If those steps fail, the barrier steps go on from where they were.
"""

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import first
from ..._core.solution import RUNNING, Status
from . import constants as tuned
from . import regularisation, verdict
from .lanes import choose
from .newton import Equations, Predictor
from .state import Evaluation, Event, Latest, Phase, State, replace


def begin_at(x: Array, y: Array, last_move: Array | float, state: State) -> State:
    old = state.regularisation
    fresh = {"last_residual": 0, "last_rate": 0, "least_move": jnp.inf, "least_error": jnp.inf}
    fresh |= {"idle": 0, "steps": 0, "slow_steps": 0, "creeping": False}
    kept = {"x": x, "y": y, "last_move": last_move, "old_primal": old.primal, "old_dual": old.dual}
    return replace(state, phase=Phase.ACTIVE_SET, event=Event.NONE, active_set=fresh | kept)


def enter(here: Evaluation, predictor: Predictor, state: State) -> State:
    """Starts the phase with the whole predictor step, onto the constraints that look active.

    A constraint looks active if the predictor at least halves its slack.
    """
    system, (x, s, y), kinds = here.system, state.iterate, here.system.kinds
    active = (s > 0) & (predictor.dy > -y / 2)
    side = system.transposed(here.matrices, (active & kinds.bound).astype(x.dtype))
    lower, upper = state.scaling.interior
    x = jnp.clip(x + predictor.dx, lower, upper)
    x = jnp.where(side < 0, lower, jnp.where(side > 0, upper, x))
    y = jnp.where(~kinds.inequality | (active & ~kinds.bound), y + predictor.dy, 0)
    (move,) = system.reduce("max", jnp.abs(predictor.dx) / state.scaling.variables)
    return begin_at(x, y, move, state)


def equations(here: Evaluation, state: State, regular: Equations) -> Equations:
    """The active constraints are equalities, and a variable that presses on its bound is held."""
    (x, _, y), values, kinds = here.point, here.values, here.system.kinds
    (lower, upper), eps = state.scaling.interior, float(jnp.finfo(x.dtype).eps)
    active = ~kinds.bound & (~kinds.inequality | (y > 0) | (regular.rows > 0))
    # Where the curvature vanishes at a minimum, as for x^4, the usual proximal term would soon
    # outweigh the curvature. So a variable that is near its minimum, and on which no constraint
    # acts, gets only a share of its own curvature as its proximal term.
    near = jnp.abs(values.residual) < tuned.SMALL * regular.scales.variables * values.diagonal
    own_term = jnp.minimum(regular.a, eps**0.5 * state.regularisation.primal * values.diagonal)
    return replace(
        regular,
        held=regular.held | jnp.where(values.residual >= 0, x <= lower, x >= upper),
        counted=regular.counted & active,
        a=jnp.where((regular.scales.terms == 0) & near, own_term, regular.a),
        b=regular.softness,
        least_damping=0,
        first_damping=eps**tuned.NEGLIGIBLE_POWER,
    )


def step(
    here: Evaluation, e: Equations, predictor: Predictor, exhausted: Array, state: State
) -> State:
    system, old, ending = here.system, state.active_set, state.attempts.ending
    x = old.x + predictor.dx
    move, overshoot, slope = system.reduce(
        "max max max",
        jnp.abs(predictor.dx) / state.scaling.variables,
        jnp.maximum(system.lower - x, x - system.upper) / state.scaling.variables,
        jnp.where(here.free, jnp.abs(here.values.gradient), 0),
    )
    found = verdict.judge(here, e, predictor, move, slope > 0, exhausted, state)

    progress = move < tuned.PROGRESS * old.least_move
    progress |= found.error < tuned.CONTRACTION * old.least_error
    # A step that the proximal term holds back says nothing of the active set.
    relaxed = regularisation.relaxed(here, e, predictor, 0, state.regularisation)
    held_back = (relaxed.primal < state.regularisation.primal) & (old.steps < tuned.IDLE)
    idle = jnp.where(progress, 0, old.idle + ~held_back)
    failed = _has_failed(here, e, move, overshoot, idle, exhausted, state)

    best = verdict.best(here, e, found, exhausted & ~failed, state)
    over = failed | exhausted | (ending != RUNNING)
    status = first(
        ((best.score < 0) & (found.polished | over), Status.SOLVED),
        (ending != RUNNING, ending),
        (exhausted & ~failed, Status.MAX_STEPS),
    )
    ended = status != RUNNING
    event = first(
        (ended, Event.NONE),
        (found.saddle, Event.SADDLE),
        (found.astray, Event.OBSTRUCTED),
        (found.valley, Event.FAILED),
        (found.plateau, Event.PLATEAU),
        otherwise=Event.NONE,
    )

    # At a multiple root, Newton's steps shrink at a steady rate, and Aitken's rule sums them.
    rate, (least, most) = move / old.last_move, tuned.LINEAR_RATES
    steady = (rate > least) & (rate < most)
    steady &= jnp.abs(rate - old.last_rate) < tuned.NEAR * (1 - rate)
    taken = predictor._replace(dx=jnp.where(steady, 1 / (1 - rate), 1) * predictor.dx)
    # With no slope to balance, zero multipliers are exact.
    y = jnp.where((slope == 0) & (move <= jnp.sqrt(here.tol)), 0, old.y + predictor.dy)
    new = old._replace(
        x=jnp.where(found.saddle, old.x, jnp.clip(old.x + taken.dx, *state.scaling.interior)),
        y=jnp.where(system.kinds.inequality, jnp.maximum(y, 0), y),
        last_residual=jnp.where(e.held, 0, here.values.residual),
        last_move=move,
        last_rate=rate,
        least_move=jnp.minimum(move, old.least_move),
        least_error=jnp.minimum(found.error, old.least_error),
        idle=idle,
        steps=old.steps + 1,
        slow_steps=jnp.where(steady, tuned.TREND + 1, found.slow_steps),
        creeping=found.creeping,
    )

    shares = choose(progress | held_back, relaxed, state.regularisation)
    shares = choose(failed, shares._replace(primal=old.old_primal, dual=old.old_dual), shares)
    return replace(
        state,
        status=status,
        phase=first((ended, Phase.DONE), (failed, Phase.BARRIER), otherwise=Phase.ACTIVE_SET),
        event=event,
        steps=state.steps + (~ended & ~failed),
        active_set=new,
        regularisation=shares,
        search={"direction": {"x": jnp.where(found.saddle, taken.dx, state.search.direction.x)}},
        best=best,
        latest=Latest(here.values.objective, found.residuals),
    )


def _has_failed(
    here: Evaluation,
    e: Equations,
    move: Array,
    overshoot: Array,
    idle: Array,
    exhausted: Array,
    state: State,
) -> Array:
    """Whether the active set is wrong, so that the barrier steps must go on."""
    old = state.active_set
    shortest = jnp.where(old.steps == 0, old.last_move, old.least_move)
    failed = ~here.finite | ~jnp.isfinite(move) | (idle >= tuned.TREND)
    failed |= (move > tuned.BLOW_UP * shortest) & (move > tuned.NEAR)
    failed |= _is_on_a_singularity(here, e, state)
    # A warm start's active set has changed if the step crosses a bound. But if the steps have run
    # out, the warm start's last finite point is returned anyway, so that no step is wasted.
    changed = (overshoot > tuned.SMALL) & (state.attempts.ending == RUNNING)
    of_warm_start = jnp.where(exhausted, ~here.finite, failed | changed)
    return jnp.where(state.progress.steps == 0, of_warm_start, failed)


def _is_on_a_singularity(here: Evaluation, e: Equations, state: State) -> Array:
    """Whether a variable was wrongly put on a bound where its curvature is unbounded.

    An example is `x log x` at zero, from where Newton's steps would only crawl back. It shows in a
    quadratic model by which the barrier's iterate would be far higher than it is.
    """
    x, (lower, upper) = state.active_set.x, state.scaling.interior
    released = ~e.held & ((x <= lower) | (x >= upper))
    rise = jnp.abs(here.values.diagonal) * (state.iterate.x - x) ** 2
    (most,) = here.system.reduce("max", jnp.where(released, rise, 0))
    return tuned.SMALL * most > state.scaling.objective
