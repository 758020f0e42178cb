"""The KKT conditions on a solution's active set, and their tangents, for `implicit.py`."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import PyTree, flat
from .._core.lanes import split
from .._core.solution import Solution
from .._problem.lagrangian import plain_gradient
from .._problem.model import Model
from .._run.call import flatten, unflatten
from .sensitivity import LinearSystem


@dataclass(frozen=True)
class KKTSystem:
    """The KKT conditions at one solution, and the direction in which the problem's data move.

    `tangents` has the tangent of each of the model's leaves, or `None` for a leaf that is fixed.
    """

    model: Model
    tangents: list[Array | None]
    solution: Solution

    @functools.cached_property
    def sides(self) -> tuple[Array, Array]:
        """The variables held at their lower bounds, and at their upper ones.

        A variable whose bounds are equal is held even if its multiplier is zero.
        """
        multipliers, model = self.solution.multipliers, self.model
        lower, upper = (
            flat(side, model.dtype) > 0 for side in (multipliers.lower, multipliers.upper)
        )
        return lower | ((model.bound("lower") == model.bound("upper")) & ~upper), upper

    @functools.cached_property
    def linear(self) -> LinearSystem:
        # A failed lane's NaN must not reach the shared data's derivatives, even those of second
        # order.
        def masked(leaf: Array, tangent: Array | None) -> Array:
            if tangent is None:
                return leaf
            return jnp.where(self.solution.success, leaf, jax.lax.stop_gradient(leaf))

        leaves, structure = jax.tree.flatten(self.model)
        model = jax.tree.unflatten(structure, map(masked, leaves, self.tangents))
        varies = jax.tree.unflatten(structure, [t is not None for t in self.tangents])
        program = model.program.differentiable_in(varies.constants, varies.params)
        model = replace(model, program=program)
        x, y = flatten(model, self.solution)
        active = (y > 0) | (model.floor < 0)
        moving = jnp.concatenate([~(self.sides[0] | self.sides[1]), active])
        return LinearSystem(model, x, y, moving & self.solution.success)

    def tangent_of(self, function: Callable[..., PyTree], dx: Array, dy: Array) -> PyTree:
        """The tangent of `function(model, x, y)`, by two reverse passes.

        Forward mode would reject a `custom_vjp`, and could not guard an inactive constraint's NaN.
        """
        model, x, y, _ = self.linear
        rest, moving = split(jax.tree.leaves(model), [m is not None for m in self.tangents])
        structure = jax.tree.structure(model)

        def of_moving(moving: list[Array], x: Array, y: Array) -> PyTree:
            return function(jax.tree.unflatten(structure, rest.fill(moving)), x, y)

        value, pullback = jax.vjp(of_moving, moving, x, y)
        zeros = jax.tree.map(jnp.zeros_like, value)
        transpose = jax.vjp(model.guard_lagrangian(pullback), zeros)[1]
        return self.if_solved(
            transpose(self.if_solved((jax.tree.leaves(self.tangents), dx, dy)))[0]
        )

    def if_solved(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda a: jnp.where(self.solution.success, a, 0), tree)

    def bound_tangent(self) -> Array:
        """The tangent of each variable that a bound holds, which moves with that bound."""
        _, x, y, _ = self.linear

        def held(model: Model, *_: Array) -> Array:
            upper = jnp.where(self.sides[1], model.bound("upper"), 0)
            return jnp.where(self.sides[0], model.bound("lower"), upper)

        return self.tangent_of(held, jnp.zeros_like(x), jnp.zeros_like(y))

    def right_side(self) -> Array:
        change = self.tangent_of(
            plain_gradient, self.bound_tangent(), jnp.zeros_like(self.linear.y)
        )
        return jnp.where(self.linear.moving, -jnp.concatenate(change), 0)

    def solution_tangent(self, answer: Array) -> tuple[PyTree, Array, PyTree]:
        answer, n = jnp.where(self.linear.moving, answer, 0), self.linear.x.size
        dx, dy = answer[:n] + self.bound_tangent(), answer[n:]
        objective, gradient = self.tangent_of(
            lambda m, x, y: (m.objective(x), plain_gradient(m, x, y)[0]), dx, dy
        )
        lower, upper = jnp.where(self.sides[0], gradient, 0), jnp.where(self.sides[1], -gradient, 0)
        x, multipliers = unflatten(self.model, dx, dy, lower, upper)
        return x, objective, multipliers
