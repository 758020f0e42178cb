"""Looks for a feasible point, or for a proof that there is none or that the objective has no floor.

These tests take passes over the arrays, so the monitor calls them only in a restoration, or once
the iterates or the multipliers diverge. Beyond Farkas' lemma, the rules are model-derived.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import first
from ..._kkt.system import System, Values
from ..._termination.certificates import is_farkas
from . import constants as tuned
from .equations import Equations
from .state import Event, Phase, State


def event(
    system: System,
    matrices: Any,
    at: Values,
    e: Equations,
    tol: Array,
    far: Array,
    violated: Array,
    diverging: Array,
    state: State,
) -> Array:
    (x, s, y), (dx, ds, _), run, history = (
        state.iterate,
        state.search.direction,
        state.run,
        state.history,
    )
    restoring, linear = state.phase == Phase.RESTORATION, system.kinds.linear
    (scale, _, c_scale, _), eps = e.scales, jnp.finfo(tol.dtype).eps
    negligible = eps**tuned.NEGLIGIBLE_POWER
    violation = run.weights * system.kinds.violations(e.rows)
    growth = system.jacobian(matrices, jnp.abs(dx), "magnitude")
    # Beside the runaway variables' step, the others' is rounding. Only curvature can magnify it.
    (move,) = system.reduce("max", jnp.abs(dx) / history.first_scale)
    rounding = eps * move * system.jacobian(matrices, history.first_scale, "magnitude")
    least = negligible * growth + jnp.where(linear, rounding, 0)
    closing = (ds < -least) & (s > negligible * c_scale)
    worst, squares, blocking = system.reduce(
        "max sum max", violation, violation**2 / 2, closing.astype(x.dtype)
    )
    feasible = worst <= jnp.maximum(tuned.FEASIBLE * tol, tuned.ROUNDING * eps)
    feasible |= ~linear & ~history.diverged & (worst <= eps**tuned.NEARLY_FEASIBLE_POWER)
    enough = jnp.where(run.steps == 0, jnp.inf, history.target * run.violation)
    restored = jnp.isfinite(enough) & (squares <= enough)

    residual = jnp.where(e.held, 0, at.residual - jnp.where(restoring, 0, at.gradient))
    proved = is_farkas(residual, scale, e.rows, y, system.reduce)
    minimum = (e.damping <= run.least_damping) & ~state.search.gauss_newton
    proved &= jnp.where(restoring, minimum, diverging & linear)
    proved &= _cancels(system, matrices, at, e, residual, y)
    falling = _is_falling(system, at, state)
    return first(
        (restoring & feasible, Event.FEASIBLE),
        (restoring & restored, Event.RESTORED),
        (proved, Event.INFEASIBLE),
        (far & violated, Event.FAILED),
        (far & (blocking == 0), jnp.where(falling, Event.DIVERGED, Event.LEVELLED)),
        otherwise=Event.NONE,
    )


def runaway_travel(system: System, state: State) -> Array:
    """How far the variables that have run away have come, and zero for the others."""
    travel = state.iterate.x - state.history.origin
    distance = jnp.abs(travel) / state.history.first_scale
    least = jnp.minimum(tuned.SMALL * system.reduce("max", distance)[0], tuned.ASTRAY)
    return jnp.where(distance >= least, travel, 0)


def _is_falling(system: System, at: Values, state: State) -> Array:
    """Whether the objective goes on falling, and by the variables that have run away.

    One that is bounded below, like 1 / x, has all but stopped, whatever the others still gain.
    """
    travel = runaway_travel(system, state)
    (onward,) = system.reduce("sum", jnp.where(travel != 0, -at.gradient * travel, 0))
    enough = tuned.STILL_FALLING * (state.history.objective - at.objective)
    return (state.run.objective - at.objective > enough) & (onward > enough)


def _cancels(
    system: System, matrices: Any, at: Values, e: Equations, residual: Array, y: Array
) -> Array:
    """Whether each variable's slope of the violation is balanced, or its curvature is near to that.

    A variable whose scale is far too short has a slope that only looks small.
    """
    scale, _, c_scale, _ = e.scales
    weight = jnp.where(system.kinds.bound, 0, jnp.abs(y) * c_scale)
    least = jnp.finfo(y.dtype).eps ** tuned.NEGLIGIBLE_POWER * system.reduce("max", weight)[0]
    terms = system.transposed(matrices, jnp.where(weight > least, jnp.abs(y), 0), "magnitude")
    allowed = jnp.maximum(tuned.UNCANCELLED * terms, jnp.abs(at.diagonal) * scale)
    left = (terms > 0) & (jnp.abs(residual) > allowed)
    return system.reduce("max", left.astype(y.dtype))[0] == 0
