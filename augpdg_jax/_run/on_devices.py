"""Runs a batch's chunks on an accelerator, or on a mesh of devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import PyTree
from .._plan.placement import Placement
from .padding import Job, spread, trim


def run(
    job: Job,
    shared: PyTree,
    lanes: list[Array],
    placement: Placement,
    chunk: int,
    report: Callable[[int], Any],
) -> PyTree:
    """Runs the job chunk by chunk. Each device keeps its own lanes throughout."""
    size = len(lanes[0])
    shared, (lanes, wanted) = placement.put(shared, False), spread(lanes, size, placement)
    each = len(wanted) // placement.count
    results, reported = None, 0
    for start in range(0, each, chunk):
        part = job(shared, *_take(placement, chunk, np.int32(start), lanes, wanted))
        results = _allocate(placement, each, part) if results is None else results
        results = jax.block_until_ready(_store(placement, np.int32(start), results, part))
        done = size * min(start + chunk, each) // each
        report(done - reported)
        reported = done
    return trim(results, size, placement)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _take(placement: Placement, chunk: int, start: Array, lanes: PyTree, wanted: Array) -> PyTree:
    def take(start: Array, local: tuple[PyTree, Array]) -> PyTree:
        index = start + jnp.arange(chunk)
        lanes, wanted = jax.tree.map(lambda a: jnp.take(a, index, axis=0, mode="clip"), local)
        return lanes, wanted & (index < len(local[1]))

    return placement.per_device(take)(start, (lanes, wanted))


@functools.partial(jax.jit, static_argnums=(0, 1), keep_unused=True)
def _allocate(placement: Placement, size: int, like: PyTree) -> PyTree:
    def allocate(_: None, like: PyTree) -> PyTree:
        return jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), like)

    return placement.per_device(allocate)(None, like)


@functools.partial(jax.jit, static_argnums=0, donate_argnums=2)
def _store(placement: Placement, start: Array, results: PyTree, part: PyTree) -> PyTree:
    def store(start: Array, local: tuple[PyTree, PyTree]) -> PyTree:
        return jax.tree.map(
            lambda a, b: a.at[start + jnp.arange(len(b))].set(b, mode="drop"), *local
        )

    return placement.per_device(store)(start, (results, part))
