"""Finds a scale for each variable from derivative products alone, without a matrix.

The Hessian's diagonal is estimated by probing, as in Bekas, Kokiopoulou and Saad (2007).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import finite_or, largest
from .._linalg.probing import column_norms, norms, probes
from . import constants as tuned
from .equilibration import AtStart, Terms, count, equilibrated, reciprocal, without_rounding
from .lagrangian import kkt_operator
from .model import Model
from .scales import (
    FirstScales,
    is_remote,
    least_scale,
    objective_change,
    reduce_vectors,
    variable_scales,
)


def _measure(
    model: Model, x: Array, y: Array, known: Array, guess: Array, values: Array
) -> tuple[Array, Array, Array, Array]:
    """Four sizes for each variable, from which its scale is chosen.

    They are the objective's slope, the Hessian's diagonal, the size of the terms of `J' y`, and a
    distance. Over that distance, the variable changes the constraints by as much as their `values`
    plus the change that the `known` scales cause. `guess` scales the Hessian's probes.
    """
    raw_pullback = jax.vjp(model.rows, x)[1]
    pullback, operator = model.guard(raw_pullback), kkt_operator(model, x, y)
    pushforward = jax.vjp(raw_pullback, jnp.zeros_like(y))[1]
    z, w = probes(x.size, model.dtype), probes(y.size, model.dtype)
    changes = column_norms(jax.vmap(lambda v: pushforward((v * known,))[0])(z))
    weights = reciprocal(values + finite_or(changes, 0))
    sums = jax.vmap(lambda v: pullback(v)[0])(jnp.concatenate([w * y[None], w * weights[None]]))
    return (
        finite_or(jnp.abs(jax.grad(model.objective)(x)), 0),
        _diagonal(lambda v: operator(v, jnp.zeros_like(y))[0], guess),
        finite_or(column_norms(sums[: len(w)]), 0),
        reciprocal(column_norms(sums[len(w) :])),
    )


def first_scales(model: Model, x: Array, thorough: bool = True) -> FirstScales:
    """Runs the equilibration that all methods share, with probed norms in place of matrices."""
    rows, raw_pullback = jax.vjp(model.rows, x)
    no_y, ones, pullback = jnp.zeros_like(rows), jnp.ones_like(x), model.guard(raw_pullback)
    pushforward, operator = jax.vjp(raw_pullback, no_y)[1], kkt_operator(model, x, no_y)

    # A probed norm does not tell how many terms it sums, so it counts as one term.
    def of_jacobian(v: Array) -> tuple[Array, Array]:
        total = finite_or(norms(lambda v: pushforward((v,))[0], v), 0)
        return total, count(total)

    def of_transposed(w: Array) -> tuple[Array, Array]:
        total = finite_or(norms(lambda w: pullback(w)[0], w), 0)
        return total, count(total)

    def curvature(scale: Array) -> Array:
        return _diagonal(lambda v: operator(v, no_y)[0], jnp.where(scale > 0, scale, 1))

    slopes, slope = of_jacobian(ones)[0], finite_or(jnp.abs(jax.grad(model.objective)(x)), 0)
    remote = (model.floor == 0) & is_remote(-rows, slopes * jnp.maximum(largest(x), 1))
    value = jnp.where(remote, 0, finite_or(jnp.abs(rows), 0))
    to_minimum = finite_or(slope / norms(lambda v: operator(v, no_y)[0], ones), 0)
    bounds = model.bound("lower"), model.bound("upper")
    start = AtStart(x, *bounds, value, finite_or(value / slopes, 0), slope, to_minimum)
    terms = Terms(of_jacobian, of_transposed, curvature, reduce_vectors)
    # Without constraints there is nothing to balance, and more passes would only shrink the scales.
    scale = equilibrated(without_rounding(start, reduce_vectors), terms, thorough and rows.size > 0)
    scale = jnp.where(scale > jnp.finfo(x.dtype).tiny ** tuned.SMALLEST_SCALE_POWER, scale, 1)
    change = jnp.mean(objective_change(slope, curvature(scale), scale))
    return FirstScales(scale, jnp.where(change > 0, change, 1))


def _diagonal(product: Callable[[Array], Array], scale: Array) -> Array:
    """Estimates the magnitude of a matrix's diagonal, best when `scale` balances the matrix."""
    z = probes(scale.size, scale.dtype)
    products = jax.vmap(lambda v: product(v * scale))(z)
    return finite_or(jnp.abs(jnp.sum(z * products, axis=0)) / scale, 0)


def local_scales(model: Model, x: Array, y: Array, first: FirstScales) -> tuple[Array, Array]:
    """The scales that precondition the steps, and the scales that the stopping test uses.

    The two follow similar rules. The steps' scales also take the violations into account, and are
    longer near zero, because a variable with a short scale would be slow to move.
    """
    value, rows, longest = jnp.abs(x), model.rows(x), first.variables
    slope, curvature, terms, by_constraints = _measure(
        model, x, y, value, jnp.maximum(longest, value), jnp.abs(rows)
    )
    # Multiplying a violation by its multiplier puts it in the objective's unit.
    penalties = finite_or(jnp.maximum(y * rows, 0), 0)
    most = jnp.maximum(largest(objective_change(slope, curvature, value)), largest(penalties))
    matters = most / (slope + terms + jnp.sqrt(curvature) * jnp.sqrt(most))
    alone = 1 / (reciprocal(by_constraints) + finite_or(curvature / slope, 0))
    natural = jnp.where(most > 0, matters, alone)
    cap = jnp.maximum(tuned.LOCAL_CAP * by_constraints, jnp.maximum(largest(x), 1))
    natural = jnp.where(by_constraints > 0, jnp.minimum(natural, cap), natural)
    return (
        jnp.maximum(value, jnp.clip(finite_or(natural, longest), least_scale(longest), longest)),
        variable_scales(x, slope, curvature, terms, first, reduce_vectors),
    )
