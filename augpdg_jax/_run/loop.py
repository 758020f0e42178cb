"""The loop of the methods that step one lane: check for termination, rescale, take some steps.

As in Optimistix's `_iterate.py`, a method only says how to start and to step. Unlike there, the
stopping test costs many steps, so an inner loop runs between two checks.
"""

import enum
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import PyTree, first, select
from .._core.solution import RUNNING, Outcome, Residuals, Solution, Status
from .._methods.auto import Auto
from .._methods.method import LaneMethod, Line
from .._plan.plan import Stage
from .._problem.fixed import with_fixed, without_fixed
from .._problem.lagrangian import on_a_singularity, plain_gradient
from .._problem.local_scaling import local_scaling
from .._problem.model import Model
from .._problem.scales import FirstScales
from .._problem.variable_scales import first_scales
from .._termination import kkt
from .._termination.check import Goal, History, Snapshot, check
from .._termination.convergence import worst
from .._termination.restarts import Starts
from .call import Call, as_solution, flatten
from .queue import Progress, Slots

# Within so many times `tol`, a method's estimate of its error falls as the true error does.
_CALIBRATED = 1e4
# The estimate is driven so many times below its target. More takes more steps, and fewer checks.
_OVERSHOOT = 3
_PUSH = 1e-2  # This share of its size moves a start off a singular bound.


class _Origin(NamedTuple):
    """What is fixed when a stage begins."""

    first_x: Array  # This is where the first stage began.
    x: Array
    steps: Array
    scales: FirstScales
    saddle_level: Array  # This is the objective at a KKT point that an earlier stage refused.


class Carry(NamedTuple):
    state: Any
    best: Outcome  # Its status and its steps are those of the solve.
    history: History
    target: Array  # The next check is due once the method's estimate of its error is this small.
    due: Array  # Whether a check comes before the next step.


class Pausing(enum.Enum):
    """Where a task can stop, and go on later."""

    AT_CHECKS = enum.auto()  # This is the quickest.
    AT_STEPS = enum.auto()
    CHECKS_ALONE = enum.auto()  # It stops where a step is due, which another task must take.


