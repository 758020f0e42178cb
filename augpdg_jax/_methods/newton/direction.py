"""The damped Newton direction on the free variables.

The damping grows until the matrix is positive definite, as in Nocedal and Wright (2006), Algorithm
3.3. Here it multiplies a scaled diagonal, and starts from the value that the last step left. If the
direction would push variables through their bounds, they are held and the system is solved again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arrays import finite_or
from ..._problem.lagrangian import Point
from ..._problem.model import Model
from . import constants as tuned
from .linear_solvers import Factor, Solver


class Direction(NamedTuple):
    dx: Array
    factor: Factor
    free: Array
    damping: Array
    solves: Array  # The number of factorisations whose matrix was positive definite.
    factorisations: Array
    done: Array


def newton_direction(
    model: Model, solver: Solver, point: Point, damping: Array, metric: Array
) -> Direction:
    """The direction at `point`. The first attempt adds `damping * metric` to the diagonal."""

    def factorise(free: Array, damping: Array) -> Factor:
        return solver.factor(free, damping * metric)

    def attempt(old: Direction) -> Direction:
        factor = factorise(old.free, old.damping)
        dx = solver.solve(factor, -point.gradient)
        definite = jnp.all(jnp.isfinite(dx))
        outward = model.blocked(point.x, dx) & (old.solves < tuned.MOST_BOUND_CHANGES)
        more = jnp.maximum(
            tuned.INDEFINITE_RISE * old.damping, tuned.INDEFINITE_DAMPING * model.eps
        )
        return Direction(
            dx=finite_or(dx, 0),
            factor=factor,
            free=old.free & ~outward,
            damping=jnp.where(definite, old.damping, more),
            solves=old.solves + definite,
            factorisations=old.factorisations + 1,
            done=definite & ~jnp.any(outward),
        )

    free, zero = ~model.blocked(point.x, -point.gradient), jnp.int32(0)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(factorise, free, damping))
    first = Direction(jnp.zeros_like(point.x), blank, free, damping, zero, zero, jnp.bool(False))
    return jax.lax.while_loop(
        lambda d: ~d.done & (d.factorisations < tuned.MOST_FACTORISATIONS), attempt, first
    )
