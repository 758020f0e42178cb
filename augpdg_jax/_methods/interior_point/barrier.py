"""A barrier step: the choice of `mu`, the direction, and how far the boundary lets it go.

`mu` follows Mehrotra's predictor and corrector (Nocedal and Wright 2006, section 14.2) until a line
search has trouble with that. It then falls monotonically, as in Wächter and Biegler 2006,
equation (7). The floor under `mu` on a nonlinear problem is model-derived.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import ratio
from ..._core.solution import Residuals
from ..._kkt.system import System, Values
from ..._problem.scales import near_bounds
from . import constants as tuned
from .equations import Equations, relaxed
from .state import Iterate, Latest, Phase, State, update


class Errors(NamedTuple):
    """An iterate's, each relative to its scale."""

    dual: Array
    primal: Array
    gap: Array
    move: Array  # the length of the step that aims at `mu = 0`
    alpha: Array  # and the share of it that the boundary allows

    @property
    def worst(self) -> Array:
        return jnp.maximum(jnp.maximum(self.dual, self.primal), self.gap)


def _target(
    system: System, e: Equations, shift: Array, state: State
) -> tuple[Array, Array, Errors]:
    """The new `mu`, what each `s y` is to become, and the iterate's errors."""
    (_, s, y), (scale, *_, f_scale) = state.iterate, e.scales
    convex, paired, eps = system.kinds.quadratic & (e.damping == 0), s > 0, jnp.finfo(s.dtype).eps
    monotone = (state.history.monotone & ~convex) | (state.phase == Phase.RESTORATION)

    # The predictor changes `y` by the share `q`, and `s` by the share `-1 - q`.
    q, product = jnp.where(paired, e.dy / y, 0), s * y
    s_shrink, y_shrink, total, pairs, primal, move = system.reduce(
        "max max sum sum max max",
        jnp.where(paired, 1 + q, 0),
        -q,
        product,
        paired.astype(s.dtype),
        jnp.abs(e.rows + s - shift) * e.weights,
        jnp.abs(e.dx) / scale,
    )
    alpha, dual_alpha = 1 / jnp.maximum(s_shrink, 1), 1 / jnp.maximum(y_shrink, 1)
    gap, least_alpha = ratio(total, pairs), jnp.minimum(alpha, dual_alpha)
    errors = Errors(e.dual / f_scale, primal, gap / f_scale, move, least_alpha)
    left, off_centre = system.reduce(
        "sum max",
        product * (1 - alpha * (1 + q)) * (1 + dual_alpha * q),
        jnp.where(paired, jnp.abs(product - state.mu), 0),
    )

    adaptive = gap * jnp.clip(ratio(left, total), tuned.LEAST_RATIO, 1) ** 3
    floor = jnp.minimum(gap, tuned.LEAD * f_scale * jnp.maximum(errors.dual, primal) ** 2)
    adaptive = jnp.where(convex, adaptive, jnp.maximum(adaptive, floor))
    error = jnp.maximum(jnp.maximum(e.dual, primal * f_scale), off_centre)
    centred = (error <= tuned.CENTRED * state.mu) | (move <= tuned.ROUNDING * eps)
    fall = jnp.clip(jnp.sqrt(state.mu / f_scale), tuned.FASTEST_REDUCTION, tuned.REDUCTION)
    mu = jnp.where(monotone, jnp.where(centred, fall, 1) * state.mu, adaptive)
    mu = jnp.where(pairs > 0, jnp.maximum(mu, eps**tuned.LEAST_MU_POWER * f_scale), 0)

    # A short predictor's second-order term is scaled to the step that it allows. Whole, it would
    # turn back the steps along an unbounded ray.
    corrector = jnp.where(least_alpha > tuned.SHORT_STEP, 1, alpha * dual_alpha)
    corrector = jnp.where(monotone | (e.damping > 0), 0, corrector)
    return mu, jnp.where(paired, mu + corrector * product * q * (1 + q), 0), errors


def step(
    system: System, at: Values, e: Equations, lanes: Array, state: State
) -> tuple[State, Errors]:
    (_, s, y), (*_, f_scale) = state.iterate, e.scales
    restoring, paired, eps = state.phase == Phase.RESTORATION, s > 0, jnp.finfo(s.dtype).eps
    residual, shift = jnp.where(e.held, 0, at.residual), jnp.where(restoring, e.penalty * y, 0)
    mu, aim, errors = _target(system, e, shift, state)

    # Wächter and Biegler's linear damping (section 3.7), or variables that cancel run off.
    lower, upper = near_bounds(state.iterate.x, system.lower, system.upper)
    side = jnp.isfinite(lower).astype(s.dtype) - jnp.isfinite(upper)
    drift = jnp.where(system.kinds.quadratic & ~restoring, mu, 0) * side / state.run.scale
    centred_s = jnp.where(paired, aim / y, 0)
    dx, dy = system.solve(e.factor, -residual - drift, shift - e.rows - centred_s)
    dx, dy = jnp.where(e.held, 0, dx), jnp.where(at.rows > -jnp.inf, dy, 0)
    q = jnp.where(paired, dy / y, 0)
    ds = centred_s - s * (1 + q)

    shrinking = jnp.where(paired, -ds / s, 0)
    # The violation's slope, from `J dx + ds = penalty (y + dy) - (c + s)`.
    weighted = (e.rows + s) * state.run.weights**2
    primal_shrink, dual_shrink, barrier_slope, slope, violation_slope, length = system.reduce(
        "max max sum sum sum sum",
        shrinking,
        -q,
        shrinking,
        jnp.where(e.held, 0, at.gradient * dx),
        weighted * (e.penalty * (y + dy) - e.rows - s),
        e.metric * dx * dx,
    )
    slope = jnp.where(restoring, violation_slope, slope) + mu * barrier_slope
    # Only a step that has no violation to remove shows the curvature by its slope.
    downhill = (slope < 0) & ~restoring & (state.search.violation <= jnp.sqrt(eps))
    boundary = jnp.clip(1 - mu / f_scale, tuned.BOUNDARY, 1 - jnp.sqrt(eps))
    magnitude = jnp.abs(state.search.objective) + jnp.where(restoring, jnp.sqrt(f_scale), f_scale)
    search = state.search._replace(
        direction=Iterate(dx, ds, dy),
        alpha=boundary / jnp.maximum(primal_shrink, boundary),
        dual_alpha=boundary / jnp.maximum(dual_shrink, boundary),
        backtracks=0,
        slope=slope,
        curvature=jnp.where(downhill, -slope / length, jnp.inf),
        noise=tuned.ROUNDING * eps * magnitude,
    )
    ahead = system.kinds.quadratic & (errors.gap < tuned.GAP_LEAD * errors.dual)
    run = relaxed(system, e, e.rows + s, dx, dy, ahead, state.run)
    state = update(lanes & ~restoring, state, run=run)
    latest = Latest(at.objective, Residuals(errors.dual, errors.primal, errors.gap))
    return update(lanes, state, mu=mu, damping=e.damping, search=search, latest=latest), errors
