"""Tests, without derivatives, whether kinks hide a way downhill from a KKT point."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import finite_or, largest, select
from .._problem.model import Model
from .sight import around, probe_length

_SAMPLES = 128  # Each search looks at this many points.
# The samples lie so far from the best direction, in turn. A large spread ignores that direction.
_SPREADS = (100, 1, 100, 0.3)


class Escape(NamedTuple):
    found: Array
    x: Array


class _Search(NamedTuple):
    samples: Array
    level: Array  # The objective at the point itself.
    allowed: Array  # The constraints' violations at the point itself.
    most: Array  # The objective's largest rise at any sample.
    least: Array  # Its least rise at a feasible sample, which lies in `direction`.
    direction: Array


def is_on_a_ridge(model: Model, x: Array, y: Array, free: Array, tol: Array) -> Array:
    """Whether the Lagrangian falls beside the point, as it does on a concave kink."""
    model, step = model.kept_inside(), probe_length(tol)

    def values(x: Array) -> tuple[Array, Array]:
        objective = model.objective(x)
        return objective, objective + jnp.sum(jnp.where(y != 0, y * model.rows(x), 0))

    objective, lagrangian = jax.vmap(values)(around(model, x, tol, free))
    change = step * jnp.abs(objective[0]) + largest(objective - objective[0])
    return jnp.any(lagrangian < lagrangian[0] - jnp.sqrt(tol) * change)


def may_be_dead(x: Array, on_a_kink: Array, tol: Array) -> Array:
    """Whether the point has zeros and lies on a kink, as the weights of a dead neuron do."""
    return on_a_kink & jnp.any(jnp.abs(x) < probe_length(tol))


def escape(model: Model, x: Array, wanted: Array, tol: Array) -> Escape:
    """Searches around `x` for a lower point that is as feasible, if that is `wanted`.

    Where many kinks meet, the solver cannot try every choice of their pieces, and may miss one that
    leads downhill. One search moves all the variables a little. Another moves only those that are
    zero, and far enough for curvature to show, since a neuron with zero weights has no slope.
    """
    of_all = jnp.sqrt(tol) * jnp.maximum(jnp.abs(x), 1)
    of_zeros = jnp.where(jnp.abs(x) < probe_length(tol), tol**0.25, 0)
    search = functools.partial(_search, model.kept_inside(), x, wanted, tol)
    found, points = jax.vmap(search)(jnp.stack([of_all, of_zeros]))
    return Escape(found.any(), jnp.where(found[1], points[1], points[0]))


def _search(model: Model, x: Array, wanted: Array, tol: Array, lengths: Array) -> Escape:
    """A random local search, among the points whose largest move is one of these `lengths`."""
    rates = np.random.default_rng(0).uniform(0, 100, x.size).astype(x.dtype)

    def sample(old: _Search) -> _Search:
        is_first, spread = old.samples == 0, jnp.asarray(_SPREADS, x.dtype)
        noise = jnp.sin(rates * old.samples.astype(x.dtype))  # The first sample is `x` itself.
        direction = old.direction + spread[old.samples % len(spread)] * noise
        direction = finite_or(direction / largest(jnp.where(lengths > 0, direction, 0)), 0)
        point = model.project(x + lengths * direction)
        objective, violations = model.objective(point), model.violations(model.rows(point))
        level, allowed = select(is_first, (objective, violations), (old.level, old.allowed))
        rise = objective - level
        better = jnp.all(violations <= allowed) & (rise < old.least) & jnp.any(point != x)
        best = select(better, (rise, direction), (old.least, old.direction))
        most = jnp.maximum(old.most, finite_or(rise, 0))
        return _Search(old.samples + 1, level, allowed, most, *best)

    zero, no_rows = jnp.zeros((), x.dtype), jnp.zeros(model.program.rows.size, x.dtype)
    begun = _Search(jnp.int32(0), zero, no_rows, zero, zero + jnp.inf, jnp.zeros_like(x))
    end = jax.lax.while_loop(lambda now: wanted & (now.samples <= _SAMPLES), sample, begun)
    margin = tol * jnp.abs(end.level) + jnp.sqrt(tol) * end.most
    return Escape(end.least < -margin, model.project(x + lengths * end.direction))
