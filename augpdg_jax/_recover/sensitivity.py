"""The linear system of the KKT conditions' derivative, and two ways to solve it.

The matrix is `[[H, J'], [J, 0]]` on the free variables and the active constraints, and the identity
elsewhere. It is equilibrated and given to MINRES, with iterative refinement. If that fails, the
system is solved by least squares.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import finite_or, largest
from .._linalg.krylov import conjugate_gradients, minres, rank_tolerance
from .._linalg.probing import norms
from .._problem.lagrangian import columns, kkt_operator
from .._problem.model import Model

# Up to this many variables and constraints, least squares uses a dense eigendecomposition. At this
# size it takes about a second.
_DENSE_LIMIT = 2000
# In exact arithmetic, MINRES would need only one product for each unknown.
_PRODUCTS_PER_UNKNOWN = 3
# More products than this would cost as much as the eigendecomposition.
_PRODUCTS_BEFORE_DENSE = 500
# A system above the dense limit gets many more products, because there is no better method for it.
_MOST_PRODUCTS = 50_000
# A variable with less than this share of the mean curvature counts as linear, and is scaled as if
# it had the mean.
_FLAT = 1e-8
# MINRES aims for a relative residual of `eps` to this power. Rounding keeps it from doing much
# better.
_ACCURACY_POWER = 0.7
# A residual within this many units in the last place of the solution is only rounding.
_ROUNDING = 8
# Refinement takes at most this many rounds, each of which is a solve by MINRES.
_MOST_ROUNDS = 5


class LinearSystem(NamedTuple):
    model: Model
    x: Array
    y: Array
    moving: Array  # Marks the free variables, followed by the active constraints.

    def operator(self) -> Callable[[Array], Array]:
        kkt, n = kkt_operator(self.model, self.x, self.y), self.x.size

        def product(v: Array) -> Array:
            v = jnp.where(self.moving, v, 0)
            return jnp.where(self.moving, jnp.concatenate(kkt(v[:n], v[n:])), 0)

        return product

    def product(self, v: Array) -> Array:
        return self.operator()(v) + jnp.where(self.moving, 0, v)

    def equilibrated(self) -> tuple[Callable[[Array], Array], Array]:
        """The operator, scaled on both sides so that its rows have norms near 1, and the scale."""
        operator, n = self.operator(), self.x.size
        kkt = kkt_operator(self.model, self.x, self.y)
        free = self.moving[:n].astype(self.x.dtype)
        curvature = finite_or(norms(lambda v: kkt(v, jnp.zeros_like(self.y))[0], free) * free, 0)
        typical = jnp.where(jnp.any(curvature > 0), jnp.mean(curvature), 1)
        by_column = free * jax.lax.rsqrt(jnp.where(curvature > _FLAT * typical, curvature, typical))
        rows = norms(lambda v: kkt(v, jnp.zeros_like(self.y))[1], by_column)
        scale = jnp.where(self.moving, jnp.concatenate([by_column, finite_or(1 / rows, 0)]), 0)
        return lambda v: scale * operator(scale * v), scale


# A solution, and whether it can be trusted.
Attempt = tuple[Array, Array]


def workspace(model: Model) -> int:
    """About how many numbers one solve holds at a time."""
    return 64 * model.size + (4 * model.size**2 if model.size <= _DENSE_LIMIT else 0)


def solve_iteratively(arguments: tuple[LinearSystem, Array]) -> Attempt:
    system, target = arguments
    product, scale = system.equilibrated()
    limit = (
        min(_PRODUCTS_PER_UNKNOWN * target.size, _PRODUCTS_BEFORE_DENSE)
        if target.size <= _DENSE_LIMIT
        else _MOST_PRODUCTS
    )
    found = _refined(product, scale * target, limit)
    # A large system has no better method to turn to, so the first round's accuracy must do.
    trusted = found.exact if target.size <= _DENSE_LIMIT else found.rounds > 0
    return jnp.where(system.moving, scale * found.solution, target), trusted


class _Refinement(NamedTuple):
    solution: Array
    residual: Array
    rounds: Array  # The number of rounds that converged.
    exact: Array  # Whether the residual is mere rounding.
    going: Array


def _refined(product: Callable[[Array], Array], target: Array, limit: int) -> _Refinement:
    """Solves down to rounding, since along faint curvature a tiny residual is a large error."""
    eps = jnp.finfo(target.dtype).eps

    def rounding(solution: Array) -> Array:
        return _ROUNDING * eps * (largest(solution) + largest(target))

    def one_round(old: _Refinement) -> _Refinement:
        needed = finite_or(rounding(old.solution) / largest(old.residual), 0) / 2
        step, converged = minres(
            product, old.residual, jnp.maximum(needed, eps**_ACCURACY_POWER), limit
        )
        solution = jnp.where(converged, old.solution + step, old.solution)
        residual, rounds = target - product(solution), old.rounds + converged
        exact = largest(residual) <= rounding(solution)
        going = converged & ~exact & (rounds < _MOST_ROUNDS)
        return _Refinement(solution, residual, rounds, exact, going)

    start = _Refinement(
        jnp.zeros_like(target), target, jnp.int32(0), jnp.bool(False), jnp.bool(True)
    )
    return jax.lax.while_loop(lambda state: state.going, one_round, start)


def solve_least_squares(arguments: tuple[LinearSystem, Array]) -> Attempt:
    """Applies the pseudo-inverse, for a system that is singular or too hard for MINRES."""
    system, target = arguments
    product, scale = system.equilibrated()
    eps = system.model.eps
    if target.size <= _DENSE_LIMIT:
        matrix = columns(product, target, target.size)
        inverse = jnp.linalg.pinv(finite_or(matrix, 0), rtol=rank_tolerance(target), hermitian=True)
        solution = jnp.matmul(inverse, scale * target, precision="highest")
    else:
        normal = product(scale * target)
        enough = eps ** (2 * _ACCURACY_POWER) * jnp.sum(normal * normal)
        solution = conjugate_gradients(
            lambda v: product(product(v)),
            normal,
            jnp.ones_like(normal),
            lambda i: (i.squared_residual > enough) & (i.iterations < _MOST_PRODUCTS),
        ).solution
    return jnp.where(system.moving, scale * solution, target), jnp.bool(True)
