"""Runs trajectories a tile of starts at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.tracing import lanes_last
from .._core.arrays import PyTree
from .._core.lanes import Shared
from .._core.solution import Trajectory
from .._plan.placement import Placement
from . import scan
from .chunks import in_chunks
from .scan import Schedule


def run(
    schedule: Schedule,
    placement: Placement,
    width: int,
    shared: Shared,
    lanes: list[Array],
    wanted: Array,
) -> Trajectory:
    """Runs `width` lanes at a time. With the batch axis last, each operation is a vector loop."""

    def on_device(shared: Shared, local: tuple[list[Array], Array]) -> Trajectory:
        size = len(local[1])
        across = min(width, size)

        def tile(lanes: list[Array]) -> PyTree:
            lanes = [jnp.moveaxis(a, 0, -1) for a in lanes]

            def lift(f: Callable[..., PyTree]) -> Callable[..., PyTree]:
                def on_lane(lane: list[Array], *state: Any) -> PyTree:
                    return f(shared.fill(lane), *state)

                return functools.partial(lanes_last.apply, on_lane, across, lanes)

            return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), scan.observations(schedule, lift))

        def if_wanted(arguments: tuple[list[Array], Array]) -> PyTree:
            lanes, wanted = arguments
            whole = jax.jit(tile)
            skip = functools.partial(jax.tree.map, jnp.zeros_like, jax.eval_shape(whole, lanes))
            return jax.lax.cond(wanted[0], lambda: whole(lanes), skip)

        return scan.as_trajectory(schedule, in_chunks(if_wanted, local, across), (size,))

    return placement.per_device(on_device)(shared, (lanes, wanted))
