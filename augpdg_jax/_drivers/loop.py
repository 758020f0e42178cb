"""The one loop: test the point, let the method review its scales, and step until the next test."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._methods.method import RUNNING, Method
from .._model import certificates, kkt
from .._model.arrays import select
from .._model.model import Model
from .._model.solution import Residuals, Status
from .._model.survey import irregular, survey

_NUDGE = 1e-2  # a restart's distance, in lengths: past any rounding, short of another basin
_RESTARTS = 2


class Outcome(NamedTuple):
    """A flat solution."""

    x: Array
    y: Array
    bound_force: Array
    objective: Array
    residuals: Residuals
    status: Array
    steps: Array


class _Carry(NamedTuple):
    state: Any
    best: Outcome  # its status and steps are the loop's own
    score: Array  # of `best`; negative once it is a solution
    error: Array  # at the last test
    first_objective: Array
    fruitless: Array  # tests since `best` was clearly bettered
    restarts: Array
    suspected: Array  # whether an earlier run ended at a stationary point of the violation


def unstarted(model: Model, x: Array, lam: Array) -> Outcome:
    nan = jnp.full((), jnp.nan, model.dtype)
    status, steps = jnp.int32(RUNNING), jnp.int32(0)
    return Outcome(x, lam, jnp.zeros_like(x), nan, Residuals(nan, nan, nan), status, steps)


def run(model: Model, method: Method, start: Outcome, tol: Array, max_steps: Array) -> Outcome:
    """Continues from `start` until a status is reached, or `max_steps` in all are taken."""
    origin = model.project(start.x)

    def test_and_advance(old: _Carry) -> _Carry:
        state, steps = old.state, old.best.steps
        s = survey(model, state.x, state.multipliers, tol)
        errors = kkt.measure(model, s, tol)
        first_objective = jnp.where(
            jnp.isfinite(old.first_objective), old.first_objective, s.objective
        )
        error = errors.worst
        solved = error <= tol
        score = jnp.where(solved, -tol / (error + tol * model.eps), errors.score)
        fruitless = jnp.where(score < 0.9 * old.score, 0, old.fruitless + 1)

        signals = method.signals(model, state)
        stalled = (fruitless > method.patience) & (old.score < model.eps**0.5)
        infeasible = (errors.residuals.feasibility > tol) & certificates.infeasible(model, s)
        polished = (error <= method.polish * tol) | (steps == start.steps) | (error > old.error / 2)
        failure = _first(
            (infeasible, Status.INFEASIBLE),
            (certificates.unbounded(model, s, origin, first_objective), Status.UNBOUNDED),
            (signals.failure != RUNNING, signals.failure),
            (~errors.finite, Status.NONFINITE),
            (stalled, Status.STALLED),
        )
        # A maximum or saddle of the violation passes for a minimum, and a start may sit on a
        # singular point. Neither survives a nudge.
        doubtful = (infeasible & ~old.suspected) | ~errors.finite
        restart = doubtful & ~solved & (old.restarts < _RESTARTS * method.safeguarded)
        restart &= steps < max_steps
        ending = (failure != RUNNING) | (steps >= max_steps) | polished
        status = _first(
            ((jnp.minimum(score, old.score) < 0) & (ending | ~solved), Status.SOLVED),
            (restart, RUNNING),
            (failure != RUNNING, failure),
            (steps >= max_steps, Status.MAX_STEPS),
        )

        certified = (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
        better = (score < old.score) | certified | jnp.isnan(old.best.objective)
        y = jnp.where(solved, errors.y, state.multipliers)
        here = Outcome(s.x, y, errors.bound_force, s.objective, errors.residuals, status, steps)
        best = select(better & (errors.finite | (steps == start.steps) | certified), here, old.best)

        def advance() -> tuple[Any, Array]:
            # The method's own guess at the error times the next test, once it has been gauged.
            gauge = jnp.where(error < 1e4 * tol, signals.error / error, 1)
            target = tol / 2 * jnp.where(jnp.isfinite(gauge), gauge, 1)
            return _steps(model, method, method.review(model, state, s), steps, max_steps, target)

        def hold() -> tuple[Any, Array]:
            sign = jnp.where(old.restarts % 2 == 0, 1, -1)
            nudge = sign * _NUDGE * s.length * irregular(s.x)
            nudged = s.x + jnp.where(model.blocked(s.x, nudge), -nudge, nudge)
            return method.init(model, nudged, jnp.zeros_like(s.y)), steps

        state, steps = jax.lax.cond((status == RUNNING) & ~restart, advance, hold)
        return _Carry(
            state,
            best._replace(status=status, steps=steps),
            jnp.minimum(score, old.score),
            error,
            first_objective,
            fruitless,
            old.restarts + restart,
            old.suspected | infeasible,
        )

    inf, zero = jnp.full((), jnp.inf, model.dtype), jnp.int32(0)
    best = unstarted(model, origin, start.y)
    best = best._replace(status=_refusal(model, method, start, tol, max_steps), steps=start.steps)
    first = _Carry(
        method.init(model, origin, start.y), best, inf, inf, inf, zero, zero, jnp.bool(False)
    )
    return jax.lax.while_loop(lambda c: c.best.status == RUNNING, test_and_advance, first).best


def _steps(
    model: Model, method: Method, state: Any, steps: Array, max_steps: Array, target: Array
) -> tuple[Any, Array]:
    """At least one step, and on until the method wants a review or seems to have converged."""

    def step(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state, count = method.step(model, carry[0]), carry[1] + 1
        signals = method.signals(model, state)
        pause = signals.review | (signals.error <= target) | (signals.failure != RUNNING)
        return state, count, ~pause & (count < max_steps)

    return jax.lax.while_loop(lambda c: c[2], step, (state, steps, steps < max_steps))[:2]


def _refusal(model: Model, method: Method, start: Outcome, tol: Array, max_steps: Array) -> Array:
    """The status for input that would have raised an error, had it not been traced."""
    lower, upper = model.bound("lower"), model.bound("upper")
    valid = method.valid() & (tol > 0) & jnp.isfinite(tol) & (max_steps >= 0)
    valid &= jnp.all(start.y >= model.floor)
    return _first((jnp.any(lower > upper), Status.INFEASIBLE), (~valid, Status.NONFINITE))


def _first(*cases: tuple[Array, Array | int]) -> Array:
    """The status of the first case that holds, or `RUNNING`."""
    status = jnp.int32(RUNNING)
    for holds, value in reversed(cases):
        status = jnp.where(holds, jnp.int32(value), status)
    return status
