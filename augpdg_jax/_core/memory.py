"""Refuses a call that cannot fit in memory, before any work is done."""

import functools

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
