"""The two ways to solve Newton's equations: a Cholesky factor, or conjugate gradients.

The matrix is `H + J' diag(rho) J + diag(damping)` on the free variables, with `rho` set to zero for
each inactive constraint. Without the damping, it is an element of the augmented Lagrangian's
generalised Hessian. The iterative solve is an inexact Newton step (Nocedal and Wright 2006, section
7.1), but with a constant forcing term.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arrays import finite_or, largest
from ..._linalg.krylov import conjugate_gradients
from ..._linalg.probing import norms
from ..._problem.lagrangian import columns
from . import constants as tuned

Operator = Callable[[Array, Array], tuple[Array, Array]]
#: What a solver's `factor` hands to its `solve`. `Dense` keeps the Cholesky factor and its scaling,
#: and `MatrixFree` keeps the preconditioner and the damping.
Factor = tuple[Array, Array]


class Dense:
    """Builds the matrix and factorises it. Each column costs two derivative products."""

    def __init__(self, operator: Operator, scale: Array, rho: Array) -> None:
        def column(v: Array) -> Array:
            return operator(v, rho * operator(v, jnp.zeros_like(rho))[1])[0]

        self.matrix = columns(column, scale, scale.size + rho.size)
        self.diagonal = jnp.abs(jnp.diagonal(self.matrix))

    def factor(self, free: Array, damping: Array) -> Factor:
        scale = jnp.where(free, jax.lax.rsqrt(self.diagonal + damping), 0)
        shift = jnp.where(free, damping * scale**2, 1)
        scaled = scale[:, None] * self.matrix * scale[None, :] + jnp.diag(shift)
        return jax.lax.linalg.cholesky(scaled, symmetrize_input=False), scale

    def solve(self, factor: Factor, target: Array) -> Array:
        """The solution, or NaN if the matrix is not positive definite."""
        lower, scale = factor
        return scale * jax.scipy.linalg.cho_solve((lower, True), scale * target)


class MatrixFree:
    """Solves by conjugate gradients, with the matrix's estimated diagonal as preconditioner."""

    def __init__(self, operator: Operator, scale: Array, rho: Array) -> None:
        self.operator, self.rho = operator, rho
        curvature = norms(lambda v: operator(v, jnp.zeros_like(rho))[0], scale) / scale
        coupling = norms(lambda w: operator(jnp.zeros_like(scale), w)[0], jnp.sqrt(rho))
        self.diagonal = finite_or(curvature + coupling**2, 0)

    def factor(self, free: Array, damping: Array) -> Factor:
        return jnp.where(free, 1 / (self.diagonal + damping), 0), damping

    def solve(self, factor: Factor, target: Array) -> Array:
        """The solution, or NaN if the matrix turns out not to be positive definite."""
        inverse_diagonal, damping = factor

        def product(v: Array) -> Array:
            jv = self.operator(v, jnp.zeros_like(self.rho))[1]
            return self.operator(v, self.rho * jv)[0] + damping * v

        size = largest(target * jnp.sqrt(inverse_diagonal))
        target = target / jnp.where(size > 0, size, 1)
        enough = tuned.FORCING**2 * jnp.sum(target * inverse_diagonal * target)
        found = conjugate_gradients(
            product,
            target,
            inverse_diagonal,
            lambda i: (i.squared_residual > enough) & (i.iterations < tuned.MOST_PRODUCTS),
        )
        return jnp.where(found.convex, size * found.solution, jnp.nan)


Solver = Dense | MatrixFree
