"""Ranks the lanes, and merges those that found the same minimum.

Two solutions are the same minimum if they agree in every variable, to within their accuracy. They
are also the same if neither the objective nor a violation rises on the segment between them. The
second test needs no unit, and it also joins the points of a flat valley or face.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import finite_or
from ..._core.solution import Solution
from ..._problem.model import Model
from ..._problem.scales import least_scale
from ..._termination.convergence import worst

# A lane's error is taken to be `_MARGIN` times its worst residual, but at most `_COARSEST`.
_MARGIN, _COARSEST = 10, 1e-2
# A move of this many times `eps` shows the functions' rounding, and little else.
_ROUNDING = 8
# This many moves of each size are tried. With fewer, rounding would more often be missed by chance.
_PROBES = 8
# A segment is sampled at these fractions, from its higher end. They crowd towards that end, where a
# ridge may be narrow, and are uneven so that they do not all land on a lattice of minima.
_FRACTIONS = 0.001, 0.011, 0.073, 0.229, 0.414, 0.618, 0.859
# At most this many minima with the same objective get the segment test, since each costs a pass
# over all the lanes.
_MOST_TIES = 64


class Merged(NamedTuple):
    """The distinct minima, padded to one entry for each lane with `best` and a count of 0."""

    best: Solution
    minima: Solution
    counts: Array
    reached: Array


class _Point(NamedTuple):
    x: Array
    values: Array  # The objective, followed by each constraint's violation.
    radius: Array  # The likely error in each variable.
    vicinity: Array  # The worst error in each variable, as at a cusp or near zero in a wide box.
    play: Array  # How much the objective changes within the radius.
    ceiling: Array  # How high `values` may rise on a segment without counting as a ridge.


class _Labelling(NamedTuple):
    labels: Array  # Each lane's minimum, or -1 if it has none yet.
    minima: Array  # The number of minima so far.
    last_leader: Array  # The lowest lane of the latest minimum.
    ties: Array  # The number of minima in a row that had the same objective as the one before.


def merge(model: Model, starts: list[Array], solutions: Solution) -> Merged:
    """Finds the distinct minima. Derivatives flow only through the lanes that are picked."""
    model, starts, fixed = jax.lax.stop_gradient((model, starts, solutions))
    typical = jnp.mean(finite_or(jnp.abs(jax.vmap(model.pack)(starts)), 0), axis=0)
    points = jax.vmap(lambda solution: _point(model, typical, solution))(fixed)
    best = _best(model, points, fixed)
    reached = _labels(model, points, fixed)

    lanes = jnp.arange(len(reached))
    # A failed lane gets a slot that is out of range, so it is not counted.
    slot = jnp.where(reached < 0, len(reached), reached)
    counts = jnp.zeros_like(reached).at[slot].add(1, mode="drop")
    by_minimum = jnp.lexsort((lanes, fixed.objective, slot))
    leaders = jnp.where(counts > 0, by_minimum[jnp.cumsum(counts) - counts], best)
    return Merged(_take(solutions, best), _take(solutions, leaders), counts, reached)


def _take(tree: Solution, index: Array) -> Solution:
    return jax.tree.map(lambda a: a[index], tree)


def _values(model: Model, x: Array) -> Array:
    x = model.project(x)
    return jnp.append(model.objective(x), model.violations(model.rows(x)))


def _point(model: Model, typical: Array, solution: Solution) -> _Point:
    x = model.pack(jax.tree.leaves(solution.x))
    accuracy = jnp.clip(_MARGIN * worst(solution.residuals), model.eps**0.5, _COARSEST)
    scale = jnp.maximum(jnp.abs(x), least_scale(typical))
    half = np.random.default_rng(0).uniform(-1, 1, (_PROBES // 2, x.size)).astype(model.dtype)
    moves = scale[None] * np.concatenate([half, -half])
    moves = jnp.concatenate([0 * x[None], _ROUNDING * model.eps * moves, accuracy * moves])
    values = jax.lax.map(lambda move: _values(model, x + move), moves)
    changes = finite_or(jnp.abs(values[1:] - values[:1]), 0)
    rounding, play = changes[:_PROBES].max(axis=0), changes[_PROBES:].max(axis=0)
    noise = 4 * rounding[0] + _ROUNDING * model.eps * jnp.abs(values[0, 0])
    return _Point(
        x,
        values[0],
        accuracy * scale,
        jnp.maximum(jnp.sqrt(accuracy) * scale, accuracy * typical),
        play[0] + noise,
        # A segment leaves a curved constraint, so a violation gets more room than the objective.
        values[0] + play.at[0].set(noise),
    )


def _best(model: Model, points: _Point, solutions: Solution) -> Array:
    """The lowest solved lane. If none is solved, it is the least infeasible, then the lowest."""
    feasible = solutions.success | (solutions.residuals.feasibility <= model.eps**0.5)
    violation = jnp.where(feasible, 0, jnp.max(points.values[:, 1:], axis=1, initial=0))
    undefined = jnp.isnan(solutions.objective + violation)
    return jnp.lexsort((solutions.objective, violation, undefined, ~solutions.success))[0]


def _labels(model: Model, points: _Point, solutions: Solution) -> Array:
    """The index of each lane's minimum, or -1 for a lane that failed.

    The lowest lane without a label starts a new minimum, and every lane that matches it joins it.
    """

    def unlabelled(labels: Array) -> Array:
        return solutions.success & (labels < 0)

    def label_next(carry: _Labelling) -> _Labelling:
        labels, number, previous, ties = carry
        waiting = unlabelled(labels)
        lowest = jnp.argmin(jnp.where(waiting, solutions.objective, jnp.inf)).astype(jnp.int32)
        leader = jax.tree.map(lambda a: a[lowest], points)
        near, tied, close = jax.vmap(lambda point: _compare(leader, point))(points)
        ties = jnp.where(tied[previous], ties + 1, 0)
        doubtful = waiting & ~near & (close | tied & (ties <= _MOST_TIES))
        joined = jax.lax.cond(
            doubtful.any(),
            lambda: doubtful & jax.vmap(lambda point: _no_ridge(model, leader, point))(points),
            lambda: doubtful,
        )
        labels = jnp.where(waiting & near | joined, number, labels).at[lowest].set(number)
        return _Labelling(labels, number + 1, lowest, ties)

    def unfinished(carry: _Labelling) -> Array:
        return unlabelled(carry.labels).any() & (carry.minima < len(carry.labels))

    zero = jnp.int32(0)
    start = _Labelling(jnp.full(solutions.status.shape, -1, jnp.int32), zero, zero, zero)
    return jax.lax.while_loop(unfinished, label_next, start).labels


def _compare(a: _Point, b: _Point) -> tuple[Array, Array, Array]:
    """Whether two points agree closely in `x`, agree in the objective, and agree roughly in `x`."""
    distance = jnp.abs(a.x - b.x)
    return (
        jnp.all(distance <= a.radius + b.radius),
        jnp.abs(a.values[0] - b.values[0]) <= a.play + b.play,
        jnp.all(distance <= a.vicinity + b.vicinity),
    )


def _no_ridge(model: Model, low: _Point, high: _Point) -> Array:
    def level(fraction: Array) -> Array:
        values = _values(model, high.x + fraction * (low.x - high.x))
        return jnp.all(values <= jnp.maximum(low.ceiling, high.ceiling))

    return jax.lax.map(level, np.array(_FRACTIONS, model.dtype)).all()
