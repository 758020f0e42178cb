"""Spares a trace when nothing that it depends on has changed since an earlier one."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from ..._core.arrays import is_traced
from .cache import Cache
from .snapshot import MOST_BYTES, snapshot

T = TypeVar("T")

_traces: Cache[list[Any]] = Cache(16)  # Each list is empty, or holds one result.
_nothing = jax.jit(lambda: None)


def remembered(inputs: Any, trace: Callable[[], T]) -> T:
    """The result of `trace`. It may depend on `inputs`, what they read, and JAX's settings."""
    before = snapshot(inputs)
    if before is None:
        return trace()
    # JAX makes this jaxpr anew if one of its settings has changed, or if its caches were cleared.
    settings = _nothing.trace().jaxpr
    kept = _traces.get((before, settings), list)
    if kept:
        return kept[0]
    result = trace()
    arrays = [a for a in jax.tree.leaves(result) if isinstance(a, np.ndarray | jax.Array)]
    is_small = sum(a.size * a.dtype.itemsize for a in arrays) <= MOST_BYTES
    # A function that changes what it reads must run again in every call.
    if is_small and not is_traced(arrays) and snapshot(inputs) == before:
        kept.append(result)
    return result
