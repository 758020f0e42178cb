"""Tests, without derivatives, whether kinks hide a way downhill from a KKT point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import finite_or, largest
from .._problem.model import Model
from .sight import probe_length, signed

_SAMPLES = 128  # A way downhill is seldom missed if it fills a few percent of all directions.


class Escape(NamedTuple):
    found: Array
    x: Array


class _Samples(NamedTuple):
    taken: Array
    level: Array  # The objective at the point itself.
    allowed: Array  # The constraints' violations at the point itself.
    rise: Array  # The objective's largest rise at any sample.
    fall: Array  # The objective's largest fall at a feasible sample, which is `lowest`.
    lowest: Array


def is_on_a_ridge(model: Model, x: Array, y: Array, free: Array, tol: Array) -> Array:
    """Whether the Lagrangian falls beside the point, as it does on a concave kink."""
    model, step = model.kept_inside(), probe_length(tol)
    move = jnp.where(free, step * jnp.maximum(jnp.abs(x), 1) * signed(x), 0)

    def values(x: Array) -> tuple[Array, Array]:
        objective = model.objective(x)
        return objective, objective + jnp.sum(jnp.where(y != 0, y * model.rows(x), 0))

    points = jnp.stack([x, model.project(x + move), model.project(x - move)])
    objective, lagrangian = jax.vmap(values)(points)
    change = step * jnp.abs(objective[0]) + largest(objective - objective[0])
    return jnp.any(lagrangian < lagrangian[0] - jnp.sqrt(tol) * change)


def has_zeros(x: Array, tol: Array) -> Array:
    return jnp.any(jnp.abs(x) < probe_length(tol))


def escape(model: Model, x: Array, wanted: Array, tol: Array) -> Escape:
    """Samples the points around `x` for a lower one that is as feasible, if that is `wanted`.

    Where many kinks meet, the solver cannot try every choice of their pieces, and may miss one that
    leads downhill. Every other sample moves only the variables that are zero, and moves them far
    enough for curvature to show. A neuron whose weights are all zero has no slope, for example.
    """
    model, is_zero = model.kept_inside(), jnp.abs(x) < probe_length(tol)
    lengths = jnp.where(is_zero, tol**0.25, 0), jnp.sqrt(tol) * jnp.maximum(jnp.abs(x), 1)
    rates = np.random.default_rng(0).uniform(0, 100, x.size).astype(x.dtype)

    def sample(k: Array) -> Array:
        direction = jnp.sin(rates * k.astype(x.dtype))  # The first sample is `x` itself.
        return model.project(x + jnp.where(k % 2 == 1, *lengths) * direction)

    def look_at_next(old: _Samples) -> _Samples:
        point, is_first = sample(old.taken), old.taken == 0
        objective, rows = model.objective(point), model.rows(point)
        violations = jnp.where(model.floor < 0, jnp.abs(rows), jnp.maximum(rows, 0))
        level = jnp.where(is_first, objective, old.level)
        allowed = jnp.where(is_first, violations, old.allowed)
        rise = finite_or(objective - level, 0)
        lower = jnp.all(violations <= allowed) & (-rise > old.fall)
        fall, lowest = jnp.where(lower, -rise, old.fall), jnp.where(lower, point, old.lowest)
        return _Samples(old.taken + 1, level, allowed, jnp.maximum(rise, old.rise), fall, lowest)

    zero, no_rows = jnp.zeros((), x.dtype), jnp.zeros(model.program.rows.size, x.dtype)
    begun = _Samples(jnp.int32(0), zero, no_rows, zero, zero, x)
    end = jax.lax.while_loop(lambda a: wanted & (a.taken <= _SAMPLES), look_at_next, begun)
    return Escape(end.fall > tol * jnp.abs(end.level) + jnp.sqrt(tol) * end.rise, end.lowest)