@dataclass(frozen=True)
class Steps:
    """The task that runs one stage on one lane. A pass is one step."""

    stage: Stage
    pausing: Pausing
    begins: bool = True  # If this is false, a `Beginning` must have set up the lane's memory.

    def memory(self, call: Call) -> tuple[_Origin, Carry]:
        def begin() -> tuple[_Origin, Carry]:
            (x, y), count = call.start.packed(call.model), jnp.int32(0)
            origin = _Origin(x, x, count, FirstScales(x, call.tol), call.tol)
            return origin, self._first(call, origin, y, count, False)

        return jax.eval_shape(begin)

    def advance(self, call: Call, slot: Slots, memory: tuple[_Origin, Carry]) -> Progress:
        return self.resumed(call, slot, self.entered(call, slot, memory))

    def entered(self, call: Call, slot: Slots, memory: PyTree) -> tuple[_Origin, Carry]:
        """The slot's memory, which is set up anew if its lane is fresh."""
        if not self.begins:
            return memory
        return jax.lax.cond(slot.fresh, lambda: self.begun(call, slot), lambda: memory)

    def resumed(self, call: Call, slot: Slots, memory: tuple[_Origin, Carry]) -> Progress:
        (origin, carry), steps = memory, self.pausing is not Pausing.CHECKS_ALONE
        run = _Run(call, self._method(call), origin, self.stage.cap)

        def goes_on(now: tuple[Carry, Array]) -> Array:
            return (now[0].due | steps) & (now[0].best.status == RUNNING) & (now[1] > 0)

        def one_round(now: tuple[Carry, Array]) -> tuple[Carry, Array]:
            old, left = now
            if self.pausing is Pausing.AT_STEPS:
                new = jax.lax.cond(old.due, run.checked, lambda same: same, old)
            else:
                new = run.checked(old)
            if steps:
                new = run.steps(new, None if self.pausing is Pausing.AT_CHECKS else left)
            return new, left - (new.best.steps - old.best.steps)

        now = carry, slot.passes
        if steps:
            carry, left = jax.lax.while_loop(goes_on, one_round, now)
        else:  # One check is all that can happen, and XLA compiles a branch sooner than a loop.
            carry, left = jax.lax.cond(goes_on(now), one_round, lambda same: same, now)
        best = carry.best
        bound_multipliers = with_fixed(_whole(call), best.x, best.y, best.bound_multipliers)
        end = best._replace(
            objective=run.model.objective(best.x), bound_multipliers=bound_multipliers
        )
        solution = as_solution(call.model, end)
        return Progress((origin, carry), solution, best.status == RUNNING, slot.passes - left)

    def line(self, call: Call, memory: tuple[_Origin, Carry]) -> Line:
        origin, (state, best, history, *_) = memory
        model, x, y = _model(call), state.x, state.multipliers
        posed = _posed(model, history)
        local = local_scaling(posed, x, y, call.tol, origin.scales)
        residuals = kkt.measure(posed, local, call.tol).residuals
        return Line(best.steps, x, y, model.objective(x), residuals)

    def _method(self, call: Call) -> LaneMethod:
        return cast(LaneMethod, self.stage.method or call.method)

    def begun(self, call: Call, slot: Slots) -> tuple[_Origin, Carry]:
        """A lane's memory before its first check."""
        model, tol = _model(call), call.tol
        x0, y = _first_point(call), call.start.packed(model)[1]
        status = jnp.where(slot.real, call.refusal(y), jnp.int32(Status.STALLED))
        scales = first_scales(model, x0)
        # A fixed step works in the user's units, and its rounding does not shrink with the answer.
        if not self._method(call).safeguarded:
            scales = scales._replace(variables=jnp.maximum(scales.variables, 1))
        origin = _Origin(x0, x0, jnp.int32(0), scales, jnp.full_like(tol, jnp.inf))
        feasible = jnp.bool(False)
        if self.stage.follows:  # A first stage checks the user's start itself.
            previous: Solution = slot.previous
            x, y = flatten(model, previous)
            origin = _Origin(
                x0, model.project(x), previous.steps, scales, _saddle_level(previous, tol)
            )
            feasible = previous.residuals.feasibility <= tol
            feasible |= kkt.is_feasible(model, x0, scales.variables, tol)
        return origin, self._first(call, origin, y, status, feasible)

    def _first(self, call: Call, origin: _Origin, y: Array, status: Array, feasible: Any) -> Carry:
        x, nan = origin.x, jnp.full((), jnp.nan, call.model.dtype)
        best = Outcome(x, y, jnp.zeros_like(x), nan, Residuals(nan, nan, nan), status, origin.steps)
        state = self._method(call).init(_model(call), x, y)
        return Carry(state, best, History.empty(x, y, feasible), call.tol, jnp.bool(True))


@dataclass(frozen=True)
class Beginning:
    """The task that only sets up a lane's memory for these steps."""

    steps: Steps

    def memory(self, call: Call) -> tuple[_Origin, Carry]:
        return self.steps.memory(call)

    def advance(self, call: Call, slot: Slots, _: PyTree) -> Progress:
        return Progress(self.steps.begun(call, slot), slot.previous, jnp.bool(True), jnp.int32(0))


def _whole(call: Call) -> Model:
    """The default promises to call no function on a bound, whichever steps it takes."""
    return call.model.kept_inside() if isinstance(call.method, Auto) else call.model


def _model(call: Call) -> Model:
    """The checks differentiate the functions in a dozen places, which share one trace of them."""
    model = _whole(call)
    code = {name: code.jitted for name, code in model.program.code.items()}
    return without_fixed(replace(model, program=replace(model.program, code=code)))


def _first_point(call: Call) -> Array:
    """The user's start, within the bounds, and a little way off any bound that is singular."""
    model = _model(call)
    x, y = call.start.packed(model)
    x = model.project(x)
    if not model.inside:
        return x
    gradient, width = plain_gradient(model, x, y)[0], model.bound("upper") - model.bound("lower")
    push = _PUSH * jnp.minimum(jnp.where(x != 0, jnp.abs(x), 1), width)
    return jnp.where(on_a_singularity(model, x, y, gradient), x - jnp.sign(gradient) * push, x)


