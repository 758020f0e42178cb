"""Implicit differentiation of the KKT conditions, around the loop, for every method.

With the active set held fixed, a solution is a root of the Lagrangian's gradient and of the active
constraints. The implicit function theorem then applies, as in Blondel et al. (2022), "Efficient and
modular implicit differentiation". Only the tangent rule is written here. JAX transposes it for
reverse mode, and differentiates it again for higher orders.

The theorem leaves three cases open. Here a weakly active constraint counts as inactive, a singular
system is solved by least squares, and a failed solve has a derivative of zero.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._compiler.tracing.cache import compiled
from .._compiler.tracing.varying import per_shard
from .._core import settings
from .._core.arrays import PyTree, is_traced
from .._core.lanes import Shared, split
from .._core.solution import Solution
from .._plan import widths
from .._plan.plan import Plan, Route
from .._problem.model import Model
from .._run import chunks, deferred, queue
from .._run.call import Call
from .._run.lanes import EachLane, Once
from . import factored
from .kkt_system import KKTSystem
from .sensitivity import LinearSystem, solve_iteratively, solve_least_squares, workspace

# The lanes that are linearised together hold at most this many numbers. A lower limit saves memory
# and takes more passes.
_NUMBERS_AT_ONCE = 2**24
# Linearising one lane holds about this many vectors of the problem's size.
_VECTORS_PER_LANE = 10


#: For a batch, a flag for each of the model's leaves, true if it has the batch axis. For a single
#: solve it is `None`.
Batched = tuple[bool, ...] | None


@settings.own()
def differentiable(run: Callable[[Call], Solution], call: Call, many: Batched) -> Solution:
    """`run(call)`, with the implicit derivative in place of the loop's."""
    if not is_traced(call):
        return run(call)
    solve = jax.custom_jvp(lambda call: per_shard(run, call))

    def rule(primals: tuple[Call], tangents: tuple[Call]) -> tuple[Solution, Solution]:
        dmodel = [
            None if isinstance(leaf, SymbolicZero) or leaf.dtype == jax.dtypes.float0 else leaf
            for leaf in jax.tree.leaves(tangents[0].model)
        ]
        call = primals[0]._replace(model=_placed(primals[0].model, dmodel))
        solution = solve(call)
        zeros = jax.tree.map(_zero_tangent, solution)
        if not jax.tree.leaves(dmodel) or solution.status.size == 0:
            return solution, zeros
        x, objective, multipliers = per_shard(
            compiled(_tangent, many), call.plan, call.model, dmodel, solution
        )
        return solution, replace(zeros, x=x, objective=objective, multipliers=multipliers)

    solve.defjvp(rule, symbolic_zeros=True)
    return solve(call)


@settings.own()
def attached(solution: Solution, call: Call, many: Batched) -> Solution:
    """Attaches the implicit derivative to a solution of this call that was found elsewhere."""
    return differentiable(lambda call: call.start, call._replace(start=solution), many)  # type: ignore[arg-type,return-value]


@settings.own()
def constant(run: Callable[[PyTree], PyTree], arguments: PyTree) -> PyTree:
    """`run(arguments)`, with a derivative of zero."""
    solve = jax.custom_jvp(lambda arguments: per_shard(run, arguments))

    def rule(primals: tuple[PyTree], _: PyTree) -> tuple[PyTree, PyTree]:
        results = solve(*primals)
        return results, jax.tree.map(_zero_tangent, results)

    solve.defjvp(rule, symbolic_zeros=True)
    return solve(arguments)


def _placed(model: Model, dmodel: list[Array | None]) -> Model:
    """The model with each leaf that has a tangent on the device.

    If such a leaf stayed a NumPy array, each pass of the derivative would make its own copy of it.
    """
    leaves, structure = jax.tree.flatten(model)
    placed = [
        leaf if tangent is None or isinstance(leaf, Array) else jax.device_put(leaf)
        for leaf, tangent in zip(leaves, dmodel, strict=True)
    ]
    return jax.tree.unflatten(structure, placed)


def _zero_tangent(array: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(array).to_tangent_aval())


