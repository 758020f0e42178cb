"""Keeps a tile's whole state in one array, so that a call passes one buffer and not a hundred."""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import PyTree


def as_tiles(array: Array, width: int) -> Array:
    """Rearranges an array from `[entries, lanes]` to `[tiles, entries, width]`."""
    return array.reshape(len(array), array.shape[1] // width, width).swapaxes(0, 1)


def from_tiles(array: Array) -> Array:
    """Rearranges an array from `[tiles, entries, width]` to `[entries, lanes]`."""
    tiles, entries, width = array.shape
    return array.swapaxes(0, 1).reshape(entries, tiles * width)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A pytree of `[entries, lanes]` arrays in one array of floats, integers and masks included."""

    array: Array  # The shape is `[tiles, entries, width]`.
    structure: Any = field(metadata={"static": True})
    parts: tuple[tuple[int, np.dtype], ...] = field(metadata={"static": True})

    @classmethod
    def zeros(cls, like: PyTree, dtype: np.dtype, lanes: int, width: int) -> "Packed":
        """A pytree of zeros whose leaves have the lengths and dtypes of those of `like`."""
        leaves, structure = jax.tree.flatten(like)
        parts = tuple((leaf.shape[0], np.dtype(leaf.dtype)) for leaf in leaves)
        entries = sum(length for length, _ in parts)
        return cls(jnp.zeros((lanes // width, entries, width), dtype), structure, parts)

    @property
    def width(self) -> int:
        return self.array.shape[2]

    def shapes(self) -> PyTree:
        """The pytree of one tile, with a `ShapeDtypeStruct` for each leaf."""
        shapes = [jax.ShapeDtypeStruct((size, self.width), dtype) for size, dtype in self.parts]
        return jax.tree.unflatten(self.structure, shapes)

    def unpacked(self) -> PyTree:
        whole, ends = from_tiles(self.array), itertools.accumulate(size for size, _ in self.parts)
        pairs = zip(self.parts, ends, strict=True)
        leaves = [whole[end - size : end].astype(dtype) for (size, dtype), end in pairs]
        return jax.tree.unflatten(self.structure, leaves)

    def holding(self, tree: PyTree) -> "Packed":
        leaves = [leaf.astype(self.array.dtype) for leaf in jax.tree.leaves(tree)]
        return replace(self, array=as_tiles(jnp.concatenate(leaves), self.width))
