"""Operations that a tape lacks, written in those that it has.

The expansions give values only, since JAX takes the derivatives before a tape is made.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .graph import Unsupported

# A matrix with a longer side than this, or a longer sort, is better left to array code.
_LONGEST_SIDE = 16
# These are the Bernoulli numbers B2, B4, ..., B14.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
# From this argument on, the digamma function's asymptotic series is exact to rounding.
_DIGAMMA_SHIFT = 10


def _side(length: int) -> range:
    if length > _LONGEST_SIDE:
        raise Unsupported(f"it factorises or sorts more than {_LONGEST_SIDE} entries a side")
    return range(length)


def _each_matrix(function: Callable[..., Any]) -> Callable[..., Any]:
    def mapped(params: dict[str, Any], *matrices: Array) -> Any:
        apply: Callable[..., Any] = functools.partial(function, params)
        for _ in matrices[0].shape[:-2]:
            apply = jax.vmap(apply)
        return apply(*matrices)

    return mapped


def _lu(_: Any, matrix: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination with partial pivoting."""
    index = np.arange(len(matrix), dtype=np.int32)
    columns, order, pivots = np.arange(matrix.shape[1]), jnp.asarray(index), []
    for k in _side(min(matrix.shape)):
        pivot = k + jnp.argmax(jnp.abs(matrix[k:, k])).astype(jnp.int32)
        swaps = index[k + 1 :] == pivot

        def swapped(rows: Array, k: int = k, swaps: Array = swaps) -> Array:
            mask = swaps.reshape(-1, *[1] * (rows.ndim - 1))
            head, rest = rows[k : k + 1], rows[k + 1 :]
            best = jnp.where(mask.any(), jnp.where(mask, rest, 0).sum(0, rows.dtype)[None], head)
            return jnp.concatenate([rows[:k], best, jnp.where(mask, head, rest)])

        matrix, order = swapped(matrix), swapped(order)
        factors = matrix[k + 1 :, k : k + 1] / jnp.where(matrix[k, k] == 0, 1, matrix[k, k])
        rest = matrix[k + 1 :] - factors * jnp.where(columns > k, matrix[k], 0)[None]
        matrix = jnp.concatenate([matrix[: k + 1], jnp.where(columns[None] == k, factors, rest)])
        pivots.append(pivot)
    return matrix, jnp.stack(pivots), order


def _cholesky(_: Any, matrix: Array) -> Array:
    """As in JAX, the whole factor is NaN unless the matrix is positive definite."""
    columns, definite = [], jnp.bool(True)
    for k in _side(len(matrix)):
        definite &= matrix[k, k] > 0
        columns.append(jnp.pad(matrix[k:, k] / jnp.sqrt(matrix[k, k]), (k, 0)))
        matrix -= jnp.outer(columns[-1], columns[-1])
    return jnp.tril(jnp.where(definite, jnp.stack(columns, axis=1), jnp.nan))


def _triangular_solve(params: dict[str, Any], matrix: Array, target: Array) -> Array:
    transposed = params["transpose_a"] == params["left_side"]
    matrix = matrix.T if transposed else matrix
    target = target if params["left_side"] else target.T
    order = _side(len(matrix))[:: 1 if params["lower"] != transposed else -1]
    solved: dict[int, Array] = {}
    for i in order:
        rest = target[i] - sum(matrix[i, j] * row for j, row in solved.items())
        solved[i] = rest if params["unit_diagonal"] else rest / matrix[i, i]
    result = jnp.stack([solved[i] for i in sorted(solved)])
    return result if params["left_side"] else result.T


def _sort(params: dict[str, Any], *operands: Array) -> list[Array]:
    """Sorts by counting the entries that come before each entry."""
    if params["num_keys"] != 1:
        raise Unsupported("it sorts by several keys")
    arrays = [jnp.moveaxis(a, params["dimension"], -1)[..., None] for a in operands]
    index = np.array(_side(arrays[0].shape[-2]))
    mine, theirs = arrays[0], arrays[0].mT
    earlier = index[None] < index[:, None]
    before = (theirs < mine) | ((theirs == mine) & earlier)
    before |= jnp.isnan(mine) & (earlier | ~jnp.isnan(theirs))
    lands = before.sum(-1, keepdims=True) == index
    moved = [jnp.where(lands, a, jnp.zeros_like(a)).sum(-2, a.dtype) for a in arrays]
    return [jnp.moveaxis(a, -1, params["dimension"]) for a in moved]


def _position(extreme: Callable[..., Array], params: dict[str, Any], a: Array) -> Array:
    (axis,) = params["axes"]
    index = jax.lax.broadcasted_iota(params["index_dtype"], a.shape, axis)
    found = (a == extreme(a, axis, keepdims=True)) | jnp.isnan(a)
    return jnp.where(found, index, a.shape[axis] - 1).min(axis)


def _digamma(_: Any, x: Array) -> Array:
    """Computes the digamma function by reflection, recurrence and the asymptotic series."""
    z = jnp.where(x < 0, 1 - x, x)
    far = z + _DIGAMMA_SHIFT
    series = sum(b / (2 * k) * far ** (-2 * k) for k, b in enumerate(_BERNOULLI, 1))
    value = jnp.log(far) - 0.5 / far - series - sum(1 / (z + k) for k in range(_DIGAMMA_SHIFT))
    return jnp.where(x < 0, value - math.pi / jnp.tan(math.pi * x), value)


@functools.cache
def _digamma_derivative(order: int) -> Callable[..., Array]:
    def derivative(count: int, x: Array) -> Array:
        if not count:
            return _digamma(None, x)
        return jax.jvp(functools.partial(derivative, count - 1), (x,), (jnp.ones_like(x),))[1]

    return lambda _, orders, x: jnp.broadcast_arrays(derivative(order, x), orders)[0]


def polygamma(order: np.ndarray | None) -> Callable[..., Array]:
    if order is None or np.unique(order).tolist() not in ([0], [1], [2], [3]):
        raise Unsupported("it needs a polygamma function beyond the third")
    return _digamma_derivative(int(order.flat[0]))


def _lowered(params: dict[str, Any], *operands: Array) -> list[Array]:
    """Expands an operation that JAX itself writes in simpler ones, such as `searchsorted`."""
    operation = params["_prim"]
    return jax.tree.leaves(operation.expand(*operation.in_tree.unflatten(operands)))


def _of_half_turns(is_cosine: bool, _: Any, x: Array) -> Array:
    """`sin(pi * x)` or `cos(pi * x)`, with an exact reduction of `x`."""
    whole = jnp.rint(x)
    rest = 0.5 - jnp.abs(x - whole) if is_cosine else x - whole
    return jnp.where(jax.lax.rem(whole, jnp.full_like(x, 2)) == 0, 1, -1) * jnp.sin(math.pi * rest)


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "argmax": functools.partial(_position, jnp.max),
    "argmin": functools.partial(_position, jnp.min),
    "call_hi_primitive": _lowered,
    "cholesky": _each_matrix(_cholesky),
    "cospi": functools.partial(_of_half_turns, True),
    "digamma": _digamma,
    "lu": _each_matrix(_lu),
    "sinpi": functools.partial(_of_half_turns, False),
    "sort": _sort,
    "triangular_solve": _each_matrix(_triangular_solve),
}
