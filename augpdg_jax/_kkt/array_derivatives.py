"""One lane's values and derivatives, as JAX's own array operations."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import finite_or
from .._problem.lagrangian import columns
from .._problem.model import Model


class FirstOrder(NamedTuple):
    """A lane's values and gradients. The Lagrangian is `weight * f + y' c`, without the bounds."""

    objective: Array
    rows: Array
    gradient: Array  # This is the objective's gradient.
    residual: Array  # This is the Lagrangian's gradient.


class Matrices(NamedTuple):
    """A lane's Jacobian and Hessian, with zero in place of each entry that is not finite."""

    jacobian: Array
    hessian: Array


def first_order(model: Model, x: Array, y: Array, weight: Array) -> FirstOrder:
    objective, gradient = jax.value_and_grad(model.objective)(x)
    rows, pullback = jax.vjp(model.rows, x)
    residual = jnp.where(weight == 0, 0, weight * gradient) + model.guard(pullback)(y)[0]
    return FirstOrder(objective, rows, gradient, residual)


def second_order(model: Model, x: Array, y: Array, weight: Array) -> tuple[FirstOrder, Matrices]:
    return in_two_stages(model, x, y, weight)[1]()


def in_two_stages(
    model: Model, x: Array, y: Array, weight: Array
) -> tuple[FirstOrder, Callable[[], tuple[FirstOrder, Matrices]]]:
    """The values and gradients, and a function that goes on from them to the matrices.

    It takes one reverse-mode product per variable, so a `custom_vjp` works.
    """

    def residual(x: Array, y: Array) -> tuple[Array, FirstOrder]:
        found = first_order(model, x, y, weight)
        return found.residual, found

    _, pullback, found = jax.vjp(residual, x, y, has_aux=True)

    def with_matrices() -> tuple[FirstOrder, Matrices]:
        data = sum(jnp.size(array) for array in model.numbers())
        hessian, transposed = columns(model.guard_lagrangian(pullback), x, model.size, data)
        # An active constraint's NaN must show, though the guard has hidden it.
        hidden = jnp.sum(jnp.where(y[None] != 0, transposed * 0, 0), axis=1)
        matrices = Matrices(finite_or(transposed.T, 0), finite_or(hessian, 0))
        return found._replace(residual=found.residual + hidden), matrices

    return found, with_matrices
