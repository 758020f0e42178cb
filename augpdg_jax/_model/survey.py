"""Measures a problem's local scales, with a few derivative products and no matrix.

The stopping test reads every error against these scales, and the methods choose their steps and
penalties from them. Each is proportional to the objective's or the row's own unit, which is why
results do not depend on those units.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import finite_or, largest, ratio
from .lagrangian import guarded, kkt_operator
from .model import Model

_PROBES = 8  # more probes measure norms better, and cost one derivative product each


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


def _norms(samples: Array) -> Array:
    """Column norms, without the squares that would overflow float32."""
    top = functools.reduce(jnp.maximum, jnp.abs(samples))
    inverse = 1 / jnp.where(top > 0, top, 1)
    return top * jnp.sqrt(sum((sample * inverse) ** 2 for sample in samples))


def norms(product: Callable[[Array], Array], weights: Array) -> Array:
    """Estimates the row norms of `A diag(weights)` from products with `A`."""
    return _norms(jax.vmap(lambda z: product(z * weights))(probes(weights.size, weights.dtype)))


class Survey(NamedTuple):
    """A point and the scales there. Derivatives are per `length`, not per unit of `x`."""

    x: Array
    y: Array  # the multipliers, less those that the rows' slack rules out
    objective: Array
    rows: Array
    gradient: Array  # of the objective
    force: Array  # J' y
    length: Array  # for each variable, the distance that `tol` is a share of
    slope: Array  # for each row, its gradient's norm
    chord: Array  # the same over a finite step, which a singularity cannot inflate
    bend: Array  # for each row, the size of its second derivative
    terms: Array  # for each variable, the size of the terms that J' y sums
    curvature: Array  # for each variable, the norm of its row of the Lagrangian's Hessian
    coupling: Array  # for each variable, its column's norm in the normalised active rows

    @property
    def reach(self) -> Array:
        """For each row, the slope that it will have on the way to zero."""
        return jnp.hypot(finite_or(self.slope, 0), _bent(self.rows, self.bend))


def _bent(rows: Array, bend: Array) -> Array:
    return jnp.sqrt(jnp.abs(finite_or(rows, 0))) * jnp.sqrt(bend)


def survey(model: Model, x: Array, y: Array, tol: Array | float) -> Survey:
    # Large variables are held to a thousandth of `tol`, relatively, where precision allows:
    # a row that balances flows of 1e6 should not be out by 0.01.
    length = 1 + jnp.clip(30 * model.eps / tol, 1e-3, 1) * jnp.abs(x)
    objective, gradient = jax.value_and_grad(model.objective)(x)
    rows, raw_pullback = jax.vjp(model.rows, x)
    pullback = guarded(raw_pullback, model.data)
    pushforward = jax.vjp(raw_pullback, jnp.zeros_like(y))[1]  # unguarded: a row's NaN shows

    reach = model.eps ** (1 / 3)  # balances a second difference's rounding against its bias

    def probe(z: Array) -> tuple[Array, Array, Array]:
        step = reach * length * z
        step = model.project(x + jnp.where(model.blocked(x, step, jnp.abs(step)), -step, step)) - x
        rise = model.rows(x + step) - rows
        excess = jnp.abs(rise - pushforward((step,))[0]) - 10 * model.eps * jnp.abs(rows)
        return pushforward((length * z,))[0], rise, finite_or(jnp.maximum(excess, 0), 0)

    tangents, rises, excesses = jax.vmap(probe)(probes(x.size, model.dtype))
    slope = _norms(tangents)
    chord = finite_or(_norms(finite_or(rises, 0)), 0) / reach
    bend = sum(excesses) / reach**2

    # A row with both slack and a multiplier is charged with whichever is the smaller fault.
    pull = largest(gradient * length)
    slack = jnp.where(model.floor == 0, ratio(-rows, slope), 0)
    spurious = ~(slack <= tol) & ~(ratio(y * slope, pull) > slack) & (rows < 0)
    y = jnp.where(spurious | (pull == 0) & (rows <= 0) & (model.floor == 0), 0, y)

    hessian = kkt_operator(model, x, y)
    active = (y != 0) | (model.floor < 0) | (rows > 0)
    unit = jnp.hypot(finite_or(slope, 0), _bent(rows, bend))
    return Survey(
        x=x,
        y=y,
        objective=objective,
        rows=rows,
        gradient=gradient * length,
        force=pullback(y)[0] * length,
        length=length,
        slope=slope,
        chord=chord,
        bend=bend,
        terms=norms(lambda w: pullback(w)[0], y) * length,
        curvature=finite_or(norms(lambda v: hessian(v, jnp.zeros_like(y))[0], length) * length, 0),
        coupling=norms(lambda w: pullback(w)[0], finite_or(active / unit, 0)) * length,
    )
