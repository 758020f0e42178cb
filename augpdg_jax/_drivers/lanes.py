"""Applies a function with loops of its own to chosen lanes, so that none waits for another."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._model import memory
from .._model.arrays import PyTree
from .._model.program import stage
from . import fusion
from .batch import Shared
from .placement import Placement

_WIDEST = 2**15  # lanes in lockstep on an accelerator: enough to fill one with small problems
_MEMORY_SHARE = 1 / 8  # of an accelerator, for those lanes' workspace


def power_of_two(limit: float, most: int) -> int:
    return 1 << (int(max(1, min(limit, most))).bit_length() - 1)


def device_width(lane_bytes: int) -> int:
    """How many lanes an accelerator takes at once."""
    return power_of_two(_MEMORY_SHARE * memory.capacity() / lane_bytes, _WIDEST)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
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

    def on_device(shared: Shared, local: tuple[list[Array], Array, PyTree]) -> PyTree:
        lanes, wanted, previous = local
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), (lanes, previous))
        code, constants = stage(lambda s, lane, old: function(s.fill(lane), old), shared, *one)

        def apply(lane: PyTree) -> PyTree:
            return code.output.tree(code(constants, *jax.tree.leaves((shared, lane))))

        def one_by_one(order: Array, count: Array, results: PyTree) -> PyTree:
            def visit(k: Array, results: PyTree) -> PyTree:
                index = order[k]
                new = apply(jax.tree.map(lambda a: a[index], (lanes, previous)))
                update = jax.lax.dynamic_update_index_in_dim
                return jax.tree.map(lambda a, b: update(a, b, index, 0), results, new)

            return jax.lax.fori_loop(0, count, visit, results)

        def in_groups(order: Array, count: Array, results: PyTree) -> PyTree:
            size = min(width, len(wanted))

            def visit(k: Array, results: PyTree) -> PyTree:
                index = order[jnp.minimum(k * size + jnp.arange(size), count - 1)]
                new = jax.vmap(apply)(jax.tree.map(lambda a: a[index], (lanes, previous)))
                return jax.tree.map(lambda a, b: a.at[index].set(b), results, new)

            return jax.lax.fori_loop(0, -(-count // size), visit, results)

        results = previous
        if results is None:
            shapes = (variable.aval for variable in code.jaxpr.outvars)
            results = code.output.tree(
                [jnp.zeros((len(wanted), *a.shape), a.dtype) for a in shapes]
            )
        order = jnp.nonzero(wanted, size=len(wanted))[0].astype(jnp.int32)
        arguments = order, jnp.sum(wanted, dtype=jnp.int32), results
        if placement.accelerator:
            return in_groups(*arguments)
        if fusion.can_fuse(code.jaxpr):
            return fusion.fused(one_by_one, *arguments)
        return one_by_one(*arguments)

    return placement.per_device(on_device)(shared, (lanes, wanted, previous))
