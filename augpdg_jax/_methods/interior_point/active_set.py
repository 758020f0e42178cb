"""Ends a solve with Newton steps on the active constraints alone, and judges their points.

The barrier approaches a degenerate solution only slowly, and reaches no bound. So the active set is
guessed from Tapia's indicators (El-Bakry, Tapia and Zhang 1994), and is then updated as in a
semismooth Newton method. If those steps fail, the barrier goes on from where it was.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import finite_or, first
from ..._core.solution import RUNNING, Status
from ..._kkt.system import System, Values, rigid
from ..._problem.scales import FirstScales
from ..._termination import convergence
from . import constants as tuned
from .equations import Equations, relaxed
from .state import ActiveSet, Best, Event, History, Latest, Phase, State, is_lower, update, when


def enter(system: System, matrices: Any, e: Equations, lanes: Array, state: State) -> State:
    """Takes the predictor's whole step, on to the constraints whose slack it shrinks most."""
    (x, s, y), kinds = state.iterate, system.kinds
    active = (s > 0) & (e.dy > -y / 2)
    side = system.transposed(matrices, (active & kinds.bound).astype(x.dtype))
    lower, upper = state.run.interior
    x = jnp.where(side < 0, lower, jnp.where(side > 0, upper, jnp.clip(x + e.dx, lower, upper)))
    y = jnp.where(~kinds.inequality | (active & ~kinds.bound), y + e.dy, 0)
    trial = ActiveSet.at(x, y, *system.reduce("max", jnp.abs(e.dx) / state.run.scale))
    return update(lanes, state, phase=Phase.ACTIVE_SET, active_set=trial)


def step(
    system: System,
    matrices: Any,
    at: Values,
    finite: Array,
    e: Equations,
    lanes: Array,
    tol: Array,
    exhausted: Array,
    state: State,
) -> State:
    trial, run, history, kinds = state.active_set, state.run, state.history, system.kinds
    measured = _measurements(system, matrices, at, e, tol, state)
    move, raw, slope = system.reduce(
        "max max max",
        jnp.abs(e.dx) / run.scale,
        measured.violation,
        jnp.abs(measured.gradient),
    )
    confirmed = convergence.confirms(trial.residual, measured.residual) | kinds.regular
    remainder = jnp.where(e.held, 0, (e.a + e.damping * e.metric) * e.dx)
    stagnant = ~(move < tuned.CONTRACTION * trial.move)
    newton = convergence.Step(e.dx, remainder, confirmed, stagnant)
    residuals, distance = convergence.residuals(measured, newton, tol, system.reduce)
    error = jnp.where(finite, convergence.worst(residuals), jnp.inf)

    stationary = lanes & (error <= tol)
    saddle, doubtful = _negative_curvature(system, matrices, at, e, stationary, state)
    # Where only a weakly active constraint's far side curves down, a search finds nothing lower.
    again = ~is_lower(at.objective, tol, history)
    saddle |= doubtful & ~(again & (history.escapes >= tuned.ESCAPES))
    # Newton's method is slow where the curvature vanishes, which may be at an inflection.
    least, most = tuned.LINEAR_RATES
    slow = trial.slow + ((move > least * trial.last_move) & (move < most * trial.last_move))
    creeping = (2 * slow > trial.steps + 1) & (distance > tuned.ABOVE_NOISE * tol)
    creeping |= slow >= tuned.SLOW
    saddle |= stationary & (slope > 0) & ~kinds.quadratic & creeping & ~again
    plateau = stationary & ~exhausted & (history.attempts == 0) & ~kinds.quadratic
    plateau &= _has_lost_a_slope(system, at, e, history)
    solved = stationary & ~saddle & ~plateau

    # A solution is polished while that is quick.
    excess = (
        jnp.maximum(
            jnp.maximum(error, distance * convergence.precision(tol)), raw / tuned.RAW_VIOLATION
        )
        / tol
    )
    rank = -1 / (jnp.minimum(excess, rigid(tol.dtype)) + tuned.SMALL)  # negative, and rising
    score = jnp.where(solved, rank, jnp.maximum(error, 2 * tol))
    certified = (history.ending == Status.INFEASIBLE) | (history.ending == Status.UNBOUNDED)
    better = _is_better(score, at.objective, residuals.feasibility, tol, state)
    first_feasible = (residuals.feasibility <= tol) & (state.best.residuals.feasibility > tol)
    better |= finite & (certified | jnp.isnan(state.best.objective))
    better |= finite & first_feasible & (history.ending == Status.STALLED)
    bound_term = jnp.where(e.held, finite_or(at.residual, 0), 0)
    found = Best(
        _on_bounds(system, at, e, trial.x), measured.y, bound_term, at.objective, residuals, score
    )
    best = update(lanes & better, state.best, **found._asdict())

    progress = (move < tuned.LEAST_CONTRACTION * trial.move) | (
        error < tuned.CONTRACTION * trial.error
    )
    idle = jnp.where(progress, 0, trial.idle + 1)
    failed = ~finite | ~jnp.isfinite(move) | (idle >= tuned.MOST_IDLE)
    failed |= (move > tuned.BLOW_UP * trial.move) & (move > tuned.LONG_MOVE)
    polished = (
        (excess <= 1) | (state.steps == 0) | (stagnant & ~(error < tuned.CONTRACTION * trial.error))
    )
    status = first(
        (
            (best.score < 0) & (polished | failed | exhausted | (history.ending != RUNNING)),
            Status.SOLVED,
        ),
        (history.ending != RUNNING, history.ending),
        (exhausted, Status.MAX_STEPS),
    )
    # With no slope to balance, zero multipliers are exact.
    y = jnp.where((slope == 0) & (move <= jnp.sqrt(tol)), 0, trial.y + e.dy)
    trial = ActiveSet(
        x=jnp.clip(trial.x + e.dx, *run.interior),
        y=jnp.where(kinds.inequality, jnp.maximum(y, 0), y),
        residual=measured.residual,
        move=jnp.minimum(move, trial.move),
        error=jnp.minimum(error, trial.error),
        idle=idle,
        steps=trial.steps + 1,
        last_move=move,
        slow=slow,
        creeping=creeping,
    )
    gap = jnp.where(e.b < rigid(tol.dtype), e.rows, 0)
    ended = status != RUNNING
    return update(
        lanes,
        state._replace(best=best),
        status=status,
        latest=Latest(at.objective, residuals),
        phase=first((ended, Phase.DONE), (failed, Phase.BARRIER), otherwise=Phase.ACTIVE_SET),
        event=first(
            (saddle & ~ended, Event.SADDLE), (plateau & ~ended, Event.PLATEAU), otherwise=Event.NONE
        ),
        steps=state.steps + (~ended & ~failed),
        active_set=trial._replace(x=jnp.where(saddle, state.active_set.x, trial.x)),
        run=update(
            progress,
            run,
            **relaxed(system, e, gap, e.dx, e.dy, jnp.bool(False), run)._asdict(),
        ),
        search=state.search._replace(
            objective=jnp.where(saddle, at.objective, state.search.objective),
            direction=update(saddle, state.search.direction, x=e.dx),
        ),
    )


