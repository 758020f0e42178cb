"""Runs trajectories, alone or a tile of starts at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.tracing import lanes_last
from .._core.arrays import PyTree
from .._core.lanes import Shared, split
from .._core.solution import Trajectory
from .._plan.placement import Placement
from . import scan, straight_paths
from .chunks import in_chunks
from .scan import Call, Schedule


def one(schedule: Schedule, call: Call) -> Trajectory:
    observed = _observations(schedule, *split(call, False), jnp.ones(1, bool))
    return scan.as_trajectory(schedule, call, jax.tree.map(lambda a: a[0], observed), ())


def many(
    schedule: Schedule, placement: Placement, shared: Shared, lanes: list[Array], wanted: Array
) -> Trajectory:
    def on_device(shared: Shared, local: tuple[list[Array], Array]) -> Trajectory:
        observed = _observations(schedule, shared, *local)
        return scan.as_trajectory(schedule, shared.fill(local[0]), observed, local[1].shape)

    return placement.per_device(on_device)(shared, (lanes, wanted))


def _observations(schedule: Schedule, shared: Shared, own: list[Array], wanted: Array) -> PyTree:
    if schedule.recurrence:
        return straight_paths.observations(schedule, _with_arrays, shared, own, wanted)
    return _with_arrays(schedule, shared, own, wanted)


def _with_arrays(schedule: Schedule, shared: Shared, own: list[Array], wanted: Array) -> PyTree:
    """With the lanes of a tile on the last axis, each operation is a vector loop."""
    if not own:
        observed = scan.observations(schedule, lambda f: functools.partial(f, shared.fill([])))
        return jax.tree.map(lambda a: jnp.broadcast_to(a, (len(wanted), *a.shape)), observed)
    width = max(1, min(schedule.width, len(wanted)))

    def tile(lanes: list[Array]) -> PyTree:
        lanes = [jnp.moveaxis(a, 0, -1) for a in lanes]

        def lift(f: Callable[..., PyTree]) -> Callable[..., PyTree]:
            def on_lane(lane: list[Array], *state: Any) -> PyTree:
                return f(shared.fill(lane), *state)

            return functools.partial(lanes_last.apply, on_lane, width, lanes)

        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), scan.observations(schedule, lift))

    def if_wanted(arguments: tuple[list[Array], Array]) -> PyTree:
        lanes, wanted = arguments
        whole = jax.jit(tile)
        skip = functools.partial(jax.tree.map, jnp.zeros_like, jax.eval_shape(whole, lanes))
        return jax.lax.cond(jnp.any(wanted), lambda: whole(lanes), skip)

    return in_chunks(if_wanted, (own, wanted), width)
