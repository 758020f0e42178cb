"""A scale for each variable, from derivative products alone.

The first scales are the matrix-free counterpart of those in `scales.py`, whose equilibration sums
magnitudes and counts nonzeros. Products give neither, only norms, so here the constraints cap the
objective's scale and are not averaged with it. The Hessian's diagonal is probed as in
Bekas, Kokiopoulou and Saad (2007).
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import finite_or, largest, ratio
from .._linalg.probing import column_norms, norms, probes
from . import constants as tuned
from .lagrangian import kkt_operator
from .model import Model
from .scales import (
    FirstScales,
    extent,
    is_remote,
    is_significant,
    least_scale,
    near_bounds,
    objective_change,
    reduce_vectors,
    variable_scales,
)


def _inverse(values: Array) -> Array:
    return finite_or(1 / values, 0)


def _measure(
    model: Model, x: Array, y: Array, known: Array, guess: Array, values: Array
) -> tuple[Array, Array, Array, Array]:
    """For each variable: the objective's slope, the Hessian's diagonal, the size of the terms of
    `J' y`, and the distance over which it changes the constraints as their `values` and
    the `known` scales do."""
    raw_pullback = jax.vjp(model.rows, x)[1]
    pullback, operator = model.guard(raw_pullback), kkt_operator(model, x, y)
    pushforward = jax.vjp(raw_pullback, jnp.zeros_like(y))[1]
    z, w = probes(x.size, model.dtype), probes(y.size, model.dtype)
    products = jax.vmap(lambda v: operator(v * guess, jnp.zeros_like(y))[0])(z)
    changes = column_norms(jax.vmap(lambda v: pushforward((v * known,))[0])(z))
    weights = _inverse(values + finite_or(changes, 0))
    sums = jax.vmap(lambda v: pullback(v)[0])(jnp.concatenate([w * y[None], w * weights[None]]))
    return (
        finite_or(jnp.abs(jax.grad(model.objective)(x)), 0),
        finite_or(jnp.abs(jnp.sum(z * products, axis=0)) / guess, 0),
        finite_or(column_norms(sums[: len(w)]), 0),
        _inverse(column_norms(sums[len(w) :])),
    )


def _near_bounds(model: Model, x: Array) -> tuple[Array, Array]:
    return near_bounds(x, model.bound("lower"), model.bound("upper"))


def _without_rounding(model: Model, x: Array) -> tuple[Array, Array]:
    """The sizes of `x` and of the constraints there, less remote limits and rounded zeros."""
    rows, pullback = jax.vjp(model.rows, x)
    no_y, size, ones = jnp.zeros_like(rows), jnp.abs(x), jnp.ones_like(x)
    pushforward, operator = jax.vjp(pullback, no_y)[1], kkt_operator(model, x, no_y)
    slopes = norms(lambda v: pushforward((v,))[0], ones)
    remote = (model.floor == 0) & is_remote(-rows, slopes * jnp.maximum(largest(x), 1))
    rows = jnp.where(remote, 0, rows)
    to_zero = finite_or(jnp.abs(rows) / slopes, 0)
    slope = jnp.abs(jax.grad(model.objective)(x))
    to_minimum = finite_or(slope / norms(lambda v: operator(v, no_y)[0], ones), 0)
    reach = extent(x, *_near_bounds(model, x))
    longest = largest(jnp.concatenate([reach, to_zero, to_minimum]))
    return (
        jnp.where(is_significant(size, longest), size, 0),
        jnp.where(is_significant(to_zero, longest), jnp.abs(rows), 0),
    )


def first_scales(model: Model, x: Array) -> FirstScales:
    """Distances over which each variable changes the functions by their typical size.

    What is known at first is the start, the bounds and the functions' values. Scales spread from
    those along the derivatives, and a variable that none reaches gets 1.
    """
    lower, upper = _near_bounds(model, x)
    width = finite_or(upper - lower, 0)
    no_y, (size, values) = jnp.zeros_like(model.floor), _without_rounding(model, x)

    def balance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        scale, passes, *_ = carry
        guess = jnp.where(scale > 0, scale, 1)
        slope, curvature, _, by_constraints = _measure(model, x, no_y, scale, guess, values)
        alone = _inverse(
            _inverse(by_constraints) + _inverse(width) + finite_or(curvature / slope, 0)
        )
        seed = jnp.where(passes == 0, jnp.maximum(scale, alone), jnp.where(scale > 0, scale, alone))
        terms = objective_change(slope, curvature, seed)
        objective_scale = ratio(jnp.sum(terms), jnp.sum(terms > 0).astype(x.dtype))
        # Where nothing gives a scale, curvatures still say how the variables' scales compare.
        curved = curvature > 0
        logs = ratio(
            jnp.sum(jnp.log(jnp.where(curved, curvature, 1))), jnp.sum(curved).astype(x.dtype)
        )
        objective_scale = jnp.where(
            (objective_scale == 0) & (passes >= tuned.PROBED_PASSES), jnp.exp(logs), objective_scale
        )
        by_objective = _inverse(slope / objective_scale + jnp.sqrt(curvature / objective_scale))
        both = jnp.clip(
            jnp.where(by_constraints > 0, tuned.CONSTRAINT_CAP * by_constraints, jnp.inf),
            tuned.LEAST_CAP * by_objective,
        )
        new = jnp.where(by_objective > 0, jnp.minimum(by_objective, both), seed)
        new = jnp.where(width > 0, jnp.minimum(new, width), new)
        return jnp.maximum(finite_or(new, scale), size), passes + 1, slope, curvature

    def wanted(carry: tuple[Array, ...]) -> Array:
        scale, passes, *_ = carry
        return (passes < tuned.PROBED_PASSES) | (jnp.any(scale == 0) & (passes < tuned.MOST_PASSES))

    start: tuple[Array, ...] = size, jnp.int32(0), jnp.zeros_like(x), jnp.zeros_like(x)
    scale, _, slope, curvature = jax.lax.while_loop(wanted, balance, start)
    scale = jnp.where(scale > jnp.finfo(x.dtype).tiny ** tuned.SMALLEST_SCALE_POWER, scale, 1)
    change = jnp.mean(objective_change(slope, curvature, scale))
    return FirstScales(scale, jnp.where(change > 0, change, 1))


def local_scales(model: Model, x: Array, y: Array, first: FirstScales) -> tuple[Array, Array]:
    """The scales that precondition the steps, and those of the stopping test.

    The two rules are alike. The first also counts violations, and gives longer scales near zero,
    since a variable with a short scale would be slow to move.
    """
    value, rows, longest = jnp.abs(x), model.rows(x), first.variables
    slope, curvature, terms, by_constraints = _measure(
        model, x, y, value, jnp.maximum(longest, value), jnp.abs(rows)
    )
    # The violations, in the objective's unit.
    penalties = finite_or(jnp.maximum(y * rows, 0), 0)
    most = jnp.maximum(largest(objective_change(slope, curvature, value)), largest(penalties))
    matters = most / (slope + terms + jnp.sqrt(curvature) * jnp.sqrt(most))
    alone = 1 / (_inverse(by_constraints) + finite_or(curvature / slope, 0))
    natural = jnp.where(most > 0, matters, alone)
    cap = jnp.maximum(tuned.LOCAL_CAP * by_constraints, jnp.maximum(largest(x), 1))
    natural = jnp.where(by_constraints > 0, jnp.minimum(natural, cap), natural)
    return (
        jnp.maximum(value, jnp.clip(finite_or(natural, longest), least_scale(longest), longest)),
        variable_scales(x, slope, curvature, terms, first, reduce_vectors),
    )
