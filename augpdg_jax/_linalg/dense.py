"""Products and Cholesky's factorisation for a dense saddle-point matrix, one lane at a time.

`values` holds a symmetric `n` by `n` matrix `H`, and then an `m` by `n` matrix, both by rows. The
matrix `J` is that second one, followed by `-I` and `I`, which are not stored. So `n` and `m` follow
from the lengths of the vectors.
"""

import numpy as np
from jax import Array

from .._compiler.native import lapack
from .._compiler.native.builder import Builder
from .._compiler.native.primitives import kernel
from .._compiler.native.values import Buffer, Index, Vector
from .sparse_matrix import in_form

# With this many variables, a dense factorisation takes about a tenth of a second.
DENSE_LIMIT = 2000
# Raising the diagonal by this many `eps` of itself covers the factorisation's rounding.
DIAGONAL_SHIFT = 4
# A row is left out once its `b` reaches this share of the largest float. Its products would
# underflow, which is slow.
_ABSENT = 1e-4
_SPARSE = 64  # A row counts as sparse if fewer than one in this many of its entries are nonzero.


def hessian(values: Array, vector: Array, form: str) -> Array:
    """`H vector`. The forms are those of `SparseMatrix.times`."""
    return kernel(_hessian, (form,), [values, vector], [len(vector)])[0]


def jacobian(values: Array, vector: Array, rows: int, form: str) -> Array:
    return kernel(_jacobian, (form,), [values, vector], [rows])[0]


def transposed(values: Array, vector: Array, columns: int, form: str) -> Array:
    return kernel(_transposed, (form,), [values, vector], [columns])[0]


def cholesky(values: Array, weight: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """The factor of `weight H + diag(a) + J' diag(1 / b) J`, and whether that is definite."""
    factor, failure = kernel(_cholesky, (), [values, weight, a, b], [len(values), 1])
    return factor, failure == 0


def solve(factor: Array, vector: Array) -> Array:
    return kernel(_solve, (), [factor, vector], [len(vector)], in_place=True)[0]


def _rows_times(k: Builder, form: str, matrix: Buffer, vector: Buffer, result: Buffer) -> None:
    n = vector.length
    if form == "plain":
        lapack.call(k, "gemv", "T", n, result.length, 1.0, matrix, n, vector, 1, 0.0, result, 1)
        return
    for row in k.range(0, result.length):
        total = k.variable(0)
        for j in k.range(0, n):
            total.set(k.multiply_add(in_form(k, matrix[row * n + j], form), vector[j], total.get()))
        result[row] = total.get()


def _add_rows(k: Builder, form: str, matrix: Buffer, weights: Buffer, result: Buffer) -> None:
    """Adds each row of the matrix, times its weight, to `result`."""
    n = result.length
    for row in k.range(0, weights.length):
        weight = weights[row]
        for j in k.range(0, n):
            result[j] = k.multiply_add(in_form(k, matrix[row * n + j], form), weight, result[j])


def _hessian(k: Builder, form: str, values: Buffer, vector: Buffer, result: Buffer) -> None:
    if form == "plain":
        _rows_times(k, form, values, vector, result)
        return
    # `H` is symmetric, so its rows can be added up instead. No sum then waits for the one before.
    for j in k.range(0, result.length):
        result[j] = k.vector(0)
    _add_rows(k, form, values, vector, result)


def _stored_rows(values: Buffer, n: Index, rows: Index) -> tuple[Buffer, Index]:
    m = rows - n * 2
    return values.part(n * n, m * n), m


def _of_lower(value: Vector, form: str) -> Vector:
    return -value if form == "plain" else value


def _jacobian(k: Builder, form: str, values: Buffer, vector: Buffer, result: Buffer) -> None:
    n = vector.length
    matrix, m = _stored_rows(values, n, result.length)
    _rows_times(k, form, matrix, vector, result.part(0, m))
    for j in k.range(0, n):
        result[m + j], result[m + n + j] = _of_lower(vector[j], form), vector[j]


def _transposed(k: Builder, form: str, values: Buffer, vector: Buffer, result: Buffer) -> None:
    n = result.length
    matrix, m = _stored_rows(values, n, vector.length)
    for j in k.range(0, n):
        result[j] = _of_lower(vector[m + j], form) + vector[m + n + j]
    _add_rows(k, form, matrix, vector.part(0, m), result)


def _cholesky(
    k: Builder,
    values: Buffer,
    weight: Buffer,
    a: Buffer,
    b: Buffer,
    factor: Buffer,
    failure: Buffer,
) -> None:
    n, limits, one = a.length, np.finfo(k.dtype), k.vector(1)
    matrix, m = _stored_rows(values, n, b.length)
    lapack.call(k, "copy", n * n, values, 1, factor, 1)
    with k.if_any(weight[0].compare("!=", 1)):
        lapack.call(k, "scal", n * n, weight, factor, 1)
    _add_constraints(k, n, matrix, m, b, factor)
    for j in k.range(0, n):
        entry, added = factor[j * n + j], a[j] + one / b[m + j] + one / b[m + n + j]
        factor[j * n + j] = entry + added + abs(entry) * (DIAGONAL_SHIFT * float(limits.eps))
    # LAPACK stops at the first pivot that is not positive, and leaves that on the diagonal.
    lapack.call(k, "potrf", "L", n, factor, n, 0)
    failed = k.variable(0)
    for j in k.range(0, n):
        failed.set(k.where(factor[j * n + j].compare(">", 0), failed.get(), np.nan))
    failure[0] = failed.get()
    factor[0] = factor[0] + failed.get()  # Every solve with a failed factor then gives NaN.


def _add_constraints(
    k: Builder, n: Index, matrix: Buffer, m: Index, b: Buffer, factor: Buffer
) -> None:
    """Adds `J' diag(1 / b) J` for the stored rows of `J`.

    A sparse row is added at once. The others are gathered in the room after the factor, and are
    then added by one product of matrices.
    """
    gathered, count = _stored_rows(factor, n, b.length)[0], k.variable(0)
    for i in k.range(0, m):
        with k.if_any(b[i].compare("<", _ABSENT * float(np.finfo(k.dtype).max))):
            row, weighted = matrix.part(i * n, n), gathered.part(k.first_lane(count.get()) * n, n)
            weight, nonzeros = k.vector(1) / k.intrinsic("sqrt", b[i]), k.variable(0)
            for j in k.range(0, n):
                weighted[j] = row[j] * weight
                with k.if_any(row[j].compare("!=", 0)):
                    nonzeros.set(nonzeros.get() + 1)
            is_sparse = (nonzeros.get() * _SPARSE).compare("<", k.number(n))
            with k.if_any(is_sparse):
                _add_square(k, weighted, factor)
            count.set(count.get() + k.where(is_sparse, 0, 1))
    lapack.call(k, "syrk", "L", "N", n, k.first_lane(count.get()), 1.0, gathered, n, 1.0, factor, n)


def _add_square(k: Builder, row: Buffer, factor: Buffer) -> None:
    """Adds a sparse row's outer product with itself to the lower triangle, a column at a time."""
    n = row.length
    for j in k.range(0, n):
        with k.if_any(row[j].compare("!=", 0)):
            entry, column = row.part(j, n - j), factor.part(j * n + j, n - j)
            lapack.call(k, "axpy", n - j, entry, entry, 1, column, 1)


def _solve(k: Builder, factor: Buffer, _given: Buffer, vector: Buffer) -> None:
    for way in "NT":
        lapack.call(k, "trsv", "L", way, "N", vector.length, factor, vector.length, vector, 1)
