"""Moves between a vector with a value for each entry of a kink, and one with a value for each row.

An entry has a row for each of its pieces. Neighbouring entries with equally many pieces form a
block, whose rows are a matrix. A reduction over a matrix compiles and runs faster than a scatter.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.arrays import Layout


class Rows(NamedTuple):
    blocks: tuple[tuple[int, int], ...]  # Each block has so many entries, of so many pieces.

    @classmethod
    def of(cls, kinks: Iterable[tuple[int, int]]) -> "Rows":
        """From each kink's numbers of entries and of pieces."""
        alike = itertools.groupby(kinks, lambda kink: kink[1])
        return cls(tuple((sum(kink[0] for kink in group), pieces) for pieces, group in alike))

    @property
    def size(self) -> int:
        return sum(entries * pieces for entries, pieces in self.blocks)

    def sum(self, rows: Array) -> Array:
        return self._reduce(jnp.sum, rows)

    def max(self, rows: Array) -> Array:
        return self._reduce(jnp.max, rows)

    def any(self, rows: Array) -> Array:
        return self._reduce(jnp.any, rows)

    def spread(self, entries: ArrayLike) -> Array:
        """Gives each row its entry's value."""
        parts = Layout(None, tuple(block[:1] for block in self.blocks)).split(jnp.asarray(entries))
        pairs = zip(parts, self.blocks, strict=True)
        return jnp.concatenate([jnp.repeat(part, pieces) for part, (_, pieces) in pairs])

    def largest(self, rows: Array) -> Array:
        """Marks the first of each entry's largest rows."""
        rank = jnp.arange(len(rows), 0, -1)
        rank = jnp.where(rows < self.spread(self.max(rows)), 0, rank)
        return rank == self.spread(self.max(rank))

    def _reduce(self, reduction: Callable[..., Array], rows: Array) -> Array:
        matrices = Layout(None, self.blocks).split(rows)
        return jnp.concatenate([reduction(matrix, axis=1) for matrix in matrices])
