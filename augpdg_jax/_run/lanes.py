"""Applies a function with loops of its own to chosen lanes, so that none waits for another."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.tracing import walk
from .._compiler.tracing.cache import Options, compiled
from .._compiler.tracing.code import trace
from .._core import memory
from .._core.arrays import Layout, PyTree
from .._core.lanes import Shared
from .._plan.placement import Placement
from . import xla_cpu

_WIDEST = 2**15  # lanes in lockstep on an accelerator: enough to fill one with small problems
_MEMORY_SHARE = 1 / 8  # of an accelerator, for those lanes' workspace


def power_of_two(limit: float, most: int) -> int:
    return 1 << (int(max(1, min(limit, most))).bit_length() - 1)


def covering(count: int) -> int:
    """The least power of two that is at least `count`."""
    return 1 << (max(count, 1) - 1).bit_length()


def bytes_of_one(own: list[Array]) -> int:
    return sum(math.prod(a.shape[1:]) * a.dtype.itemsize for a in own)


def device_width(lane_bytes: int) -> int:
    """How many lanes an accelerator takes at once."""
    return power_of_two(_MEMORY_SHARE * memory.capacity() / lane_bytes, _WIDEST)


def map_lanes(
    function: Callable[[PyTree, PyTree], PyTree],
    placement: Placement,
    width: int,
    shared: Shared,
    lanes: list[Array],
    wanted: Array,
    previous: PyTree = None,
) -> PyTree:
    """`function(arguments, previous)` in the wanted lanes, and `previous` or zeros in the others.

    A CPU takes the lanes one by one, each with its own branches and trip counts. An accelerator
    gathers the wanted lanes into groups of `width`, and runs each group in lockstep.
    """
    operands = shared, lanes, wanted, previous
    lane = [jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in lanes]
    options = xla_cpu.without_library((shared, lane)) if xla_cpu.is_top_level(operands) else ()
    return compiled(_map, function, placement, width, not options, options=options)(*operands)


def _map(
    function: Callable[[PyTree, PyTree], PyTree],
    placement: Placement,
    width: int,
    library: bool,
    shared: Shared,
    lanes: list[Array],
    wanted: Array,
    previous: PyTree,
) -> PyTree:
    def on_device(shared: Shared, local: tuple[list[Array], Array, PyTree]) -> PyTree:
        lanes, wanted, previous = local
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), (lanes, previous))
        code = trace(lambda s, lane, old: function(s.fill(lane), old), shared, *one)
        if placement.accelerator:
            code = trace(
                functools.partial(_branchless, code.body, code.output),
                *jax.tree.leaves((shared, one)),
            )
        closed_over, code = list(code.body.constants), code.with_constants(())

        def evaluate(data: PyTree, index: Array) -> PyTree:
            constants, shared, own, _ = data
            lane = jax.tree.map(lambda a: a[index], own)
            return code.output.tree(
                code.with_constants(constants)([], *jax.tree.leaves((shared, lane)))
            )

        def visit_lane(k: Array, data: PyTree, results: PyTree) -> PyTree:
            index, update = data[-1][k], jax.lax.dynamic_update_index_in_dim
            return jax.tree.map(lambda a, b: update(a, b, index, 0), results, evaluate(data, index))

        def visit_group(k: Array, results: PyTree) -> PyTree:
            index = order[jnp.minimum(k * group + jnp.arange(group), count - 1)]
            new = jax.vmap(evaluate, (None, 0))(data, index)
            return jax.tree.map(lambda a, b: a.at[index].set(b), results, new)

        size, results = len(wanted), previous
        if results is None:
            shapes = (variable.aval for variable in code.body.jaxpr.outvars)
            results = code.output.tree([jnp.zeros((size, *a.shape), a.dtype) for a in shapes])
        order = jnp.nonzero(wanted, size=size)[0].astype(jnp.uint32)
        count, group = jnp.sum(wanted, dtype=jnp.int32), min(width, size)
        data = closed_over, shared, (lanes, previous), order
        if placement.accelerator:
            return jax.lax.fori_loop(0, -(-count // group), visit_group, results)
        if xla_cpu.can_fuse(code, library):
            return xla_cpu.fused_loop(visit_lane, count, data, results)
        return jax.lax.fori_loop(0, count, lambda k, r: visit_lane(k, data, r), results)

    return placement.per_device(on_device)(shared, (lanes, wanted, previous))


def _branchless(body: walk.Body, output: Layout | None, *arguments: Array) -> PyTree:
    """Takes every branch and selects, as `vmap` would, but with no copy of shared data a lane."""

    def rule(equation: Any, inputs: list[Array]) -> Sequence[Array]:
        functions = [functools.partial(_branchless, b, None) for b in walk.bodies(equation)]
        if not functions:
            return walk.bind(equation, inputs)
        if equation.primitive.name != "cond":
            return walk.rebuild(equation, inputs, functions)
        results = (function(*inputs[1:]) for function in functions)
        return [jax.lax.select_n(inputs[0], *cases) for cases in zip(*results, strict=True)]

    results = walk.evaluate(body, arguments, rule)
    return output.tree(results) if output else results


def on_one(
    function: Callable[[PyTree, PyTree], PyTree],
    arguments: PyTree,
    wanted: Array,
    previous: PyTree,
    options: Options = (),
) -> PyTree:
    """`function(arguments, previous)` if wanted, for a single problem."""
    return compiled(_if_wanted, function, options=options)(arguments, wanted, previous)


def _if_wanted(
    function: Callable[[PyTree, PyTree], PyTree], arguments: PyTree, wanted: Array, previous: PyTree
) -> PyTree:
    if previous is None:
        return function(arguments, None)
    # A loop of at most one pass. Under `vmap`, a `cond` would run even if no lane wanted it.
    return jax.lax.while_loop(
        lambda c: c[0], lambda c: (jnp.bool(False), function(arguments, c[1])), (wanted, previous)
    )[1]
