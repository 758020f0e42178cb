"""Shares a batch's chunks among a CPU's cores."""

import contextlib
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.tracing.cache import Cache, shapes_key
from .._core import container, settings
from .._core.arrays import PyTree
from .._plan.placement import Placement
from . import slices
from .padding import Job, aligned_zeros, padded

# Each call aims to last this long. Longer calls hide overhead and slow lanes, and shorter calls
# balance the cores.
_SECONDS_A_CALL = 0.15
_TAPER = 6  # The last calls may be this many times shorter, so that the cores finish together.
# An array up to this size is quicker to copy in every call than to place beforehand.
_SMALL_BYTES = 2**14


@dataclass
class _Pace:
    """What a job's earlier calls have shown, so that a later batch need not begin slowly."""

    grains: int = 1  # A call of the right length takes so many grains.


_paces: Cache[_Pace] = Cache(16)


def run(
    job: Job,
    shared: PyTree,
    lanes: list[Array],
    placement: Placement,
    chunk: int,
    grain: int,
    report: Callable[[int], Any],
) -> PyTree:
    """Runs the job with one thread for each core. A thread takes the next lanes when it is free."""
    size, arrays = len(lanes[0]), list(map(_on_host, lanes))

    def place(leaf: Any) -> Any:
        # Under differentiation, a leaf may be a plain float, which has no `nbytes`.
        large = getattr(leaf, "nbytes", 0) > _SMALL_BYTES
        return placement.put(leaf, False) if placement.device or large else leaf

    shared = jax.tree.map(place, shared)
    workers = min(container.cores(), -(-size // grain))
    lock, stop, taken = threading.Lock(), threading.Event(), 0

    def call(start: int, count: int) -> PyTree:
        part = [padded(array[start : start + chunk], chunk) for array in arrays]
        return job(shared, list(map(_like, lanes, part)), np.arange(chunk) < count)

    def first_pace() -> _Pace:
        call(0, 0)  # This compiles the job in the thread that Ctrl-C reaches.
        return _Pace()

    pace = _paces.get((job, chunk, shapes_key((shared, [a[:0] for a in arrays]))), first_pace)
    callers_settings, results = settings.for_other_threads(), None

    def keep(start: int, count: int, found: PyTree) -> None:
        nonlocal results
        with lock:
            if results is None:
                results = _blank(found, size)
        for whole, part in zip(*map(jax.tree.leaves, (results, found)), strict=True):
            whole[start : start + count] = np.asarray(part)[:count]

    def work() -> None:
        nonlocal taken
        grains = pace.grains
        with callers_settings(), slices.until(stop):
            while not stop.is_set():
                with lock:
                    shortest = min(grains // _TAPER, -(-size // (workers * grain)))
                    fair = max(1, shortest, (size - taken) // (workers * grain))
                    start, count = taken, min(min(grains, fair) * grain, chunk, size - taken)
                    taken += count
                if count == 0:
                    return
                began = time.perf_counter()
                keep(start, count, call(start, count))
                seconds = time.perf_counter() - began
                grains = pace.grains = max(1, int(count / grain * _SECONDS_A_CALL / seconds))
                with lock:
                    report(count)

    def helper() -> None:
        try:
            work()
        except slices.Stopped:
            return
        except BaseException:
            stop.set()
            raise

    with ThreadPoolExecutor(workers, thread_name_prefix="augpdg-jax") as pool:
        try:
            helpers = [pool.submit(helper) for _ in range(workers - 1)]
            # `Stopped` means that a helper has failed. Its future raises the real error below.
            with contextlib.suppress(slices.Stopped):
                work()
            for future in helpers:
                future.result()
        finally:
            stop.set()
    return jax.device_put(results, placement.device, may_alias=True)


def _blank(like: PyTree, lanes: int) -> PyTree:
    return jax.tree.map(lambda a: aligned_zeros((lanes, *a.shape[1:]), a.dtype), like)


def _is_key(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jax.dtypes.prng_key))


def _on_host(array: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(array) if _is_key(array) else array)


def _like(original: Any, part: Any) -> Any:
    if _is_key(original):
        return jax.random.wrap_key_data(part, impl=jax.random.key_impl(original))
    return part
