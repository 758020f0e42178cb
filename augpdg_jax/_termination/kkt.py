"""Measures the KKT conditions' residuals from derivative products, with no matrix.

The conditions are those of Nocedal and Wright (2006), Theorem 12.1. `convergence.py` says how small
the residuals must be; this file does the linear algebra that the test needs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import finite_or, largest, ratio
from .._core.solution import Residuals
from .._linalg.krylov import Iterate, conjugate_gradients, enough_iterations
from .._linalg.probing import irregular, norms
from .._problem.lagrangian import KKTOperator, kkt_operator, plain_gradient
from .._problem.local_scaling import LocalScaling
from .._problem.model import Model
from .._problem.scales import reduce_vectors
from . import constants as tuned
from . import convergence
from .convergence import Point, Step


class Errors(NamedTuple):
    residuals: Residuals
    y: Array
    # Each entry is the lower bound's multiplier minus the upper bound's.
    bound_multipliers: Array
    finite: Array
    # The score ranks points that are not solutions. It falls more steadily than the residuals do.
    score: Array

    @property
    def worst(self) -> Array:
        return jnp.where(self.finite, convergence.worst(self.residuals), jnp.inf)


def is_feasible(model: Model, x: Array, scale: Array, tol: Array) -> Array:
    """Whether a point passes the test of feasibility, with these scales for its variables."""
    rows, pullback = jax.vjp(model.rows, x)
    pushforward = jax.vjp(pullback, jnp.zeros_like(rows))[1]
    size = finite_or(norms(lambda v: pushforward((v,))[0], scale), 0)
    return jnp.all(model.violations(rows) <= tol * convergence.precision(tol) * size)


def measure(model: Model, local: LocalScaling, tol: Array) -> Errors:
    scale = local.scale
    gradient_norm, hessian_norm = largest(local.gradient), largest(local.curvature)
    # If the objective has no gradient to balance, then multipliers of zero are exact.
    y = jnp.where(gradient_norm == 0, 0, local.y)
    residual = local.gradient + jnp.where(gradient_norm == 0, 0, local.constraint_term)

    # A bound that is not quite reached counts, unless the gradient blows up on the way there.
    within = tuned.ACTIVE_BOUND * ratio(jnp.abs(residual), local.curvature) * scale
    at_bound = model.blocked(local.x, -residual, jnp.minimum(tol * local.test_scale, within))
    projected = jnp.where(at_bound, 0, residual)

    violation = model.violations(local.rows)
    on_bound = (local.x == model.bound("lower")) | (local.x == model.bound("upper"))
    point = Point(
        x=local.x,
        y=y,
        rows=local.rows,
        violation=violation,
        gradient=local.gradient / scale,
        residual=residual / scale,
        terms=local.terms / scale,
        columns=local.column_norm / scale,
        held=at_bound | (on_bound & (residual == 0)),
        scale=local.test_scale,
    )
    operator = kkt_operator(model, local.x, local.y)
    measured = convergence.measure(point, local.first, tol, *_magnitudes(operator, local))
    # A Newton step is costly, so it is computed only if the verdict depends on it.
    zeros, yes = jnp.zeros_like(projected), jnp.ones(projected.shape, bool)
    perfect = Step(zeros, zeros, yes, jnp.bool(False))
    at_best = convergence.residuals(measured, perfect, tol, reduce_vectors)[0]
    allowed, rounding = convergence.allowances(measured, tol, reduce_vectors)
    step = jax.lax.cond(
        (convergence.worst(at_best) <= tol) & jnp.any(jnp.abs(measured.residual) > allowed),
        lambda: _newton_step(
            model, operator, local, projected, at_bound, allowed * scale, rounding * scale, tol
        ),
        lambda: perfect,
    )
    found, distance = convergence.residuals(measured, step, tol, reduce_vectors)

    active = (y != 0) | (violation > 0)
    finite = jnp.isfinite(local.objective + jnp.sum(local.x * 0) + jnp.sum(residual * 0))
    finite &= jnp.all(jnp.isfinite(violation) & (~active | jnp.isfinite(local.slope)))
    dual = jnp.maximum(ratio(largest(projected), gradient_norm + hessian_norm), distance)
    primal = jnp.maximum(found.feasibility, found.complementarity)
    score = jnp.maximum(dual, convergence.precision(tol) * primal)
    return Errors(
        found,
        y,
        jnp.where(at_bound, residual / scale, 0),
        finite,
        jnp.where(finite, finite_or(score, model.huge), jnp.inf),
    )


def _magnitudes(operator: KKTOperator, local: LocalScaling) -> tuple[Callable[[Array], Array], ...]:
    """Estimates of `|H| v` and `|J| v` by norms, since derivative products cannot give them."""
    no_y = jnp.zeros_like(local.y)

    def hessian(v: Array) -> Array:
        return finite_or(norms(lambda z: operator(z, no_y)[0], v), 0)

    def jacobian(v: Array) -> Array:
        slope = finite_or(norms(lambda z: operator(z, no_y)[1], v), 0)
        return jnp.minimum(slope, tuned.SECANT_SLOPES * local.secant_slope)

    return hessian, jacobian


def _newton_step(
    model: Model,
    operator: KKTOperator,
    local: LocalScaling,
    residual: Array,
    at_bound: Array,
    allowed: Array,
    rounding: Array,
    tol: Array,
) -> Step:
    """The Newton step that removes the residual. It is abandoned once it is too long to pass.

    A penalty keeps the step along the active constraints. The whole Hessian is used, because its
    diagonal alone would overlook the flat valley of an ill-conditioned problem.
    """
    x, y, scale = local.x, local.y, local.scale
    normalise = finite_or(((y != 0) | (model.floor < 0)) / local.effective_slope, 0)
    hessian_norm = largest(local.curvature)

    def multiplier_step(v: Array) -> Array:
        return hessian_norm * normalise * (normalise * operator(v * scale, jnp.zeros_like(y))[1])

    def product(v: Array) -> Array:
        return jnp.where(at_bound, 0, operator(v * scale, multiplier_step(v))[0] * scale)

    penalty_diagonal = hessian_norm * local.column_norm**2
    limit = enough_iterations(x.size, tuned.NEWTON_PRODUCTS)
    # The residual is divided by its size, so that its squares stay in range.
    size = largest(residual)

    def unfinished(i: Iterate) -> Array:
        remains = jnp.any(jnp.abs(i.residual) * size > allowed + rounding)
        length = largest(i.solution * scale / local.test_scale) * size / hessian_norm
        short = length <= tuned.LONGEST_NEWTON_STEP * tol
        return remains & short & (i.iterations < limit)

    found = conjugate_gradients(
        lambda v: product(v) / hessian_norm,
        -residual / size,
        jnp.where(at_bound, 0, finite_or(hessian_norm / (local.curvature + penalty_diagonal), 1)),
        unfinished,
    )
    step = found.solution * (size / hessian_norm)

    # The step is believed only once the true gradient, evaluated there, confirms it.
    h = model.eps**tuned.SECANT_STEP_POWER
    downhill = -jnp.sign(residual) * irregular(x) * h
    points = jax.vmap(lambda v: model.project(x + v * scale))(jnp.stack([step, downhill]))
    multipliers = jnp.stack([jnp.maximum(y + multiplier_step(step), model.floor), y])
    after, further = jax.vmap(lambda x, y: plain_gradient(model, x, y)[0] * scale)(
        points, multipliers
    )
    secant = jnp.abs(further - residual) + penalty_diagonal * h
    rounding = jnp.minimum(rounding, finite_or(secant / tuned.SECANT_ROUNDING, 0))
    margin = tuned.CONFIRMATION_SLACK * (allowed + rounding)
    fell = convergence.confirms(residual, jnp.maximum(jnp.abs(after) - margin, 0))
    fell |= model.blocked(points[0], -after) | at_bound
    confirmed = jnp.all(fell & (jnp.abs(found.residual) * size <= margin))
    remainder = jnp.where(confirmed, jnp.zeros_like(step), jnp.inf)
    return Step(step * scale, remainder, jnp.full(step.shape, confirmed), jnp.bool(False))
