"""Ranks the lanes, and merges those that found the same minimum. The rules are model-derived.

Two solutions are one minimum if they agree to their accuracy in every variable, or if nothing
separates them: on the segment between them, neither the objective nor a violation rises. The second
test needs no unit, and it also joins the points of a flat valley or face.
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
from ..._termination.kkt import violations

_MARGIN, _COARSEST = 10, 1e-2  # a lane's accuracy, over its residuals; and the most that it may be
_ROUNDING = 8  # in eps: a move that shows the functions' rounding, and little else
_PROBES = 8  # moves of each size; with fewer, rounding would more often hide by chance
# From the higher end, whose ridge may be narrow. They are uneven, to miss a lattice of minima.
_FRACTIONS = 0.001, 0.011, 0.073, 0.229, 0.414, 0.618, 0.859
_MOST_TIES = 64  # minima of one objective that get the segment test, which costs a pass each


class Merged(NamedTuple):
    """`minima` and `counts` have an entry for each lane. The spare ones are `best`, and 0."""

    best: Solution
    minima: Solution
    counts: Array
    reached: Array


class _Point(NamedTuple):
    x: Array
    values: Array  # the objective, and then each constraint's violation
    radius: Array  # for each variable, how far off it may be
    vicinity: Array  # the same, at worst: at a cusp, or near zero in a wide box
    play: Array  # how much the objective changes within the radius
    ceiling: Array  # what `values` may rise to without making a ridge


def merge(model: Model, starts: list[Array], solutions: Solution) -> Merged:
    """Only the selection of lanes has a derivative."""
    model, starts, fixed = jax.lax.stop_gradient((model, starts, solutions))
    typical = jnp.mean(finite_or(jnp.abs(jax.vmap(model.pack)(starts)), 0), axis=0)
    points = jax.vmap(lambda solution: _point(model, typical, solution))(fixed)
    best = _best(model, points, fixed)
    reached = _labels(model, points, fixed)

    lanes = jnp.arange(len(reached))
    slot = jnp.where(reached < 0, len(reached), reached)  # a failure's is out of range
    counts = jnp.zeros_like(reached).at[slot].add(1, mode="drop")
    by_minimum = jnp.lexsort((lanes, fixed.objective, slot))
    leaders = jnp.where(counts > 0, by_minimum[jnp.cumsum(counts) - counts], best)
    return Merged(_take(solutions, best), _take(solutions, leaders), counts, reached)


def _take(tree: Solution, index: Array) -> Solution:
    return jax.tree.map(lambda a: a[index], tree)


def _values(model: Model, x: Array) -> Array:
    x = model.project(x)
    return jnp.append(model.objective(x), violations(model, model.rows(x)))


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
    """The lowest solved lane; or else the least infeasible, and of equals the lowest."""
    feasible = solutions.success | (solutions.residuals.feasibility <= model.eps**0.5)
    violation = jnp.where(feasible, 0, jnp.max(points.values[:, 1:], axis=1, initial=0))
    undefined = jnp.isnan(solutions.objective + violation)
    return jnp.lexsort((solutions.objective, violation, undefined, ~solutions.success))[0]


def _labels(model: Model, points: _Point, solutions: Solution) -> Array:
    """Each lane's minimum, or -1. The lowest lane that has none takes all that are like it."""

    def unlabelled(labels: Array) -> Array:
        return solutions.success & (labels < 0)

    def label_next(carry: tuple[Array, ...]) -> tuple[Array, ...]:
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
        return labels, number + 1, lowest, ties

    zero = jnp.int32(0)
    start: tuple[Array, ...] = jnp.full(solutions.status.shape, -1, jnp.int32), zero, zero, zero
    return jax.lax.while_loop(
        lambda carry: unlabelled(carry[0]).any() & (carry[1] < len(carry[0])), label_next, start
    )[0]


def _compare(a: _Point, b: _Point) -> tuple[Array, Array, Array]:
    """Whether they agree in `x`; in the objective; and in `x`, roughly."""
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
