"""A barrier step: the new `mu`, the direction, and how far the boundary lets it go.

The direction is that of Mehrotra's predictor and corrector (Nocedal and Wright 2006, section 14.2).
"""

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import ratio
from ..._core.solution import Residuals
from ..._problem.scales import near_bounds
from . import barrier, newton
from . import constants as tuned
from .barrier import Errors, Probe
from .lanes import when
from .newton import Equations, Predictor
from .state import Evaluation, Iterate, Latest, Search, State, replace


def compute(here: Evaluation, e: Equations, predictor: Predictor, state: State) -> State:
    (_, s, y), damped = here.point, predictor.damping > 0

    # The predictor changes `y` by the share `q`, and `s` by the share `-1 - q`.
    q = jnp.where(s > 0, predictor.dy / y, 0)
    probe, alpha, dual_alpha = _probe(here, e, predictor, q, state)
    convex = here.system.kinds.quadratic & ~damped
    new = barrier.update(state.barrier, probe, e.scales.objective, convex)

    # If the boundary cuts the predictor short, the second-order term is scaled to the step that is
    # allowed. The whole term would turn back the steps along an unbounded ray. Beside a pole, the
    # predictor is too poor a guide for any such term.
    reach = jnp.minimum(alpha, dual_alpha)
    corrector = jnp.where(reach > tuned.NEAR, 1, alpha * dual_alpha)
    corrector = jnp.where(new.monotone | damped | here.system.kinds.has_poles, 0, corrector)
    aim = jnp.where(s > 0, new.mu + corrector * s * y * q * (1 + q), 0)
    step = _towards(here, e, predictor, aim, new.mu, state)
    recent_damping = jnp.where(damped, predictor.damping, state.regularisation.recent_damping)
    return replace(
        state,
        barrier=new,
        regularisation={"damping": predictor.damping, "recent_damping": recent_damping},
        search=_search(here, e, step, new.mu, state),
        progress={"gap": probe.errors.gap, "move": probe.move, "reach": reach},
        latest=Latest(here.values.objective, Residuals(*probe.errors)),
    )


def _probe(
    here: Evaluation, e: Equations, predictor: Predictor, q: Array, state: State
) -> tuple[Probe, Array, Array]:
    """Returns the probe, and the predictor's primal and dual step sizes to the boundary."""
    (_, s, y), f_scale = here.point, e.scales.objective
    paired, product = s > 0, s * y
    s_shrink, y_shrink, total, pairs, primal, move = here.system.reduce(
        "max max sum sum max max",
        jnp.where(paired, 1 + q, 0),
        -q,
        product,
        paired.astype(s.dtype),
        jnp.abs(e.rows + s - newton.residual_target(here, e)) * e.weights,
        jnp.abs(predictor.dx) / e.scales.variables,
    )
    alpha, dual_alpha = 1 / jnp.maximum(s_shrink, 1), 1 / jnp.maximum(y_shrink, 1)
    left, off_centre, last_move = here.system.reduce(
        "sum max max",
        product * (1 - alpha * (1 + q)) * (1 + dual_alpha * q),
        jnp.where(paired, jnp.abs(product - state.barrier.mu), 0),
        jnp.abs(state.search.direction.x) / e.scales.variables,
    )
    errors = Errors(predictor.dual_error / f_scale, primal, ratio(total, pairs) / f_scale)
    known = jnp.maximum(state.witness.objective, state.origin.objective)
    uphill = ~e.elastic & (state.search.measures.violation == 0) & (here.values.objective > known)
    least_move = jnp.where(state.progress.steps > 0, jnp.minimum(move, last_move), move)
    probe = Probe(errors, off_centre / f_scale, ratio(left, total), move, least_move, uphill)
    return probe, alpha, dual_alpha


def _towards(
    here: Evaluation, e: Equations, predictor: Predictor, aim: Array, mu: Array, state: State
) -> Iterate:
    """Newton's step to the point at which each product `s y` is `aim`."""
    system, (x, s, y) = here.system, here.point
    # In a linear program, variables that cancel each other would run off without a slight pull
    # towards their one bound (Wächter and Biegler 2006, section 3.7).
    lower, upper = near_bounds(x, system.lower, system.upper)
    side = jnp.isfinite(lower).astype(s.dtype) - jnp.isfinite(upper)
    pull = jnp.where(system.kinds.quadratic & ~e.elastic, mu, 0) * side / state.scaling.variables
    centred_s = jnp.where(s > 0, aim / y, 0)
    top = -here.values.residual - pull
    bottom = newton.residual_target(here, e) - e.rows - centred_s
    dx, dy, _ = newton.refined(here, e, predictor.factor, predictor.damping, top, bottom)
    return Iterate(dx, centred_s - s * (1 + jnp.where(s > 0, dy / y, 0)), dy)


def _search(here: Evaluation, e: Equations, step: Iterate, mu: Array, state: State) -> Search:
    """The line search along this step. Its first trial keeps a fraction to the boundary."""
    (_, s, y), (dx, ds, dy), f_scale = here.point, step, e.scales.objective
    measures, eps = state.search.measures, jnp.finfo(s.dtype).eps
    shrinking = jnp.where(s > 0, -ds / s, 0)
    s_shrink, y_shrink, barrier_slope, slope, length, prices = here.system.reduce(
        "max max sum sum sum sum",
        shrinking,
        jnp.where(s > 0, -(dy / y), 0),
        shrinking,
        jnp.where(e.held, 0, here.values.gradient * dx),
        e.metric * dx * dx,
        jnp.abs(y) * e.scales.constraints,
    )
    slope = jnp.where(e.elastic, 0, slope) + mu * barrier_slope
    # Only a step that has no violation to remove shows the curvature by its slope.
    downhill = (slope < 0) & (measures.violation <= jnp.sqrt(eps)) & ~e.elastic
    fraction = jnp.clip(1 - mu / f_scale, tuned.BOUNDARY, 1 - jnp.sqrt(eps))
    alpha = fraction / jnp.maximum(s_shrink, fraction)
    magnitude = jnp.abs(measures.objective) + jnp.where(e.elastic, jnp.sqrt(f_scale), f_scale)
    return replace(
        state.search,
        direction=step,
        alpha=when(here.finite & here.system.kinds.has_poles, _short_of_poles, here, dx, alpha),
        dual_alpha=fraction / jnp.maximum(y_shrink, fraction),
        backtracks=0,
        residual=e.rows + s,
        slope=slope,
        curvature=jnp.where(downhill, -slope / length, jnp.inf),
        noise=tuned.ROUNDING * eps * magnitude,
        price_noise=eps * prices,
    )


def _short_of_poles(here: Evaluation, dx: Array, alpha: Array) -> Array:
    """Lets no divisor `t` collapse, since a model of `1 / t` holds only over a small factor."""
    (shrink,) = here.system.reduce("max", jnp.where(here.system.kinds.pole, -dx / here.point.x, 0))
    most = 1 - tuned.REDUCTION
    return jnp.minimum(alpha, most / jnp.maximum(shrink, most))
