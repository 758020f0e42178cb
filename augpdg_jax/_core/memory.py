"""Refuses a call that cannot fit in memory, and spares long work the garbage collector."""

import contextlib
import functools
import gc
from collections.abc import Iterator

import jax

from . import container


class TooLargeError(MemoryError, ValueError):
    """A call needs more memory than the device has."""


@functools.cache
def capacity() -> float:
    """The default device's memory in bytes, or infinity if it cannot be found out."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit") or container.memory()


def require(size: float, what: str, advice: str) -> None:
    if size > capacity():
        raise TooLargeError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, and the device has "
            f"{capacity() / 1e9:,.1f} GB. {advice}"
        )


@contextlib.contextmanager
def without_garbage_collection() -> Iterator[None]:
    """This suits work that makes many lasting objects, which collections would visit in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