def _tangent(
    many: Batched, plan: Plan, model: Model, dmodel: list[Array | None], solution: Solution
) -> tuple[PyTree, Array, PyTree]:
    if many is None:
        kkt = KKTSystem(model, dmodel, solution)
        system = jax.lax.stop_gradient(kkt.linear._replace(model=model))

        def solve(target: Array) -> Array:
            return _solved(*split((system, target[None], plan), (False, True, False)))[0]

        return kkt.solution_tangent(_linear_solve(kkt.linear.product, kkt.right_side(), solve))

    batched = jax.tree.unflatten(jax.tree.structure(model), many)
    dmodel_batched = [None if m is None else b for b, m in zip(many, dmodel, strict=True)]
    varies = batched, dmodel_batched, True
    shared, own = split((model, dmodel, solution, plan), (*varies, False))
    spread = plan.placement.per_device(functools.partial(_tangents, varies))
    return chunks.whole(lambda shared, own, _: spread(shared, own), shared, own, plan.placement)


def _tangents(varies: Any, shared: Shared, own: list[Array]) -> PyTree:
    """The tangents of one device's lanes. Only the linear solves need more than a plain `vmap`.

    `varies` says which of `(model, dmodel, solution)` have the lanes' axis.
    """
    (model, dmodel, solution, plan), batched = shared.fill(own), varies[0]
    # Each lane gets its own copy of the shared data's tangent, so a long batch is run in chunks.
    pairs = zip(jax.tree.leaves(batched), dmodel, strict=True)
    copied = sum(leaf.size for mapped, leaf in pairs if leaf is not None and not mapped)
    chunk = max(1, _NUMBERS_AT_ONCE // (copied + _VECTORS_PER_LANE * model.size))

    def each(tangents: list[Array | None], function: Callable[..., PyTree], *more: Array) -> PyTree:
        shared, own = split((model, tangents, solution), varies)

        def on_lane(lane: tuple[Any, ...]) -> PyTree:
            return function(KKTSystem(*shared.fill(lane[0])), *lane[1:])

        # Reverse mode would otherwise store several copies of every lane's `params`.
        on_lanes = jax.checkpoint(jax.vmap(on_lane), prevent_cse=False)
        if len(own[0]) <= chunk:
            return on_lanes((own, *more))
        return chunks.in_chunks(on_lanes, (own, *more), chunk)

    # The matrix needs to know only which leaves have tangents. It gets the leaves themselves as
    # markers, because JAX could not transpose a matrix that read the tangents.
    leaves = zip(jax.tree.leaves(model), dmodel, strict=True)
    moving = [None if tangent is None else leaf for leaf, tangent in leaves]
    # The model is left outside `stop_gradient`, which would make reverse mode keep a copy of it.
    # That is safe, because `solve` is never differentiated.
    system = LinearSystem(model, *jax.lax.stop_gradient(each(moving, lambda kkt: kkt.linear[1:])))
    flags: Any = (batched, True, True, True)

    def solve(target: Array) -> Array:
        return _solved(*split((system, target, plan), (LinearSystem(*flags), True, False)))

    product = functools.partial(each, moving, lambda kkt, v: kkt.linear.product(v))
    answer = _linear_solve(product, each(dmodel, KKTSystem.right_side), solve)
    return each(dmodel, KKTSystem.solution_tangent, answer)


def _linear_solve(
    product: Callable[[Array], Array], target: Array, solve: Callable[[Array], Array]
) -> Array:
    return jax.lax.custom_linear_solve(product, target, lambda _, b: solve(b), symmetric=True)


def _solved(shared: Shared, own: list[Array]) -> Array:
    """Solves each lane's linear system. The arguments hold `(system, target, plan)`."""
    return deferred.call(_lowered, (), shared, own, jnp.ones(len(own[-1]), bool), own[-1])


def _lowered(target: deferred.Target, shared: Shared, own: list[Array], wanted: Array) -> Array:
    system, right, plan = shared.fill(own)
    model, stage = system.model, plan.stages[0]
    if target.native and stage.route is Route.NATIVE:
        width = stage.staged_visit(len(wanted))
        found = chunks.in_chunks(lambda tile: factored.solve(shared, tile, width), own, width)
        return jnp.where(jnp.atleast_2d(system.moving), found, right)
    size = workspace(model) * model.dtype.itemsize
    slots = min(widths.on_accelerator(size), len(wanted)) if target.accelerator else 1
    shared, own = shared.part(lambda arguments: arguments[:2], own)
    attempt = jnp.zeros_like(right), jnp.zeros_like(wanted)
    for solve in solve_iteratively, solve_least_squares:
        worker = EachLane(Once(solve), slots, target.accelerator)
        attempt = queue.finish(worker, shared, own, wanted & ~attempt[1], attempt)
    return attempt[0]
