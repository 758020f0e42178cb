"""Feeds a batch to a compiled job in chunks of one size, so that any batch reuses the program."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import settings
from .._core.arrays import PyTree, is_traced
from .._plan.placement import Placement, is_staging
from . import on_devices, on_threads
from .padding import Job, padded, spread, trim
from .progress import progress_bar


@settings.own()
def run(
    job: Job,
    shared: PyTree,
    lanes: list[Array],
    placement: Placement,
    chunk: int,
    grain: int,
    progress: bool | None,
) -> PyTree:
    """Returns the results of all lanes.

    Each call of the job takes `chunk` lanes for each device, and works on `grain` lanes at a time.
    """
    size = len(lanes[0])
    if size == 0:  # A chunk in which no lane is wanted gives the shapes.
        zeros = [jnp.zeros((placement.count * chunk, *a.shape[1:]), a.dtype) for a in lanes]
        results = job(shared, *placement.put((zeros, np.zeros(len(zeros[0]), bool)), True))
        return jax.tree.map(lambda a: jnp.zeros((0, *a.shape[1:]), a.dtype), results)
    if is_staging() or is_traced((shared, lanes)):
        return whole(job, shared, lanes, placement)
    with progress_bar(size, progress) as report:
        if placement.mesh is None and not placement.accelerator:
            return on_threads.run(job, shared, lanes, placement, chunk, grain, report)
        return on_devices.run(job, shared, lanes, placement, chunk, report)


def whole(job: Job, shared: PyTree, lanes: PyTree, placement: Placement) -> PyTree:
    """Runs the whole batch in one call, which is the only way under tracing."""
    size = len(jax.tree.leaves(lanes)[0])
    if placement.mesh is None:
        return job(shared, lanes, jnp.ones(size, bool))
    lanes, wanted = spread(lanes, size, placement)
    return trim(job(placement.put(shared, False), lanes, wanted), size, placement)


def in_chunks(function: Callable[[PyTree], PyTree], lanes: PyTree, width: int) -> PyTree:
    """Applies a function of `width` lanes to any number of them, inside a compiled call."""
    size = len(jax.tree.leaves(lanes)[0])
    count = -(-size // width)
    chunks = jax.tree.map(
        lambda a: padded(a, count * width).reshape(count, width, *a.shape[1:]), lanes
    )
    results = jax.lax.map(function, chunks)
    return jax.tree.map(lambda a: a.reshape(count * width, *a.shape[2:])[:size], results)
