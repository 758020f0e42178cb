"""Newton's equations, which all phases share:

    [H + a    J'] [dx]     [grad f + J' y]
    [  J     -b ] [dy] = - [      c      ]

`1 / b` is the augmented Lagrangian's penalty, about the current multipliers, so dependent
constraints do no harm (Friedlander and Orban 2012). The barrier adds `s / y` to it. `a` is raised
until the inertia is that of a minimum (Wächter and Biegler 2006, section 3.1). With nonlinear
constraints `b` grows with the KKT error, as in stabilised SQP (Wright 1998).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arrays import finite_or
from ..._kkt.scales import Scales, local_scales
from ..._kkt.system import System, Values, rigid
from ..._problem.scales import FirstScales
from . import constants as tuned
from .state import Iterate, Phase, Run, State, when


class Equations(NamedTuple):
    scales: Scales
    weights: Array  # the inverses of the constraints' scales, since dividing is slow
    rows: Array  # zero where absent
    held: Array  # the variables that do not move
    dual: Array  # the Lagrangian's largest change over a variable's scale
    metric: Array  # the curvature that a damping of 1 adds
    penalty: Array  # the regularisation's part of `b`
    a: Array
    b: Array
    damping: Array
    factor: Any
    dx: Array  # the step that aims at `mu = 0`
    dy: Array


def solve(
    system: System, matrices: Any, point: Iterate, at: Values, lanes: Array, state: State
) -> Equations:
    (x, s, y), kinds, run = point, system.kinds, state.run
    active_set, restoring = state.phase == Phase.ACTIVE_SET, state.phase == Phase.RESTORATION
    eps, present = float(jnp.finfo(x.dtype).eps), at.rows > -jnp.inf
    rows = jnp.where(present, at.rows, 0)
    residual = jnp.abs(rows + jnp.where(active_set, 0, s))
    scales, slope = _scales(system, matrices, point, at, residual, state)
    scale, _, c_scale, f_scale = scales

    lower, upper = run.interior
    held = active_set & jnp.where(at.residual >= 0, x <= lower, x >= upper)
    held |= system.lower == system.upper
    small, inverse, weights = eps**tuned.REGULARISATION_POWER, 1 / scale, 1 / c_scale
    metric = f_scale * inverse * inverse
    lacking = jnp.maximum(metric - jnp.abs(at.diagonal), 0)
    # Where the curvature vanishes at a minimum, as for x^4, that would soon outweigh it. A variable
    # near its minimum, on which no constraint acts, needs only a share of its own curvature.
    near = jnp.abs(at.residual) < tuned.SMALL * scale * at.diagonal
    alone = active_set & (scales.terms == 0) & near
    proximal = small * run.proximal * jnp.where(alone, jnp.minimum(lacking, at.diagonal), lacking)
    a = jnp.where(held, rigid(x.dtype), proximal)

    # Where dependent constraints' linearisations disagree, a small `b` would blow up `y`. The
    # curvature that comes of a large `y` is in `f_scale`, and must not make `b` smaller still.
    primal, dual = system.reduce(
        "max max", residual * weights, jnp.where(held, 0, jnp.abs(at.residual)) * scale
    )
    objective_alone = slope + run.f_scale
    relative = jnp.minimum(dual / jnp.minimum(f_scale, objective_alone), 1)
    error = jnp.maximum(primal, tuned.DUAL_WEIGHT * relative)
    stable = jnp.maximum(
        jnp.where(kinds.linear | active_set, 0, tuned.STABILISATION * error), small
    )
    capped = jnp.minimum(f_scale, tuned.PENALTY_SCALE * objective_alone)
    penalty = jnp.where(kinds.bound, 0, stable * run.penalty * c_scale * (c_scale * (1 / capped)))
    a, penalty = when(restoring, lambda: _for_restoration(a, penalty, state), (a, penalty))
    counts = present & (~active_set | (~kinds.bound & (~kinds.inequality | (y > 0) | (rows > 0))))
    b = penalty + jnp.where(kinds.inequality & ~active_set, s / y, 0)
    b = jnp.where(counts, jnp.minimum(b, rigid(x.dtype)), rigid(x.dtype))

    first = jnp.where(state.damping > 0, state.damping / tuned.DAMPING_DECAY, tuned.FIRST_DAMPING)
    first = jnp.where(
        active_set, eps**tuned.NEGLIGIBLE_POWER, jnp.maximum(first, eps**tuned.LEAST_DAMPING_POWER)
    )
    least = jnp.where(active_set, 0, run.least_damping)
    factor, damping = _corrected(system, matrices, a, b, metric, least, first, lanes)
    target = jnp.where(counts, jnp.where(restoring, penalty * y, 0) - rows, 0)
    dx, dy = system.solve(factor, jnp.where(held, 0, -at.residual), target)
    dx, dy = jnp.where(held, 0, dx), jnp.where(counts, dy, 0)
    return Equations(
        scales, weights, rows, held, dual, metric, penalty, a, b, damping, factor, dx, dy
    )


def _for_restoration(a: Array, penalty: Array, state: State) -> tuple[Array, Array]:
    """Its objective is the weighted violation. Without a proximal term, its barrier runs off."""
    restoring, run = state.phase == Phase.RESTORATION, state.run
    proximal = tuned.RESTORATION_PROXIMAL * state.mu / run.scale / run.scale
    return (
        jnp.where(restoring, a + proximal, a),
        jnp.where(restoring, finite_or(1 / run.weights, 0) ** 2, penalty),
    )


def _scales(
    system: System, matrices: Any, point: Iterate, at: Values, residual: Array, state: State
) -> tuple[Scales, Array]:
    """Positive scales for the phase's own problem, and the objective's largest slope in them."""
    run, restoring = state.run, state.phase == Phase.RESTORATION
    gradient = jnp.where(restoring, 0, at.gradient)
    first = FirstScales(run.scale, state.history.f_scale)
    scale, terms, c_scale, f_scale = local_scales(
        system, matrices, point.x, point.y, gradient, at.diagonal, first
    )
    scale = jnp.where(restoring, jnp.maximum(run.scale, jnp.abs(point.x)), scale)
    free = system.lower < system.upper
    (slope,) = system.reduce("max", jnp.where(free, jnp.abs(gradient), 0) * scale)
    f_scale = jnp.maximum(f_scale, jnp.where(state.phase == Phase.ACTIVE_SET, 0, state.mu))
    f_scale = jnp.where((slope == 0) | (f_scale == 0), jnp.maximum(f_scale, run.f_scale), f_scale)
    f_scale = jnp.where(restoring, state.search.violation + state.mu, f_scale)
    c_scale = jnp.where(c_scale > 0, c_scale, finite_or(1 / run.weights, 1)) + residual
    return Scales(scale, terms, c_scale, f_scale), slope


def relaxed(
    system: System, e: Equations, gap: Array, dx: Array, dy: Array, ahead: Array, run: Run
) -> Run:
    """With less regularisation where that is what the step leaves of the residuals.

    `gap` is the constraints' residual, and `ahead` whether the duality gap leads stationarity.
    """
    (scale, *_, f_scale), dual = e.scales, e.dual
    dual_left, primal, primal_left = system.reduce(
        "max max max",
        jnp.where(e.held, 0, e.a * jnp.abs(dx)) * scale,
        jnp.abs(gap) * e.weights,
        e.penalty * jnp.abs(dy) * e.weights,
    )
    rounding = tuned.ROUNDING * jnp.finfo(dx.dtype).eps

    def share(old: Array, hinders: Array, least: float) -> Array:
        return jnp.maximum(jnp.where(hinders, tuned.RELAXATION * old, old), least)

    # The rounding of a large penalty holds back the variables, as their own regularisation does.
    rounded = ahead & (dual > tuned.DUAL_LAG * primal * f_scale)
    penalty = share(
        run.penalty, primal_left > tuned.HINDRANCE * primal + rounding, tuned.LEAST_PENALTY
    )
    return run._replace(
        proximal=share(run.proximal, dual_left > tuned.HINDRANCE * dual, tuned.LEAST_PROXIMAL),
        penalty=jnp.where(
            rounded, jnp.minimum(run.penalty / tuned.RELAXATION, tuned.MOST_PENALTY), penalty
        ),
    )


def _corrected(
    system: System,
    matrices: Any,
    a: Array,
    b: Array,
    metric: Array,
    least: Array,
    first: Array,
    lanes: Array,
) -> tuple[Any, Array]:
    """The factorisation with the right inertia, and the damping that gave it."""

    def wrong(carry: tuple[Any, Array, Array]) -> Array:
        return lanes & ~carry[1] & (carry[2] < tuned.MOST_DAMPING)

    def damp(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        more = jnp.maximum(tuned.DAMPING_GROWTH * carry[2], first)
        damping = jnp.where(wrong(carry), more, carry[2])
        return *system.factor(matrices, a + damping * metric, b), damping

    start = *system.factor(matrices, a + least * metric, b), least
    factor, _, damping = jax.lax.while_loop(lambda c: jnp.any(wrong(c)), damp, start)
    return factor, damping
