"""Krylov solvers for symmetric linear systems.

Preconditioned conjugate gradients are Algorithm 5.3 of Nocedal and Wright (2006), with Algorithm
7.1's exit at negative curvature. MINRES is from Paige and Saunders (1975), "Solution of sparse
indefinite systems of linear equations".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

# Even in float64, the point at which a matrix was evaluated is too inexact to reveal a relative
# eigenvalue below this.
_LEAST_EIGENVALUE = 1e-13
# A solve may take this many iterations for each unknown, and a few spare ones, because rounding
# delays convergence.
_ITERATIONS_PER_UNKNOWN, _SPARE_ITERATIONS = 3, 10


class Iterate(NamedTuple):
    solution: Array
    residual: Array
    # The next search direction or, if `convex` is false, the one whose curvature was not positive.
    direction: Array
    # The residual's squared norm in the preconditioner's metric.
    squared_residual: Array
    iterations: Array
    # Whether every direction so far has had positive curvature.
    convex: Array


def enough_iterations(size: int, most: int) -> int:
    """`size` iterations would do in exact arithmetic; rounding calls for a few times that."""
    return min(_ITERATIONS_PER_UNKNOWN * size + _SPARE_ITERATIONS, most)


def rank_tolerance(vector: Array) -> float:
    """The share of a matrix's norm below which an eigenvalue is taken for a rounded zero."""
    return max(2 * vector.size**0.5 * float(jnp.finfo(vector.dtype).eps), _LEAST_EIGENVALUE)


def conjugate_gradients(
    product: Callable[[Array], Array],
    target: Array,
    inverse_diagonal: Array,
    unfinished: Callable[[Iterate], Array],
) -> Iterate:
    """Solves `product(v) = target` while `unfinished` holds and the curvature is positive.

    JAX's own `cg` stops on one norm and cannot report curvature, and callers here need both.
    """

    def advance(old: Iterate) -> Iterate:
        image = product(old.direction)
        curvature = jnp.sum(old.direction * image)
        convex = curvature > 0
        alpha = jnp.where(convex, old.squared_residual / curvature, 0)
        residual = old.residual - alpha * image
        squared = jnp.sum(residual * inverse_diagonal * residual)
        beta = squared / old.squared_residual
        direction = inverse_diagonal * residual + beta * old.direction
        direction = jnp.where(convex, direction, old.direction)
        solution = old.solution + alpha * old.direction
        return Iterate(solution, residual, direction, squared, old.iterations + 1, convex)

    direction = inverse_diagonal * target
    squared = jnp.sum(target * direction)
    first = Iterate(
        jnp.zeros_like(target), target, direction, squared, jnp.int32(0), jnp.bool(True)
    )
    return jax.lax.while_loop(
        lambda i: i.convex & (i.squared_residual > 0) & unfinished(i), advance, first
    )


class _Minres(NamedTuple):
    """The state of MINRES. Its recurrences need the last two vectors and rotations."""

    solution: Array
    v: Array  # The Lanczos vector.
    v_old: Array
    w: Array  # The search direction.
    w_old: Array
    beta: Array  # The tridiagonal matrix's latest entry off the diagonal.
    rotation: tuple[Array, Array]  # The cosine and sine of a Givens rotation.
    rotation_old: tuple[Array, Array]
    residual: Array  # The residual's norm, with a sign.
    iterations: Array


def minres(
    product: Callable[[Array], Array], target: Array, tolerance: Array | float, limit: int
) -> tuple[Array, Array]:
    """The solution of a symmetric indefinite system, and whether it converged.

    The matrix must have a norm of about 1. It maps each search direction to a unit vector, so a
    very long direction shows that the system is singular and inconsistent, and ends the solve.
    """
    size = jnp.max(jnp.abs(target))
    target = target / jnp.where(size > 0, size, 1)
    norm = jnp.sqrt(jnp.sum(target * target))

    def advance(old: _Minres) -> _Minres:
        solution, v, v_old, w, w_old, beta, (cos, sin), (cos_old, sin_old), left, count = old
        # A Lanczos step adds a column to the tridiagonal matrix.
        image = product(v)
        alpha = jnp.sum(v * image)
        image -= alpha * v + beta * v_old
        beta_new = jnp.sqrt(jnp.sum(image * image))
        # Givens rotations update the QR factorisation of the tridiagonal matrix.
        pivot = cos * alpha - cos_old * sin * beta
        radius = jnp.sqrt(pivot**2 + beta_new**2)
        w_new = (v - (sin * alpha + cos_old * cos * beta) * w - sin_old * beta * w_old) / radius
        turn = pivot / radius, beta_new / radius
        solution += turn[0] * left * w_new
        v_new = image / jnp.where(beta_new > 0, beta_new, 1)
        left = -turn[1] * left
        return _Minres(solution, v_new, v, w_new, w, beta_new, turn, (cos, sin), left, count + 1)

    def is_regular(direction: Array) -> Array:
        return jnp.sum(direction * direction) <= rank_tolerance(target) ** -2

    def unfinished(state: _Minres) -> Array:
        inexact = jnp.abs(state.residual) > tolerance * norm
        return inexact & (state.iterations < limit) & is_regular(state.w)

    none, zero = jnp.zeros_like(target), jnp.zeros_like(norm)
    v, no_rotation = target / jnp.where(norm > 0, norm, 1), (zero + 1, zero)
    first = _Minres(none, v, none, none, none, zero, no_rotation, no_rotation, norm, jnp.int32(0))
    end = jax.lax.while_loop(unfinished, advance, first)
    return size * end.solution, is_regular(end.w) & (jnp.abs(end.residual) <= tolerance * norm)
