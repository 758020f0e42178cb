"""The loop of the methods that step one lane: check for termination, rescale, take some steps.

As in Optimistix's `_iterate.py`, a method only says how to start and to step. Unlike there, the
stopping test costs many steps, so an inner loop runs between two checks.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import select
from .._core.solution import RUNNING, Outcome, Residuals
from .._methods.method import Line, Method
from .._problem.fixed import with_fixed, without_fixed
from .._problem.local_scaling import local_scaling
from .._problem.model import Model
from .._problem.variable_scales import first_scales
from .._termination import kkt
from .._termination.check import Goal, History, Snapshot, check
from .._termination.restarts import Starts
from . import log

_CALIBRATED = 1e4  # times `tol`: within this, a method's error estimate falls as the true one does
_OVERSHOOT = 3  # how far below its target that estimate is driven: more steps, fewer failed checks


def unstarted(model: Model, x: Array, lam: Array, status: Array, steps: Array) -> Outcome:
    nan = jnp.full((), jnp.nan, model.dtype)
    return Outcome(x, lam, jnp.zeros_like(x), nan, Residuals(nan, nan, nan), status, steps)


def run(
    model: Model,
    method: Method,
    x0: Array,
    start: Outcome,
    goal: Goal,
    max_steps: Array,
    cap: int | None,
    verbose: bool = False,
    feasible: Array | None = None,
) -> Outcome:
    """Continues from `start` until a status, `max_steps` in all, or `cap` steps more.

    After an earlier stage, `feasible` says whether that ended at a feasible point.
    """
    whole, model, tol = model, without_fixed(model), goal.tol
    x0, origin = model.project(x0), model.project(start.x)
    scales = first_scales(model, x0)
    # A fixed step works in the user's units, and its rounding does not shrink with the answer.
    if not method.safeguarded:
        scales = scales._replace(variables=jnp.maximum(scales.variables, 1))
    starts = Starts(x0, origin, scales.variables)
    limit = max_steps if cap is None else jnp.minimum(max_steps, start.steps + cap)

    def report(posed: Model, state: Any, steps: Array, last_x: Array) -> None:
        if verbose:
            local = local_scaling(posed, state.x, state.multipliers, tol, scales)
            residuals = kkt.measure(posed, local, tol).residuals
            log.step(method, Line(steps, state.x, model.objective(state.x), residuals), last_x)

    def check_and_advance(carry: tuple[Any, Outcome, History]) -> tuple[Any, Outcome, History]:
        state, best, history = carry
        steps, signals = best.steps, method.signals(model, state)
        # Feasibility restoration solves the same problem with no objective.
        posed = model.weighted(1 - history.restarts.restoring.astype(model.dtype))
        local = local_scaling(posed, state.x, state.multipliers, tol, scales)
        errors = kkt.measure(posed, local, tol)
        snapshot = Snapshot(
            local=local,
            errors=errors,
            failure=signals.failure,
            best_objective=best.objective,
            at_stage_start=steps == start.steps,
            at_stage_limit=steps >= limit,
            at_solve_start=steps == 0,
            at_solve_limit=steps >= max_steps,
        )
        decision, history = check(model, method, starts, goal, snapshot, history)
        y = jnp.where(errors.worst <= tol, errors.y, state.multipliers)
        here = Outcome(
            local.x,
            y,
            errors.bound_multipliers,
            local.objective,
            errors.residuals,
            best.status,
            steps,
        )
        best = select(decision.keep, here, best)

        def advance() -> tuple[Any, Array]:
            # The method's own estimate times the next check, calibrated by this one if it is near.
            near = (errors.worst < _CALIBRATED * tol) & jnp.isfinite(signals.error)
            target = jnp.where(near, signals.error / decision.excess, tol) / _OVERSHOOT
            rescaled = method.rescale(posed, state, local)
            return _steps(posed, method, rescaled, steps, limit, target, report)

        def restart() -> tuple[Any, Array]:
            factor = history.restarts.penalty_factor
            return method.init(model, decision.new_start, jnp.zeros_like(y), factor), steps

        onward = (decision.status == RUNNING) & ~decision.restart
        state, steps = jax.lax.cond(onward, advance, restart)
        return state, best._replace(status=decision.status, steps=steps), history

    best = start._replace(x=origin)
    # A first stage checks the user's start itself.
    known = feasible is not None and feasible | kkt.is_feasible(model, x0, starts.scale, tol)
    carry = method.init(model, origin, start.y), best, History.empty(origin, start.y, known)
    if verbose:
        log.stage(method)
        report(model, carry[0], start.steps, jnp.full_like(origin, jnp.nan))
    best = jax.lax.while_loop(lambda c: c[1].status == RUNNING, check_and_advance, carry)[1]
    bound_multipliers = with_fixed(whole, best.x, best.y, best.bound_multipliers)
    return best._replace(objective=model.objective(best.x), bound_multipliers=bound_multipliers)


def _steps(
    model: Model,
    method: Method,
    state: Any,
    steps: Array,
    max_steps: Array,
    target: Array,
    report: Callable[[Model, Any, Array, Array], None],
) -> tuple[Any, Array]:
    """At least one step, and on until the method wants rescaling or seems to have converged."""

    def step(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state, count = method.step(model, carry[0]), carry[1] + 1
        report(model, state, count, carry[0].x)
        signals = method.signals(model, state)
        pause = signals.rescale | (signals.error <= target) | (signals.failure != RUNNING)
        return state, count, ~pause & (count < max_steps)

    return jax.lax.while_loop(lambda c: c[2], step, (state, steps, steps < max_steps))[:2]
