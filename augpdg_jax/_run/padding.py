"""Pads a batch to the size that a compiled job takes, and trims its results."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import PyTree
from .._plan.placement import Placement

#: `job(shared, lanes, wanted)` gives results for the wanted lanes, and anything for the others.
Job = Callable[[PyTree, list[Any], Any], PyTree]

_ALIGNMENT = 64  # XLA wants an array to begin at a multiple of so many bytes.


def padded(array: Any, size: int) -> Any:
    """Repeats the last lane up to `size`, so that padding computes nothing unusual."""
    if len(array) == size:
        return array
    module: Any = jnp if isinstance(array, Array) else np
    extra = module.broadcast_to(array[-1:], (size - len(array), *array.shape[1:]))
    return module.concatenate([array, extra])


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """JAX adopts such an array without copying it. It takes no memory until it is written."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT
    return memory[offset : offset + size].view(dtype).reshape(shape)


def spread(lanes: PyTree, size: int, placement: Placement) -> tuple[PyTree, Array]:
    total = size + -size % placement.count
    lanes = jax.tree.map(lambda a: padded(a, total), lanes)
    return placement.put((lanes, np.arange(total) < size), True)


def trim(results: PyTree, size: int, placement: Placement) -> PyTree:
    if size % placement.count == 0:
        return results
    # JAX cannot split an axis unevenly, so these results are replicated.
    return jax.tree.map(lambda a: a[:size], placement.put(results, False))
