"""Judges a point of the active-set steps: is it a minimum, and is it the one to return?"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import finite_or
from ..._core.solution import Residuals, Status
from ..._kkt.system import rigid
from ..._problem.scales import FirstScales
from ..._termination import convergence
from ..._termination.constants import RAW_VIOLATION
from . import constants as tuned
from . import newton
from .evaluation import distance_from_origin, is_astray
from .lanes import choose, holds, seldom
from .newton import Equations, Predictor
from .state import Best, Evaluation, State


class Verdict(NamedTuple):
    residuals: Residuals
    error: Array  # This is the largest residual.
    score: Array  # A lower score is better, and a solution's score is negative.
    polished: Array  # Whether more steps would gain too little.
    saddle: Array
    plateau: Array
    valley: Array
    astray: Array  # Whether the point seems solved, but lies where rounding could hide a violation.
    slow_steps: Array
    creeping: Array


def is_below_saddle(here: Evaluation, state: State) -> Array:
    """Whether this point is clearly lower than the last saddle."""
    objective = here.values.objective
    margin = here.tol * (jnp.abs(objective) + state.origin.objective_scale)
    return objective < state.attempts.saddle_objective - margin


def judge(
    here: Evaluation,
    e: Equations,
    predictor: Predictor,
    move: Array,
    has_slope: Array,
    exhausted: Array,
    state: State,
) -> Verdict:
    old, kinds, tol = state.active_set, here.system.kinds, here.tol
    stagnant = ~(move < tuned.CONTRACTION * old.least_move)
    residuals, distance, violation = _first_order(here, e, predictor, stagnant, state)
    error = jnp.where(here.finite, convergence.worst(residuals), jnp.inf)
    stationary = error <= tol

    # Newton's method is slow where the curvature vanishes, which may be at an inflection.
    least, most = tuned.LINEAR_RATES
    slow_steps = old.slow_steps + ((move > least * old.last_move) & (move < most * old.last_move))
    creeping = (2 * slow_steps > old.steps + 1) & (distance > tuned.FEASIBLE * tol)
    creeping |= slow_steps > tuned.TREND
    inflection = has_slope & ~kinds.quadratic & creeping & is_below_saddle(here, state)
    saddle = stationary & (inflection | _curves_down(here, e, predictor, stationary, state))

    doubted = stationary & ~exhausted & ~kinds.quadratic
    plateau = holds(doubted & (state.attempts.number == 0), _has_lost_a_slope, here, e, state)
    # Far out along a valley, the slope is lost in rounding while Newton's step is still long.
    doubted &= stagnant & (distance > jnp.sqrt(tol)) & (state.attempts.number + 1 < tuned.TRIES)

    def is_valley() -> Array:
        strict = _first_order(here, e, predictor, jnp.zeros_like(stagnant), state)[0]
        far = distance_from_origin(here, here.point.x, state) > tuned.VALLEY
        return far & (strict.stationarity > tol)

    valley = holds(doubted, is_valley)

    unproved = stationary & (violation > 0) & (state.witness.objective == jnp.inf)
    astray = holds(unproved, is_astray, here, here.point.x, state)

    # A solution is polished with more steps for as long as they converge quickly.
    excess = jnp.maximum(error, distance * convergence.precision(tol))
    excess = jnp.maximum(excess, violation / RAW_VIOLATION) / tol
    polished = (excess <= 1) | (state.steps == 0)
    polished |= stagnant & ~(error < tuned.CONTRACTION * old.least_error)
    # The rank is negative, and rises towards zero as the excess grows.
    rank = -1 / (jnp.minimum(excess, rigid(tol.dtype)) + tuned.SMALL)
    refused = saddle | plateau | valley | astray
    score = jnp.where(stationary & ~refused, rank, jnp.maximum(error, 2 * tol))
    return Verdict(
        residuals, error, score, polished, saddle, plateau, valley, astray, slow_steps, creeping
    )


def best(here: Evaluation, e: Equations, found: Verdict, is_last: Array, state: State) -> Best:
    """Chooses the point to return. `is_last` says that the steps have run out at this point."""
    old, tol, objective, ending = state.best, here.tol, here.values.objective, state.attempts.ending
    feasible, was_feasible = found.residuals.feasibility <= tol, old.residuals.feasibility <= tol
    rise = (objective - old.objective) / (jnp.abs(old.objective) + state.origin.objective_scale)
    unsolved = (found.score > 0) & (old.score > 0) & jnp.isfinite(found.score)
    better = found.score < old.score
    # Of two points that are not solved, a feasible one is better, and then a clearly lower one.
    clear = feasible & was_feasible & (jnp.abs(rise) > jnp.sqrt(tol))
    better = jnp.where(unsolved & clear, rise < 0, better)
    better = jnp.where(unsolved & (feasible != was_feasible), feasible, better)
    required = (ending == Status.INFEASIBLE) | (ending == Status.UNBOUNDED)
    required |= (is_last | (ending == Status.MAX_STEPS)) & (old.score > 0)
    better |= here.finite & (required | jnp.isnan(old.objective))
    bound_term = jnp.where(e.held, finite_or(here.values.residual, 0), 0)
    new = Best(
        _on_bounds(here, e), here.point.y, bound_term, objective, found.residuals, found.score
    )
    return choose(better, new, old)


def _first_order(
    here: Evaluation, e: Equations, predictor: Predictor, stagnant: Array, state: State
) -> tuple[Residuals, Array, Array]:
    """The stopping test's residuals, the step's length, and the violation in the user's units."""
    system, values = here.system, here.values
    weights = jnp.where(values.rows > -jnp.inf, 1 / (e.scales.constraints + jnp.abs(e.rows)), 0)
    point = convergence.Point(
        x=here.point.x,
        y=here.point.y,
        rows=e.rows,
        violation=system.kinds.violations(e.rows),
        gradient=jnp.where(here.free, values.gradient, 0),
        residual=values.residual,
        terms=e.scales.terms,
        columns=system.transposed(here.matrices, weights, "magnitude"),
        held=e.held,
        scale=e.scales.variables,
    )
    measured = convergence.measure(
        point,
        FirstScales(state.origin.scale, state.origin.objective_scale),
        here.tol,
        lambda v: system.hessian(here.matrices, v, "magnitude"),
        lambda v: system.jacobian(here.matrices, v, "magnitude"),
    )
    confirmed = convergence.confirms(state.active_set.last_residual, measured.residual)
    remainder = (e.a + predictor.damping * e.metric) * predictor.dx
    step = convergence.Step(predictor.dx, remainder, confirmed | system.kinds.regular, stagnant)
    residuals, distance = convergence.residuals(measured, step, here.tol, system.reduce)
    return residuals, distance, system.reduce("max", measured.violation)[0]


