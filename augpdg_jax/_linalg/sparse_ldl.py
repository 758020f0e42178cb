"""LDL' of a sparse saddle-point matrix `[[A + diag(a), B'], [B, -diag(b)]]`, for a tile of lanes.

There is no pivoting, so one ordering and one pattern serve every lane. That is sound for a
quasi-definite matrix (Vanderbei 1995), and for any other the signs of the pivots tell the inertia.
The algorithm is the left-looking one. Each pivot is moved by its rounding error towards the sign
that its block should have, so that noise cannot decide the inertia.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._compiler.native.builder import Buffer, Builder, Index
from .._compiler.native.primitives import kernel
from .._compiler.native.tables import grouped, table
from .._core.entries import Entries
from .ordering import factor_pattern, minimum_degree
from .sparse_matrix import Table

# A pivot is moved by this many times `eps`, relative to the terms that it sums.
_ROUNDING = 1


class Factor(NamedTuple):
    lower: Array
    inverse_pivots: Array
    # The number of positive pivots minus the number of rows of `A`, or NaN after a breakdown.
    excess: Array


class SparseLDL(NamedTuple):
    """The index tables of the factorisation. Rows and columns are numbered as eliminated."""

    order: Table  # The original index of each row, in the order of elimination.
    # The matrix's lower triangle, by columns. An entry is a row and the index of its value.
    matrix_starts: Table
    matrix_entries: Table
    # The factor, by columns.
    column_starts: Table
    column_rows: Table
    # The factor again, by rows. An entry is a column and an index into the factor's values.
    row_starts: Table
    row_entries: Table

    @classmethod
    def analyse(cls, entries: Entries, first: np.ndarray, most: float) -> "SparseLDL":
        """Orders a matrix, given the entries of one triangle, and builds the tables.

        The rows that `first` marks are eliminated first. `TooMuchFill` is raised if the factor
        would have more than `most` entries.
        """
        size = len(first)
        order = minimum_degree(entries.rows, entries.columns, first)
        rank = np.argsort(order)
        ends = rank[entries.rows], rank[entries.columns]
        rows, columns = np.maximum(*ends), np.minimum(*ends)
        factor = factor_pattern(rows[rows > columns], columns[rows > columns], size, most)
        owners = np.repeat(np.arange(size, dtype=np.int32), np.diff(factor.indptr))
        places = np.arange(factor.nnz, dtype=np.int32)
        matrix_starts, matrix_entries = grouped(columns, size, rows, entries.places)
        row_starts, row_entries = grouped(factor.indices, size, owners, places)
        return cls(
            order.astype(np.int32),
            matrix_starts,
            table(matrix_entries),
            factor.indptr.astype(np.int32),
            table(factor.indices),
            row_starts,
            table(row_entries),
        )

    @property
    def work(self) -> float:
        """The number of multiplications in one factorisation."""
        return float(np.sum(np.diff(self.column_starts).astype(float) ** 2) / 2)

    def factor(self, values: Array, a: Array, b: Array) -> Factor:
        size = len(self.order)
        lengths = len(self.column_rows), size, 1, size, size
        return Factor(*kernel(_factor, (), [*jax.tree.leaves(self), values, a, b], lengths)[:3])

    def solve(self, factor: Factor, top: Array, bottom: Array) -> tuple[Array, Array]:
        tables = self.order, self.column_starts, self.column_rows, self.row_starts, self.row_entries
        operands = [*jax.tree.leaves(tables), factor.lower, factor.inverse_pivots, top, bottom]
        u, v, _ = kernel(_solve, (), operands, [len(top), len(bottom), len(self.order)])
        return u, v


def _factor(
    k: Builder,
    order: Buffer,
    matrix_starts: Buffer,
    matrix_entries: Buffer,
    column_starts: Buffer,
    column_rows: Buffer,
    row_starts: Buffer,
    row_entries: Buffer,
    values: Buffer,
    a: Buffer,
    b: Buffer,
    lower: Buffer,
    inverse_pivots: Buffer,
    excess: Buffer,
    pivots: Buffer,
    column: Buffer,
) -> None:
    count, rounding = k.variable(0), _ROUNDING * float(np.finfo(k.dtype).eps)
    for j in k.range(0, order.length):
        column[j] = 0
    for j in k.range(0, order.length):
        for p in k.range(matrix_starts[j], matrix_starts[j + 1]):
            column[matrix_entries[p * 2]] = values[matrix_entries[p * 2 + 1]]
        terms = k.variable(abs(column[j]))
        for p in k.range(row_starts[j], row_starts[j + 1]):
            left, place = row_entries[p * 2], row_entries[p * 2 + 1]
            weight = -(lower[place] * pivots[left])
            terms.set(terms.get() + abs(weight * lower[place]))
            for q in k.range(place, column_starts[left + 1]):
                row = column_rows[q]
                column[row] = k.multiply_add(weight, lower[q], column[row])
        with k.branch(order[j] < a.length) as (top, bottom):
            with top:
                pivots[j] = column[j] + a[order[j]] + terms.get() * rounding
            with bottom:
                pivots[j] = column[j] - b[order[j] - a.length] - terms.get() * rounding
        inverse = inverse_pivots[j] = k.vector(1) / pivots[j]
        count.set(count.get() + k.where(inverse.compare(">", 0), 1, 0) + inverse * 0)
        for q in k.range(column_starts[j], column_starts[j + 1]):
            lower[q] = column[column_rows[q]] * inverse
            column[column_rows[q]] = 0
    excess[0] = count.get() - k.number(a.length)


def _solve(
    k: Builder,
    order: Buffer,
    column_starts: Buffer,
    column_rows: Buffer,
    row_starts: Buffer,
    row_entries: Buffer,
    lower: Buffer,
    inverse_pivots: Buffer,
    top: Buffer,
    bottom: Buffer,
    u: Buffer,
    v: Buffer,
    work: Buffer,
) -> None:
    total = k.variable(0)

    def subtract(place: Index, other: Index) -> None:
        total.set(k.multiply_add(-lower[place], work[other], total.get()))

    for j in k.range(0, order.length):
        with k.branch(order[j] < top.length) as (in_top, in_bottom):
            with in_top:
                total.set(top[order[j]])
            with in_bottom:
                total.set(bottom[order[j] - top.length])
        for p in k.range(row_starts[j], row_starts[j + 1]):
            subtract(row_entries[p * 2 + 1], row_entries[p * 2])
        work[j] = total.get()
    for countdown in k.range(0, order.length):
        j = order.length - 1 - countdown
        total.set(work[j] * inverse_pivots[j])
        for q in k.range(column_starts[j], column_starts[j + 1]):
            subtract(q, column_rows[q])
        work[j] = total.get()
        with k.branch(order[j] < top.length) as (in_top, in_bottom):
            with in_top:
                u[order[j]] = total.get()
            with in_bottom:
                v[order[j] - top.length] = total.get()
