"""The regular phase: barrier steps on the user's problem, until they near a solution or fail."""

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import finite_or, first
from ..._kkt.scales import Scales, local_scales
from ..._problem.scales import FirstScales
from . import constants as tuned
from . import probes, progress, regularisation, watchdog
from .evaluation import distance_from_origin
from .lanes import when
from .newton import Equations, Predictor
from .state import Evaluation, Event, Phase, State, replace


def equations(here: Evaluation, state: State) -> Equations:
    system, values, (x, s, y) = here.system, here.values, here.point
    kinds, old, eps = system.kinds, state.regularisation, float(jnp.finfo(x.dtype).eps)
    present = values.rows > -jnp.inf
    rows = jnp.where(present, values.rows, 0)
    scales = _scales(here, jnp.abs(rows + s), state)
    scale, _, c_scale, f_scale = scales
    inverse = 1 / scale
    metric = f_scale * inverse * inverse
    # Where curved constraints lose rank, the multipliers would grow without limit, and the Hessian
    # with them. A term that falls with the error holds them down, as in stabilised SQP.
    errors = progress.errors(state)
    error = finite_or(jnp.minimum(errors.primal + errors.dual, 1), 0)
    error = jnp.where(kinds.linear | (state.phase != Phase.BARRIER), 0, error)
    share = old.dual * jnp.maximum(tuned.STABILISATION * error, eps**0.5)
    softness = jnp.where(kinds.bound, 0, share * c_scale * (c_scale * (1 / f_scale)))
    decayed = jnp.maximum(old.recent_damping / tuned.DAMPING_DECAY, eps**tuned.FAINT_POWER)
    # A concave variable is damped by its own curvature, or else the most concave one would hold all
    # the others back. With curved constraints, that curvature rests on unsure multipliers.
    concavity = jnp.where(kinds.linear, -values.diagonal, 0)
    return Equations(
        scales=scales,
        weights=1 / c_scale,
        rows=rows,
        held=~here.free,
        counted=present,
        a=eps**0.5 * old.primal * jnp.maximum(metric - jnp.abs(values.diagonal), 0),
        b=softness + jnp.where(kinds.inequality, s / y, 0),
        softness=softness,
        elastic=jnp.zeros_like(here.finite),
        metric=jnp.maximum(metric, concavity),
        inexact=(old.primal * old.dual < 1) | (state.progress.steps > tuned.IDLE),
        least_damping=old.least_damping,
        first_damping=jnp.where(old.recent_damping > 0, decayed, tuned.FIRST_DAMPING),
    )


def _scales(here: Evaluation, residual: Array, state: State) -> Scales:
    """Returns the scales at this point, all of which are positive."""
    system, values, (x, _, y), scaling = here.system, here.values, here.point, state.scaling
    start = FirstScales(scaling.variables, state.origin.objective_scale)
    scale, terms, c_scale, f_scale = local_scales(
        system, here.matrices, here.free, x, y, values, start
    )
    (slope,) = system.reduce("max", jnp.where(here.free, jnp.abs(values.gradient), 0) * scale)
    # `f_scale` includes the constraints' curvature, which must not dwarf the objective itself.
    most = tuned.MOST_CURVATURE * (slope + scaling.objective)
    f_scale = jnp.where(system.kinds.linear, f_scale, jnp.minimum(f_scale, most))
    f_scale = jnp.maximum(f_scale, jnp.where(state.phase == Phase.BARRIER, state.barrier.mu, 0))
    flat = (slope == 0) | (f_scale == 0)
    f_scale = jnp.where(flat, jnp.maximum(f_scale, scaling.objective), f_scale)
    c_scale = jnp.where(c_scale > 0, c_scale, finite_or(1 / scaling.weights, 1)) + residual
    return Scales(scale, terms, c_scale, f_scale)