def _is_better(score: Array, objective: Array, violation: Array, tol: Array, state: State) -> Array:
    """Than the best point. Of two that are feasible but unsolved, a clearly lower one is."""
    best = state.best
    rise = (objective - best.objective) / (jnp.abs(best.objective) + state.history.f_scale)
    feasible = (violation <= tol) & (best.residuals.feasibility <= tol)
    comparable = feasible & (score > 0) & (best.score > 0) & jnp.isfinite(score)
    return jnp.where(comparable & (jnp.abs(rise) > jnp.sqrt(tol)), rise < 0, score < best.score)


def _measurements(
    system: System, matrices: Any, at: Values, e: Equations, tol: Array, state: State
) -> convergence.Measurements:
    point = convergence.Point(
        x=state.active_set.x,
        y=state.active_set.y,
        rows=e.rows,
        violation=system.kinds.violations(e.rows),
        gradient=jnp.where(system.lower < system.upper, at.gradient, 0),
        residual=at.residual,
        terms=e.scales.terms,
        held=e.held,
        scale=e.scales.variables,
    )
    return convergence.measure(
        point,
        FirstScales(state.history.first_scale, state.history.f_scale),
        tol,
        lambda v: system.hessian(matrices, v, "magnitude"),
        lambda v: system.jacobian(matrices, v, "magnitude"),
    )


def _negative_curvature(
    system: System, matrices: Any, at: Values, e: Equations, lanes: Array, state: State
) -> tuple[Array, Array]:
    """Whether there is any along all active constraints, and along the strongly active ones."""
    flat, (scale, _, c_scale, f_scale) = (
        jnp.finfo(e.a.dtype).eps ** tuned.NEGLIGIBLE_POWER,
        e.scales,
    )
    loose = (
        e.held & (jnp.abs(at.residual) * scale <= flat * f_scale) & (system.lower < system.upper)
    )
    weak = (
        system.kinds.inequality
        & (e.b < rigid(e.b.dtype))
        & (state.active_set.y * c_scale <= flat * f_scale)
    )
    any_weak = sum(system.reduce("max max", loose.astype(e.a.dtype), weak.astype(e.a.dtype))) > 0

    def released() -> Array:
        a = jnp.where(loose, 0, e.a) + flat * e.metric
        return (
            lanes & any_weak & ~system.factor(matrices, a, jnp.where(weak, rigid(a.dtype), e.b))[1]
        )

    return lanes & (e.damping > flat), when(lanes & any_weak, released, jnp.zeros_like(lanes))


def _has_lost_a_slope(system: System, at: Values, e: Equations, history: History) -> Array:
    """Whether a variable that mattered at the start now matters to nothing, as after underflow."""
    effect = jnp.abs(at.gradient) + jnp.abs(at.diagonal) + e.scales.terms
    lost = (effect == 0) & (history.slope != 0) & ~e.held
    return system.reduce("max", lost.astype(effect.dtype))[0] > 0


def _on_bounds(system: System, at: Values, e: Equations, x: Array) -> Array:
    """With held variables put on their bounds, unless a function is singular there."""
    bound = jnp.where(x - system.lower < system.upper - x, system.lower, system.upper)
    steady = jnp.abs(at.diagonal * (x - bound)) <= tuned.SMALL * jnp.abs(at.residual)
    return jnp.where(e.held & (steady | system.kinds.regular), bound, x)
