"""Implicit differentiation of the KKT conditions, around the loop, for every method.

With the active rows and bounds held fixed, a solution is a root of the Lagrangian's gradient and
the active rows. The tangent rule solves that root's linearisation; JAX transposes it for reverse
mode and differentiates it again for higher orders.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._model.arrays import PyTree, is_traced, join
from .._model.lagrangian import guarded, plain_gradient
from .._model.model import Model
from .._model.solution import Solution
from . import batch, lanes, pieces, stages
from .placement import Placement
from .sensitivity import System, solve_iteratively, solve_least_squares
from .stages import Call


class Lanes:
    """Which of a model's leaves have the batch axis, and where the batch runs."""

    def __init__(self, batched: Model, placement: Placement) -> None:
        self.batched, self.placement = tuple(jax.tree.leaves(batched)), placement


def differentiable(run: Callable[[Call], Solution], call: Call, many: Lanes | None) -> Solution:
    """`run(call)`, with the implicit derivative in place of the loop's."""
    if not is_traced(call):
        return run(call)
    solve = jax.custom_jvp(run)

    def rule(primals: tuple[Call], tangents: tuple[Call]) -> tuple[Solution, Solution]:
        solution = solve(*primals)
        moves = [
            None if isinstance(move, SymbolicZero) or move.dtype == jax.dtypes.float0 else move
            for move in jax.tree.leaves(tangents[0].model)
        ]
        zeros = jax.tree.map(_zero_tangent, solution)
        if not jax.tree.leaves(moves) or solution.status.size == 0:
            return solution, zeros
        layout = (many.batched, many.placement) if many else (None, None)
        x, objective, multipliers = _tangent(*layout, primals[0].model, moves, solution)
        return solution, replace(zeros, x=x, objective=objective, multipliers=multipliers)

    solve.defjvp(rule, symbolic_zeros=True)
    return solve(call)


def _zero_tangent(array: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(array).to_tangent_aval())


@dataclass(frozen=True)
class _Root:
    """One solution as a root, linearised in the model's moving leaves and in itself."""

    model: Model
    moves: list[Array | None]
    solution: Solution

    @functools.cached_property
    def sides(self) -> tuple[Array, Array]:
        """The variables held at their lower bounds, and at their upper ones."""
        m, dtype = self.solution.multipliers, self.model.dtype
        return join(jax.tree.leaves(m.lower), dtype) > 0, join(jax.tree.leaves(m.upper), dtype) > 0

    @functools.cached_property
    def system(self) -> System:
        # A failed lane's NaN must not reach the shared data, in a second derivative either.
        def shield(leaf: Array, move: Array | None) -> Array:
            if move is None:
                return leaf
            return jnp.where(self.solution.success, leaf, jax.lax.stop_gradient(leaf))

        leaves, structure = jax.tree.flatten(self.model)
        model = structure.unflatten(map(shield, leaves, self.moves))
        x, y = stages.flatten(model, self.solution)
        active = (y > 0) | (model.floor < 0)
        moving = jnp.concatenate([~(self.sides[0] | self.sides[1]), active])
        return System(model, x, y, moving & self.solution.success)

    def push(self, function: Callable[..., PyTree], dx: Array, dy: Array) -> PyTree:
        """The tangent of `function(model, x, y)`, by two reverse passes.

        Forward mode would reject a `custom_vjp`, and could not guard an inactive row's NaN.
        """
        model, x, y, _ = self.system
        rest, moving = batch.split(jax.tree.leaves(model), [m is not None for m in self.moves])
        structure = jax.tree.structure(model)

        def of_moving(moving: list[Array], x: Array, y: Array) -> PyTree:
            return function(structure.unflatten(rest.fill(moving)), x, y)

        value, pullback = jax.vjp(of_moving, moving, x, y)
        transpose = jax.vjp(guarded(pullback, model), jax.tree.map(jnp.zeros_like, value))[1]
        return self.if_solved(transpose(self.if_solved((jax.tree.leaves(self.moves), dx, dy)))[0])

    def if_solved(self, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda a: jnp.where(self.solution.success, a, 0), tree)

    def carried(self) -> Array:
        """How the moving bounds carry the variables that they hold."""
        _, x, y, _ = self.system

        def held(model: Model, *_: Array) -> Array:
            upper = jnp.where(self.sides[1], model.bound("upper"), 0)
            return jnp.where(self.sides[0], model.bound("lower"), upper)

        return self.push(held, jnp.zeros_like(x), jnp.zeros_like(y))

    def target(self) -> Array:
        drift = self.push(plain_gradient, self.carried(), jnp.zeros_like(self.system.y))
        return jnp.where(self.system.moving, -jnp.concatenate(drift), 0)

    def tangents(self, answer: Array) -> tuple[PyTree, Array, PyTree]:
        answer, n = jnp.where(self.system.moving, answer, 0), self.system.x.size
        dx, dy = answer[:n] + self.carried(), answer[n:]
        objective, force = self.push(
            lambda m, x, y: (m.objective(x), plain_gradient(m, x, y)[0]), dx, dy
        )
        lower, upper = jnp.where(self.sides[0], force, 0), jnp.where(self.sides[1], -force, 0)
        x, multipliers = stages.unflatten(self.model, dx, dy, lower, upper)
        return x, objective, multipliers