def monitor(here: Evaluation, e: Equations, predictor: Predictor, state: State) -> State:
    """Raises the event that ends this phase, if there is one."""
    kinds, objective, eps = here.system.kinds, here.values.objective, jnp.finfo(here.tol.dtype).eps
    errors, search, old = progress.errors(state), state.search, state.progress
    # Damped steps can crawl along a kink for ever, so there only a large fall counts as progress.
    damped = state.rough & (predictor.damping >= tuned.FIRST_DAMPING)
    least_fall = jnp.where(damped, tuned.SMALL * e.scales.objective, 0)
    new, no = progress.counted(objective, state, least_fall), jnp.zeros_like(here.finite)
    violated, idle = errors.primal > eps**tuned.NEGLIGIBLE_POWER, new.idle > tuned.IDLE
    distance = distance_from_origin(here, here.point.x, state)

    # The multipliers of an infeasible problem diverge, and the violation's price grows with them.
    # With linear constraints the multipliers soon prove infeasibility, so the steps are allowed to
    # go on for much longer.
    change = state.scaling.objective + jnp.abs(objective - state.origin.objective)
    price = search.measures.price / change
    diverging, term = price > tuned.DIVERGING, here.values.residual - here.values.gradient
    infeasible = when(diverging & kinds.linear, lambda _: probes.is_infeasible(here, e, term), no)
    jammed = new.short_steps >= tuned.TREND
    blocked = ~kinds.linear & (diverging | jammed | (distance > tuned.ASTRAY))
    blocked |= price > tuned.HOPELESS
    # Towards a solution, a linear violation falls as quickly as the gap does. If only the gap has
    # vanished, the proximal term is absorbing a conflict, and the multipliers grow too slowly to
    # prove it.
    collapsed = errors.gap < eps**0.5 * errors.primal
    blocked |= kinds.linear & collapsed & (new.idle >= tuned.TREND)

    far = probes.is_far(here, distance, violated, state)
    runaway = when(far & ~violated, lambda _: probes.is_unhindered(here, e, state), no)
    # Short scales do harm through a barrier that is too weak, so without one they can stay.
    troubled = (jammed | (violated & blocked) | idle) & (distance > tuned.VALLEY) & (errors.gap > 0)
    outgrown = when(troubled, lambda _: _has_outgrown(here, state), no)
    # Beside a kink, huge curvature can make the error look small, but the steps stay damped.
    unsettled = (new.least_error > tuned.SMALL) | damped

    event = first(
        (state.scaling.nears_remote, Event.OBSTRUCTED),
        (infeasible, Event.INFEASIBLE),
        (runaway, Event.DIVERGING),
        ((far & violated) | progress.has_broken_down(state), Event.FAILED),
        (outgrown, Event.OUTGROWN),
        (_is_cramped(here, jammed, state) & ~diverging, Event.CRAMPED),
        (idle & state.rough & unsettled, Event.ROUGH),
        ((violated & blocked) | (idle & (errors.primal > here.tol)), Event.BLOCKED),
        (idle, Event.STALLED),
        (_is_overdue(here, new.least_objective, violated, state), Event.FAILED),
        (_is_converging(predictor, state), Event.CONVERGING),
        (jnp.maximum(old.move, errors.worst) <= tuned.ROUNDING * eps, Event.STALLED),
        otherwise=Event.NONE,
    )
    later = tuned.CROSSOVER * errors.worst
    taken = predictor._replace(dx=search.direction.x, dy=search.direction.y)
    return replace(
        state,
        event=event,
        progress=new._replace(crossover=jnp.where(event == Event.CONVERGING, later, old.crossover)),
        regularisation=regularisation.relaxed(here, e, taken, errors.gap, state.regularisation),
        # The model of a convex quadratic program is exact, so its steps need no line search.
        search={"exact": kinds.quadratic & (predictor.damping == 0)},
    )


def _has_outgrown(here: Evaluation, state: State) -> Array:
    """Whether the best feasible point lies so far out that the start's scales were too short.

    An endless valley leads far out too, but there the objective hardly changes. Only a quadratic
    program is sure to have no such valley.
    """
    witness, origin = state.witness, state.origin
    far = distance_from_origin(here, witness.x, state) > tuned.VALLEY
    change = jnp.abs(witness.objective - origin.objective) / origin.objective_scale
    far &= (change > tuned.VALLEY) | here.system.kinds.quadratic
    return far & (witness.objective < jnp.inf) & (state.attempts.enlargements < tuned.TRIES)


def _is_cramped(here: Evaluation, jammed: Array, state: State) -> Array:
    """Whether the boundary stops the steps because the start was too near it."""
    old, quadratic = state.progress, here.system.kinds.quadratic
    later = jnp.where(quadratic, state.search.alpha < tuned.JAMMED, jammed)
    cramped = jnp.where(old.steps == 0, old.reach < tuned.JAMMED, later)
    # A warm start lies near the boundary on purpose, so it is given up only once it has jammed.
    cramped = jnp.where(state.start.warm, jammed, cramped) & ~(quadratic & state.start.cautious)
    cramped &= progress.errors(state).primal > tuned.SMALL
    # A quadratic program has one more try, which gives all variables the same scale.
    return cramped & (state.attempts.enlargements < tuned.TRIES - 1 + quadratic)


def _is_overdue(here: Evaluation, least_objective: Array, violated: Array, state: State) -> Array:
    """Whether to give up a long attempt.

    An attempt goes on while its objective falls, or while its constraints are linear and hold.
    """
    lower = least_objective < state.progress.least_objective
    return progress.is_overdue(state) & ~lower & (violated | ~here.system.kinds.linear)


def _is_converging(predictor: Predictor, state: State) -> Array:
    """Whether Newton's steps on the active set are likely to converge from here."""
    errors, crossover = progress.errors(state), state.progress.crossover
    short, eps = state.progress.move <= crossover, jnp.finfo(crossover.dtype).eps
    near = (errors.worst < crossover) & (short | (predictor.damping == 0))
    # If there is no barrier term to remove, the line search is kept until the steps are short.
    near &= short | (errors.gap > 0) | (errors.dual <= tuned.ROUNDING * eps)
    return near & ~watchdog.is_watching(state)
