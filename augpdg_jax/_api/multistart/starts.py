"""Starts that fill the bounds evenly, and spread about `x0` where a bound is missing."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from ..._compiler.tracing.cache import compiled
from ..._core.arrays import finite_or, is_readable
from ..._problem.model import Model
from ..._problem.variable_scales import first_scales

# A bound of at least this size counts as absent, because many programs write 1e20 for infinity.
_NO_BOUND = 1e19
# If a box is this many scales wide, an even sample of it has no start anywhere near `x0`. Half of
# the starts are then spread around `x0` instead.
_VAST = 1e6
# A start's spread around `x0` lies between these numbers of scales. A wider spread finds more
# remote minima, and more of its starts fail.
_NEAREST, _FARTHEST = 0.5, 20.0
# A coordinate has this many bits, so that float32 holds it exactly, and strictly between 0 and 1.
_BITS = 23


def draw(model: Model, x0: list[Array], key: Array, count: int) -> list[Array]:
    """The leaves of `count` starts, of which the first is `x0`."""
    points = _sobol(count, model.program.variables.size + 1)
    return compiled(_place, _is_boxed(model))(*jax.lax.stop_gradient((model, x0)), key, points)


def _is_boxed(model: Model) -> bool:
    """Whether every bound is known to be of ordinary size, so that no scales need be compiled."""
    return len(model.bounds) == 2 and all(
        is_readable(leaf) and (np.abs(np.asarray(leaf)) < _VAST).all()
        for leaf in jax.tree.leaves(model.bounds)
    )


@functools.lru_cache(maxsize=1)
def _sobol(count: int, size: int) -> np.ndarray:
    """Scrambled Sobol points, as integers.

    SciPy cannot take a traced key, so the seed is fixed here and `_place` applies the key.
    """
    # `scipy.stats` is slow to load, so it is not imported with the package.
    from scipy.stats import qmc

    known = min(size, qmc.Sobol.MAXDIM)
    points = qmc.Sobol(known, seed=0).random_base2((count - 1).bit_length())[:count]
    if size > known:
        points = np.hstack([points, np.random.default_rng(0).random((count, size - known))])
    return (points * 2**_BITS).astype(np.uint32)


def _place(boxed: bool, model: Model, x0: list[Array], key: Array, points: Array) -> list[Array]:
    # A random digital shift makes the points depend on the key, and keeps them as even as they
    # were.
    points ^= jax.random.bits(key, (1, points.shape[1]), np.uint32) >> (32 - _BITS)
    uniform = (points.astype(model.dtype) + 0.5) / 2**_BITS
    first, lower, upper = model.pack(x0), model.bound("lower"), model.bound("upper")
    finite = (jnp.abs(lower) < _NO_BOUND) & (jnp.abs(upper) < _NO_BOUND)
    if not boxed:
        centre = model.project(finite_or(first, 0))
        scale = first_scales(model, centre).variables

    def one(u: Array, in_second_half: Array) -> Array:
        x = lower + u[:-1] * (upper - lower)
        if not boxed:
            # A scale is only a guess, so each start has a spread of its own.
            spread = _NEAREST * (_FARTHEST / _NEAREST) ** u[-1]
            free = centre + spread * scale * ndtri(u[:-1])
            free = jnp.where(free < lower, 2 * lower - free, free)
            vast = in_second_half & (upper - lower > _VAST * scale)
            x = jnp.where(finite & ~vast, x, jnp.where(free > upper, 2 * upper - free, free))
        return model.project(x)

    starts = jax.vmap(one)(uniform, 2 * jnp.arange(len(uniform)) >= len(uniform))
    return jax.vmap(model.program.variables.split)(starts.at[0].set(first))