def _saddle_level(previous: Solution, tol: Array) -> Array:
    """The objective that a solution must get below, if the last stage refused a KKT point."""
    refused = (previous.status == Status.STALLED) & (worst(previous.residuals) <= tol)
    return jnp.where(refused, previous.objective, jnp.inf)


def _posed(model: Model, history: History) -> Model:
    """Feasibility restoration solves the same problem with no objective."""
    return model.weighted(1 - history.restarts.restoring.astype(model.dtype))


class _Run:
    """The checks and the steps of one stage."""

    def __init__(self, call: Call, method: LaneMethod, origin: _Origin, cap: int | None) -> None:
        self.model, self._method, self._origin = _model(call), method, origin
        self._starts = Starts(origin.first_x, origin.x, origin.scales.variables)
        self._goal = Goal(call.tol, isinstance(call.method, Auto), origin.saddle_level)
        self._max_steps = self._limit = call.max_steps
        if cap is not None:
            self._limit = jnp.minimum(call.max_steps, origin.steps + cap)

    def checked(self, old: Carry) -> Carry:
        """Judges the point. The method then rescales, or it starts again."""
        (state, best, history, *_), method, tol = old, self._method, self._goal.tol
        steps, signals = best.steps, method.signals(self.model, state)
        posed = _posed(self.model, history)
        local = local_scaling(posed, state.x, state.multipliers, tol, self._origin.scales)
        errors = kkt.measure(posed, local, tol)
        # Without a safeguard, a step that is too long can land where a function overflows.
        overflows = jnp.isinf(local.objective) | jnp.any(local.rows == jnp.inf)
        overflows &= (steps > 0) & (not method.safeguarded)
        snapshot = Snapshot(
            local=local,
            errors=errors,
            failure=first((overflows, Status.DIVERGED), (True, signals.failure)),
            best_objective=best.objective,
            best_is_feasible=best.residuals.feasibility <= tol,
            at_stage_start=steps == self._origin.steps,
            at_stage_limit=steps >= self._limit,
            at_solve_start=steps == 0,
            at_solve_limit=steps >= self._max_steps,
        )
        decision, history = check(self.model, method, self._starts, self._goal, snapshot, history)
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
        best = select(decision.keep, here, best)._replace(status=decision.status)

        def restart() -> Any:
            factor = history.restarts.penalty_factor
            return method.init(self.model, decision.new_start, jnp.zeros_like(y), factor)

        def rescale() -> Any:
            return method.rescale(posed, state, local)

        onward = (decision.status == RUNNING) & ~decision.restart
        if method.safeguarded:
            branch = jnp.where(onward, 0, jnp.where(decision.status == RUNNING, 1, 2))
            state = jax.lax.switch(branch, [rescale, restart, lambda: state])
        else:  # Such a method never restarts.
            state = select(onward, rescale(), state)
        # The method's own estimate times the next check, calibrated by this one if it is near.
        # A fixed step's estimate is in the user's units, so it means nothing until calibrated.
        near = (errors.worst < _CALIBRATED * tol) | (not method.safeguarded)
        near &= jnp.isfinite(signals.error)
        target = jnp.where(near, signals.error / decision.excess, tol) / _OVERSHOOT
        due = ~onward | (steps >= self._limit)
        return Carry(state, best._replace(steps=steps), history, target, due)

    def steps(self, old: Carry, most: Array | None) -> Carry:
        """Steps until a check is due, but at `most` so many times.

        A check is due when the method wants rescaling, or seems to have converged.
        """
        posed, before = _posed(self.model, old.history), old.best.steps

        def step(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            state, count = self._method.step(posed, carry[0]), carry[1] + 1
            due = self._method.is_due(posed, state, old.target)
            return state, count, due | (count >= self._limit)

        state, count, due = jax.lax.while_loop(
            lambda c: ~c[2] & (most is None or c[1] - before < most),
            step,
            (old.state, before, old.due),
        )
        return old._replace(state=state, best=old.best._replace(steps=count), due=due)
