"""LDL' of a sparse saddle-point matrix `[[A + diag(a), B'], [B, -diag(b)]]`, for a tile of lanes.

There is no pivoting, so one ordering and one pattern serve every lane. That is sound for a
quasi-definite matrix (Vanderbei 1995), and for any other the signs of the pivots tell the inertia.
Each pivot is moved by its rounding error towards the sign that its block should have, so that noise
cannot decide the inertia.

The algorithm is the left-looking one. Columns with the same rows update a later column in one loop,
which saves loads and stores, as in the supernode-column method of Ng and Peyton (1993).
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax import Array

from .._compiler.native.builder import Builder
from .._compiler.native.primitives import kernel
from .._compiler.native.tables import grouped, table
from .._compiler.native.values import Buffer, Index
from .._core.entries import Entries
from .ordering import factor_pattern, minimum_degree
from .sparse_matrix import Table

# A pivot is moved by this many times `eps`, relative to the terms that it sums.
_ROUNDING = 1
_WIDEST_PANEL = 4  # One loop takes the updates from at most this many columns.
_ROW_FIELDS = 3  # An entry of `row_entries` has this many numbers.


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
    # The factor again, by rows. An entry is a column, an index into the factor's values, and the
    # width of the panel that begins at the entry, or 0 if none does.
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
        matrix_starts, matrix_entries = grouped(columns, size, rows, entries.places)
        row_starts, row_entries = _by_rows(factor)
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


def _by_rows(factor: scipy.sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
    """The tables `row_starts` and `row_entries`.

    An entry's tail is the rows that its column has from that entry down. A panel is a few entries
    with one tail. Tails are compared by a hash of 64 bits, which sums a random number for each row.
    """
    size, rows, places = factor.shape[0], factor.indices, np.arange(factor.nnz, dtype=np.int32)
    columns = np.repeat(np.arange(size, dtype=np.int32), np.diff(factor.indptr))
    numbers = np.random.default_rng(0).integers(2**64, size=size, dtype=np.uint64)[rows]
    sums = np.cumsum(numbers)
    tails = sums[factor.indptr[columns + 1] - 1] - sums + numbers
    order = np.argsort(tails, kind="stable").astype(np.int32)
    starts, entries = grouped(rows[order], size, columns[order], order)

    tails = tails[entries[:, 1]]
    first_of_tail = np.maximum.accumulate(np.where(tails != np.roll(tails, 1), places, 0))
    begins = places[(places - first_of_tail) % _WIDEST_PANEL == 0]
    widths = np.zeros(factor.nnz, np.int32)
    widths[begins] = np.diff(begins, append=factor.nnz)
    return starts, np.c_[entries, widths]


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
    terms = k.variable(0)

    def update(first: Index, width: int) -> None:
        """Subtracts the columns of the panel that begins at this entry of the row."""
        entries = [(first + i) * _ROW_FIELDS for i in range(width)]
        lefts, places = ([row_entries[entry + field] for entry in entries] for field in (0, 1))
        weights = [-(lower[p] * pivots[left]) for left, p in zip(lefts, places, strict=True)]
        for weight, place in zip(weights, places, strict=True):
            terms.set(terms.get() + abs(weight * lower[place]))
        for offset in k.range(0, column_starts[lefts[0] + 1] - places[0]):
            row = column_rows[places[0] + offset]
            total = column[row]
            for weight, place in zip(weights, places, strict=True):
                total = k.multiply_add(weight, lower[place + offset], total)
            column[row] = total

    for j in k.range(0, order.length):
        column[j] = 0
    for j in k.range(0, order.length):
        for p in k.range(matrix_starts[j], matrix_starts[j + 1]):
            column[matrix_entries[p * 2]] = values[matrix_entries[p * 2 + 1]]
        terms.set(abs(column[j]))
        for p in k.range(row_starts[j], row_starts[j + 1]):
            cases = [functools.partial(update, p, width) for width in range(1, _WIDEST_PANEL + 1)]
            k.switch(row_entries[p * _ROW_FIELDS + 2] - 1, cases)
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
            subtract(row_entries[p * _ROW_FIELDS + 1], row_entries[p * _ROW_FIELDS])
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
