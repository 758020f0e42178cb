"""Krylov solvers for symmetric linear systems.

Preconditioned conjugate gradients are Algorithm 5.3 of Nocedal and Wright (2006), with Algorithm
7.1's exit at negative curvature. MINRES is from Paige and Saunders (1975), "Solution of sparse
indefinite systems of linear equations".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_LEAST_EIGENVALUE = 1e-13  # A solution in float64 is itself too inexact to show a smaller one.
_PASSES, _SPARE = 3, 10  # iterations an unknown, and in all besides; more make up for more rounding


class Iterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array  # the next or, if not `convex`, the one whose curvature was not positive
    squared_residual: Array  # its norm under the preconditioner
    iterations: Array
    convex: Array  # whether every direction so far had positive curvature


def enough_iterations(size: int, most: int) -> int:
    """`size` iterations would do in exact arithmetic; rounding calls for a few times that."""
    return min(_PASSES * size + _SPARE, most)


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

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        solution, v, v_old, w, w_old, beta, (cos, sin), (cos_old, sin_old), left, count = carry
        image = product(v)  # Lanczos
        alpha = jnp.sum(v * image)
        image -= alpha * v + beta * v_old
        beta_new = jnp.sqrt(jnp.sum(image * image))
        pivot = cos * alpha - cos_old * sin * beta  # the tridiagonal's QR, by rotations
        radius = jnp.sqrt(pivot**2 + beta_new**2)
        w_new = (v - (sin * alpha + cos_old * cos * beta) * w - sin_old * beta * w_old) / radius
        turn = pivot / radius, beta_new / radius
        solution += turn[0] * left * w_new
        v_new = image / jnp.where(beta_new > 0, beta_new, 1)
        return solution, v_new, v, w_new, w, beta_new, turn, (cos, sin), -turn[1] * left, count + 1

    def is_regular(direction: Array) -> Array:
        return jnp.sum(direction * direction) <= rank_tolerance(target) ** -2

    none, zero = jnp.zeros_like(target), jnp.zeros_like(norm)
    v, level = target / jnp.where(norm > 0, norm, 1), (zero + 1, zero)
    solution, _, _, direction, *_, left, _ = jax.lax.while_loop(
        lambda c: (jnp.abs(c[-2]) > tolerance * norm) & (c[-1] < limit) & is_regular(c[3]),
        advance,
        (none, v, none, none, none, zero, level, level, norm, jnp.int32(0)),
    )
    return size * solution, is_regular(direction) & (jnp.abs(left) <= tolerance * norm)
