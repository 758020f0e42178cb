"""Products with a sparse matrix, for a tile of lanes that share its pattern."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._compiler.native.builder import Builder
from .._compiler.native.primitives import kernel
from .._compiler.native.tables import grouped, table
from .._compiler.native.values import Buffer, Vector
from .._core.entries import Entries

#: An array of indices. It is built with NumPy, and is traced when a kernel is called with it.
Table = np.ndarray | Array


class SparseMatrix(NamedTuple):
    """A sparse matrix's pattern, in compressed rows."""

    starts: Table
    entries: Table  # Each entry is a pair: a column, and the index of its value.

    @classmethod
    def of(cls, entries: Entries, rows: int) -> "SparseMatrix":
        starts, pairs = grouped(entries.rows, rows, entries.columns, entries.places)
        return cls(starts, table(pairs))

    def times(self, values: Array, vector: Array, rows: int, form: str = "plain") -> Array:
        """The product of the matrix with `vector`.

        `form` says what to use for the matrix's entries: their values (`plain`), their magnitudes
        (`magnitude`), 1 for each nonzero (`pattern`), or 1 for each stored entry (`structure`).
        """
        return kernel(_product, (form,), [*jax.tree.leaves(self), values, vector], [rows])[0]


def in_form(k: Builder, entry: Vector, form: str) -> Vector:
    """A matrix's entry, in one of the forms of `SparseMatrix.times`."""
    if form == "magnitude":
        return abs(entry)
    if form == "pattern":
        return k.where(entry.compare("!=", 0), 1, 0)
    return k.vector(1) if form == "structure" else entry


def _product(
    k: Builder,
    form: str,
    starts: Buffer,
    entries: Buffer,
    values: Buffer,
    vector: Buffer,
    result: Buffer,
) -> None:
    for row in k.range(0, result.length):
        total = k.variable(0)
        for p in k.range(starts[row], starts[row + 1]):
            value = in_form(k, values[entries[p * 2 + 1]], form)
            total.set(k.multiply_add(value, vector[entries[p * 2]], total.get()))
        result[row] = total.get()
