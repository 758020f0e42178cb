"""The second-order test: looks for negative curvature at a KKT point, without a matrix.

Conjugate gradients stop at a direction of negative curvature, as in Nocedal and Wright (2006),
Algorithm 7.1. A penalty keeps that direction along the active constraints, so no basis of their
null space is needed. A few rounds search the cone that the weakly active constraints leave open. A
direction counts only if the augmented Lagrangian is seen to fall along it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import finite_or, largest
from .._linalg.krylov import conjugate_gradients, enough_iterations
from .._linalg.probing import irregular
from .._problem import lagrangian
from .._problem.local_scaling import LocalScaling
from .._problem.model import Model
from . import constants as tuned
from .kkt import Errors


class Descent(NamedTuple):
    found: Array
    x: Array


class _Search(NamedTuple):
    at_bound: Array  # Marks the variables that a direction may not move.
    active: Array  # Marks the constraints that a direction may not change.
    round: Array
    descent: Descent


def descend(model: Model, local: LocalScaling, errors: Errors, tol: Array) -> Descent:
    """Looks for a lower point along negative curvature.

    At first only the constraints and bounds with a clearly positive multiplier are held. Each round
    also holds the weakly active ones that the last direction crossed. The rounds are then repeated
    with the opposite sign of the direction.
    """
    x, y, scale, eps = local.x, errors.y, local.scale, model.eps
    operator = lagrangian.kkt_operator(model, x, y)
    hessian_norm = largest(local.curvature)
    objective_scale = largest(local.gradient) + hessian_norm
    penalty, normalise = eps**tuned.CURVATURE_PENALTY_POWER, finite_or(1 / local.effective_slope, 0)
    curvature, faintest = local.curvature / hessian_norm, eps**tuned.FAINTEST_CURVATURE_POWER
    diagonal = jnp.maximum(curvature, faintest) + penalty * local.column_norm**2
    shift = faintest * curvature + tuned.CURVATURE_SHIFT * eps * diagonal
    limit = enough_iterations(x.size, tuned.CURVATURE_PRODUCTS)

    def jacobian_product(v: Array) -> Array:
        return finite_or(normalise * operator(v * scale, jnp.zeros_like(y))[1], 0)

    def negative_curvature(at_bound: Array, active: Array) -> tuple[Array, Array]:
        def product(v: Array) -> Array:
            dy = jnp.where(active, hessian_norm * penalty * normalise * jacobian_product(v), 0)
            image = operator(v * scale, dy)[0] * scale / hessian_norm
            return jnp.where(at_bound, 0, image + shift * v)

        enough = eps**tuned.CURVATURE_RESIDUAL_POWER
        end = conjugate_gradients(
            product,
            jnp.where(at_bound, 0, irregular(x) * jnp.sqrt(diagonal)),
            1 / diagonal,
            lambda i: (i.squared_residual > enough) & (i.iterations < limit),
        )
        return ~end.convex, finite_or(end.direction / largest(end.direction), 0)

    rho = jnp.where(normalise > 0, penalty * objective_scale * normalise * normalise, 1)
    near, rounds = jnp.sqrt(tol), tuned.CURVATURE_ROUNDS
    strong_bounds = jnp.abs(errors.bound_multipliers) * scale > near * objective_scale
    strong_rows = (model.floor < 0) | (y * local.slope > near * objective_scale)

    def attempt(old: _Search) -> _Search:
        curved, direction = negative_curvature(old.at_bound, old.active)
        descent = jax.lax.cond(
            curved, lambda: _lowest(model, local, y, rho, direction, tol), lambda: old.descent
        )
        direction = jnp.where(old.round < rounds, direction, -direction)
        at_bound = old.at_bound | model.blocked(x, direction, near * scale)
        active = old.active | ((local.rows * normalise > -near) & (jacobian_product(direction) > 0))
        onward = jnp.where(curved, old.round + 1, (old.round // rounds + 1) * rounds)
        return _Search(
            jnp.where(onward == rounds, strong_bounds, at_bound),
            jnp.where(onward == rounds, strong_rows, active),
            jnp.where(~curved & (old.round == 0), 2 * rounds, onward),
            descent,
        )

    def unfinished(search: _Search) -> Array:
        return (hessian_norm > 0) & ~search.descent.found & (search.round < 2 * rounds)

    start = _Search(strong_bounds, strong_rows, jnp.int32(0), Descent(jnp.bool(False), x))
    return jax.lax.while_loop(unfinished, attempt, start).descent


def _lowest(
    model: Model, local: LocalScaling, y: Array, rho: Array, direction: Array, tol: Array
) -> Descent:
    """The lowest point of the augmented Lagrangian on a grid, both ways along `direction`."""
    grid = np.geomspace(*tuned.DESCENT_STEPS)
    steps = np.concatenate([[0], grid, -grid]).astype(model.dtype)
    gradient_norm = largest(local.gradient)
    size = jnp.where(gradient_norm > 0, gradient_norm + largest(local.curvature), 0)
    noise = tuned.DESCENT_ROUNDING * model.eps * (jnp.abs(local.objective) + size)
    noise += tuned.DESCENT_SLOPE * tol * size * np.abs(steps)

    def along(step: Array) -> Array:
        return model.project(local.x + step * direction * local.scale)

    values = jax.lax.map(
        lambda t: lagrangian.evaluate(model, along(t), y, rho, 1 / rho).value, steps
    )
    fall = finite_or(values[0] - values - noise, 0)
    return Descent(jnp.max(fall) > 0, along(jnp.asarray(steps)[jnp.argmax(fall)]))