def _curves_down(
    here: Evaluation, e: Equations, predictor: Predictor, stationary: Array, state: State
) -> Array:
    """The second-order test. It reads the curvature off the inertia of Newton's equations."""
    negligible = jnp.finfo(here.tol.dtype).eps ** tuned.NEGLIGIBLE_POWER
    # An undamped barrier step with a negligible gap has already tested the curvature across weakly
    # active constraints.
    seen = (state.regularisation.damping == 0) & (state.progress.gap < negligible)
    # If the curvature is negative only on the infeasible side of a weakly active constraint,
    # escapes find nothing lower, and the point is then accepted.
    searched = ~is_below_saddle(here, state) & (state.attempts.escapes >= tuned.TRIES)
    released = holds(stationary & ~seen & ~searched, _curves_down_if_released, here, e)
    return (predictor.damping > negligible) | released


def _curves_down_if_released(here: Evaluation, e: Equations) -> Array:
    """Whether there is negative curvature along the strongly active constraints alone."""
    system, (scale, _, c_scale, f_scale), dtype = here.system, e.scales, e.a.dtype
    flat = jnp.finfo(dtype).eps ** tuned.NEGLIGIBLE_POWER
    loose = e.held & here.free
    loose &= jnp.abs(here.values.residual) * scale <= flat * f_scale
    weak = system.kinds.inequality & e.counted & (here.point.y * c_scale <= flat * f_scale)
    any_weak = jnp.add(*system.reduce("max max", loose.astype(dtype), weak.astype(dtype))) > 0

    def is_indefinite(_: Array) -> Array:
        a, b = newton.diagonals(e._replace(held=e.held & ~loose, counted=e.counted & ~weak))
        return ~system.factor(here.matrices, a + flat * e.metric, b)[1]

    return seldom(any_weak, is_indefinite, jnp.zeros_like(any_weak))


def _has_lost_a_slope(here: Evaluation, e: Equations, state: State) -> Array:
    """Whether a variable that had a slope at the start now has no effect, as after underflow."""
    effect = jnp.abs(here.values.gradient) + jnp.abs(here.values.diagonal) + e.scales.terms
    lost = (effect == 0) & (state.origin.gradient != 0) & ~e.held
    return here.system.reduce("max", lost.astype(effect.dtype))[0] > 0


def _on_bounds(here: Evaluation, e: Equations) -> Array:
    """`x` with its held variables put on their bounds, unless a function is singular there."""
    system, values, x = here.system, here.values, here.point.x
    bound = jnp.where(x - system.lower < system.upper - x, system.lower, system.upper)
    steady = jnp.abs(values.diagonal * (x - bound)) <= tuned.SMALL * jnp.abs(values.residual)
    return jnp.where(e.held & (steady | system.kinds.regular), bound, x)
