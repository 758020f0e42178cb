"""Feeds lanes to a method that takes a tile of them in lockstep.

A tile does not wait for its last few lanes. Those rejoin the queue, and start again beside others
that were slow. A lane's result does not depend on its company.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.native.function import LANES
from .._core.lanes import Shared
from .._core.solution import RUNNING, Solution
from .._methods.method import TileMethod
from . import lockstep

_STRAGGLERS = 8  # a tile stops at one lane in so many: fewer means more waiting, and less repeating


class _Queue(NamedTuple):
    lanes: Array
    head: Array
    tail: Array


def solve(
    method: TileMethod, width: int, threaded: bool, shared: Shared, own: list[Array], wanted: Array
) -> Solution:
    """The wanted lanes' solutions, and zeros in the others. A visit takes `width` lanes."""
    size, model = len(wanted), shared.fill(own).model
    together = min(width, LANES) if model.structure else width
    place = jnp.arange(width, dtype=jnp.int32)

    def one_tile(index: Array, real: Array, rest: Array | int) -> Solution:
        tile = lockstep.tile(
            shared, [jnp.asarray(a).at[index].get(mode="clip") for a in own], real, threaded
        )
        return lockstep.solutions(model, lockstep.run(method, tile, rest))

    if size <= width:
        found = one_tile(place, jnp.pad(wanted, (0, width - size)), 0)
        return jax.tree.map(
            lambda a: jnp.where(wanted.reshape(-1, *[1] * (a.ndim - 1)), a[:size], 0), found
        )

    def visit(carry: tuple[_Queue, Solution]) -> tuple[_Queue, Solution]:
        (lanes, head, tail), results = carry
        index, real = jax.lax.dynamic_slice_in_dim(lanes, head, width), head + place < tail
        found = one_tile(index, real, jnp.where(tail - head > width, together // _STRAGGLERS, 0))
        target = jnp.where(real, index, size)
        results = jax.tree.map(lambda a, b: a.at[target].set(b, mode="drop"), results, found)
        again = found.status == RUNNING
        lanes = lanes.at[jnp.where(again, tail + jnp.cumsum(again) - 1, len(lanes))].set(
            index, mode="drop"
        )
        return _Queue(
            lanes, jnp.minimum(head + width, tail), tail + jnp.sum(again, dtype=jnp.int32)
        ), results

    lanes = jnp.nonzero(wanted, size=2 * size + width)[0].astype(jnp.int32)
    queue = _Queue(lanes, jnp.int32(0), jnp.sum(wanted, dtype=jnp.int32))
    blank = lockstep.blank_solutions(model, size)
    return jax.lax.while_loop(lambda c: c[0].head < c[0].tail, visit, (queue, blank))[1]
