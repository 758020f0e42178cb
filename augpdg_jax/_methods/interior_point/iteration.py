"""One pass over a tile: evaluate the functions once, and move each lane on in its own phase."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import first
from ..._kkt.system import System, Values
from . import active_set, barrier, equations, events, line_search, probes, remote, start
from . import constants as tuned
from .monitor import monitor
from .state import Event, History, Iterate, Phase, State, update, when


def advance(
    system: System, tol: Array, max_steps: Array, matrices: Any, state: State
) -> tuple[Any, State]:
    phase, point = state.phase, line_search.trial_point(state)
    matrices, at = _evaluate(system, matrices, point, state)
    sampling = (phase == Phase.RAY) | (phase == Phase.ORIGIN)
    with_remote = at
    at, near_remote, state = remote.hide(system, matrices, point.x, at, state)
    finite, state = _inspect(system, point.x, at, tol, state)
    state, accepted = line_search.judge(system, point, at, finite, state)
    testing = phase == Phase.ACTIVE_SET

    def newton(state: State = state) -> State:
        lanes = accepted | (testing & finite)
        e = equations.solve(system, matrices, point._replace(s=state.iterate.s), at, lanes, state)
        exhausted = state.steps >= max_steps

        def barrier_step(state: State = state) -> State:
            state, errors = barrier.step(system, at, e, accepted, state)
            state, ready = monitor(system, matrices, at, e, errors, accepted, tol, state)
            obstructed = near_remote & (phase == Phase.BARRIER)
            event = first(
                (exhausted, Event.LIMIT), (obstructed, Event.OBSTRUCTED), (True, state.event)
            )
            state = update(accepted, state, event=event, steps=state.steps + ~exhausted)
            ready &= ~exhausted & ~obstructed
            return when(ready, lambda: active_set.enter(system, matrices, e, ready, state), state)

        state = when(accepted, barrier_step, state)
        arguments = system, matrices, at, finite, e, testing, tol, exhausted, state
        return when(testing, lambda: active_set.step(*arguments), state)

    stepped = when(accepted | testing, newton, state)
    begun = when(
        phase == Phase.START, lambda: start.begin(system, matrices, at, finite, stepped), stepped
    )
    new = when(
        sampling, lambda: probes.sample(system, matrices, point.x, with_remote, begun), begun
    )
    return matrices, when(
        new.event != Event.NONE,
        lambda: events.respond(system, tol, probes.enter_ray(system, new)),
        new,
    )


def _inspect(system: System, x: Array, at: Values, tol: Array, state: State) -> tuple[Array, State]:
    """The lanes in which the functions are finite. A feasible point is remembered."""
    slope, violation = system.reduce(
        "max max",
        jnp.where(system.lower < system.upper, jnp.abs(at.residual), 0),
        system.kinds.violations(at.rows) * state.run.weights,
    )
    old = state.history
    feasible = (violation <= tuned.FEASIBLE * tol) & (state.phase != Phase.START) & ~old.satisfied

    def believed() -> History:
        """Far from the start, rounding hides violations."""
        (distance,) = system.reduce("max", jnp.abs(x - old.origin) / old.first_scale)
        near = distance < jnp.finfo(x.dtype).eps ** -0.5
        return update(feasible & near, old, satisfied=True, witness=x)

    history = when(feasible, believed, old)
    return jnp.isfinite(at.objective + slope + violation), state._replace(history=history)


def request(point: Iterate, state: State) -> tuple[Array, Array, Array]:
    """The `x`, the multipliers and the objective's weight at which to evaluate the functions.

    A restoration has no objective, and takes Gauss-Newton steps while those are quick. That is
    Fletcher and Xu's (1987) hybrid, with the exact Hessian in place of their BFGS one.
    """
    weight = (state.phase != Phase.RESTORATION).astype(point.x.dtype)
    return point.x, jnp.where(_is_gauss_newton(state), 0, point.y), weight


def _is_gauss_newton(state: State) -> Array:
    return (state.phase == Phase.RESTORATION) & state.search.gauss_newton


def _evaluate(system: System, matrices: Any, point: Iterate, state: State) -> tuple[Any, Values]:
    matrices, at = system.evaluate(matrices, *request(point, state))
    flat = _is_gauss_newton(state)
    residual = when(
        flat,
        lambda: jnp.where(flat, system.transposed(matrices, point.y), at.residual),
        at.residual,
    )
    return matrices, at._replace(residual=residual)
