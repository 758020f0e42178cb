"""Estimates a matrix's row norms from a few products with it.

It is stochastic probing, as in Bekas, Kokiopoulou and Saad (2007), "An estimator for the diagonal
of a matrix". The probes here are fixed, so that a solve is a pure function.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# More probes estimate the norms better, and each costs one derivative product.
_PROBES = 8


@functools.lru_cache(maxsize=8)
def probes(size: int, dtype: np.dtype) -> np.ndarray:
    """Fixed directions `Z`, as rows, such that the row norms of `A Z'` estimate those of `A`.

    Each coordinate gets a unit vector, so the estimate is exact for a row with one entry, and for
    any row when there are no more coordinates than probes.
    """
    if size <= _PROBES:
        return np.eye(max(size, 1), size, dtype=dtype)
    directions = np.random.default_rng(0).standard_normal((_PROBES, size))
    return (directions / np.linalg.norm(directions, axis=0)).astype(dtype)


def irregular(like: Array) -> Array:
    """Fixed numbers in [0.5, 1] with no pattern that a problem's symmetry could cancel."""
    golden = (5**0.5 - 1) / 2
    return jnp.asarray(0.5 + (np.arange(1, like.size + 1) ** 2 * golden % 1) / 2, like.dtype)


def column_norms(samples: Array) -> Array:
    """The norm of each column. In float32 the columns are scaled first, lest squares overflow."""
    if samples.dtype == np.float64:
        return jnp.sqrt(jnp.sum(samples * samples, axis=0))
    top = jnp.max(jnp.abs(samples), axis=0, keepdims=True)
    return top[0] * jnp.sqrt(jnp.sum((samples / jnp.where(top > 0, top, 1)) ** 2, axis=0))


def norms(product: Callable[[Array], Array], weights: Array) -> Array:
    """Estimates the row norms of `A diag(weights)` from products with `A`."""
    return column_norms(
        jax.vmap(lambda z: product(z * weights))(probes(weights.size, weights.dtype))
    )