@functools.partial(jax.jit, static_argnums=(0, 1))
def _tangent(
    batched: tuple[bool, ...] | None,
    where: Placement | None,
    model: Model,
    moves: list[Array | None],
    solution: Solution,
) -> tuple[PyTree, Array, PyTree]:
    if batched is None or where is None:
        root = _Root(model, moves, solution)
        return root.tangents(_linear_solve(root.system.product, root.target(), root.system, None))

    structure = jax.tree.structure(model)
    flags = (
        structure.unflatten(batched),
        [b if m is not None else None for b, m in zip(batched, moves, strict=True)],
        True,
    )
    shared, own = batch.split((model, moves, solution), flags)

    def on_device(shared: batch.Shared, own: list[Array]) -> PyTree:
        model, moves, solution = shared.fill(own)
        axes = structure.unflatten([0 if flag else None for flag in batched])

        def each(function: Callable[..., PyTree], *more: Array) -> PyTree:
            return jax.vmap(lambda lane, *a: function(_Root(*shared.fill(lane)), *a))(own, *more)

        system = System(model, *each(lambda root: root.system[1:]))
        product = jax.vmap(System.product, (System(axes, 0, 0, 0), 0))  # type: ignore[arg-type]
        answer = _linear_solve(
            lambda v: product(system, v), each(_Root.target), system, (flags[0], where)
        )
        return each(_Root.tangents, answer)

    return pieces.whole(lambda s, o, _: where.per_device(on_device)(s, o), shared, own, where)


def _linear_solve(
    product: Callable[[Array], Array],
    target: Array,
    system: System,
    many: tuple[Model, Placement] | None,
) -> Array:
    system = jax.lax.stop_gradient(system)

    def solve(_: Any, target: Array) -> Array:
        if many is None:
            apply: Any = lambda function, *rest: lanes.on_one(function, (system, target), *rest)  # noqa: E731
        else:
            shared, own = batch.split((system, target), (System(many[0], True, True, True), True))  # type: ignore[arg-type]
            where = Placement(many[1].accelerator)
            size = system.model.size
            width = lanes.device_width(8 * (64 * size + 4 * min(size, 2000) ** 2))
            apply = lambda function, *rest: lanes.map_lanes(
                function, where, width, shared, own, *rest
            )
        attempt = apply(solve_iteratively, np.ones(target.shape[:-1], bool), None)
        return apply(solve_least_squares, ~attempt[1], attempt)[0]

    return jax.lax.custom_linear_solve(product, target, solve, symmetric=True)
