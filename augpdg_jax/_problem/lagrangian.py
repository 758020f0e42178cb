"""The augmented Lagrangian, for every method and for the Optax wrapper.

    L(x, lam) = f(x) + sum (y^2 - lam^2) / (2 rho),    y = max(rho c(x) + lam, floor)

`c` is the constraints, and `floor` is 0 for an inequality and -inf for an equality. The gradient
in `x` is `grad f + J' y`, and that in `lam` is `(y - lam) / rho`.

It is the Powell-Hestenes-Rockafellar function (Rockafellar 1973; for equalities, Nocedal and Wright
2006, chapter 17, where `lam` has the other sign), with a penalty for each constraint.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.tracing.guard import guarded
from .._compiler.tracing.unit_vectors import for_unit_vectors
from .._core.arrays import PyTree, at_least, dot
from .model import Model

# A block of a matrix's columns holds at most this many numbers. Wider blocks make better use of
# the matrix kernels, and take more memory.
_BLOCK_NUMBERS = 2**23
# Blocks of more columns than this are no faster.
_WIDEST_BLOCK = 256
# With fewer multiplications than this, products with unit vectors take too little time to avoid.
_FEWEST_TO_SELECT = 128**3
# Two values that differ by fewer units in the last place than this cannot be told apart.
_VALUE_ROUNDING = 100
# A step is short if its squared length is below this many times `eps`. Over a longer step the
# curvature may change, so the slopes at its ends would not give the change in value.
_SHORT_STEP = 1e3
# A slope that grows by this factor across the tiny margin at a bound is taken to be unbounded.
_STEEPER = 1.1

KKTOperator = Callable[[Array, Array], tuple[Array, Array]]


def constraint_term(
    rows: Callable[[PyTree], PyTree],
    x: PyTree,
    lam: PyTree,
    rho: Any,
    floor: PyTree,
    guard: Callable[..., Any] = guarded,
) -> tuple[PyTree, PyTree]:
    """The multiplier estimate `y`, and the constraints' term `J' y` of the gradient, as pytrees."""
    c, pullback = jax.vjp(rows, x)
    y = jax.tree.map(lambda c, lam, low: estimate(c, lam, rho, low), c, lam, floor)
    return y, guard(pullback)(y)[0]


def estimate(c: Array, lam: Array, rho: Any, floor: Any) -> Array:
    """The first-order multiplier estimate `y`."""
    return at_least(rho * c + lam, floor).astype(c.dtype)


def dual_ascent(lam: PyTree, y: PyTree, share: Any) -> PyTree:
    """The second line of the paper's iteration (7), with `share = alpha / rho`."""
    return jax.tree.map(lambda lam, y: (lam + share * (y - lam)).astype(lam.dtype), lam, y)


def plain_gradient(model: Model, x: Array, y: Array) -> tuple[Array, Array]:
    """The ordinary Lagrangian's gradient `grad f + J' y`, and the constraints' values."""
    c, pullback = jax.vjp(model.rows, x)
    return jax.grad(model.objective)(x) + model.guard(pullback)(y)[0], c


def kkt_operator(model: Model, x: Array, y: Array) -> KKTOperator:
    """The symmetric map `(v, w) -> (H v + J' w, J v)`, where `H` is the Lagrangian's Hessian.

    It uses reverse mode alone, so functions with a `custom_vjp` work.
    """
    pullback = model.guard_lagrangian(jax.vjp(lambda x, y: plain_gradient(model, x, y), x, y)[1])
    return lambda v, w: pullback((v, w))


def block_width(size: int) -> int:
    """How many columns of a matrix to build at once, for `size` variables and constraints."""
    return max(1, min(_WIDEST_BLOCK, _BLOCK_NUMBERS // size))


def columns(product: Callable[[Array], PyTree], x: Array, size: int, data: int = 0) -> PyTree:
    """Builds a matrix by stacking `product` of each unit vector that is shaped like `x`.

    `size` is the number of variables and constraints. The columns are built in blocks, so that the
    functions' intermediate arrays are not held once for every variable. `data` counts the numbers
    in the matrices that may multiply `x`, where that is known.
    """
    blocks = -(-x.size // block_width(size))
    width = -(-x.size // blocks)
    basis = jnp.eye(blocks * width, x.size, dtype=x.dtype).reshape(blocks, width, x.size)
    if x.size * max(data, x.size**2) >= _FEWEST_TO_SELECT:
        product = for_unit_vectors(product, x)
    block = jax.vmap(product)
    found = jax.lax.map(block, basis) if blocks > 1 else block(basis[0])

    def stacked(parts: Array) -> Array:
        # A factorisation wants its matrix stored by columns. XLA would pass that layout back to the
        # user's functions, where it makes the CPU's FFT fail. A flat array has only one layout, so
        # flattening stops that.
        flat = jax.lax.optimization_barrier(parts.ravel())
        return flat.reshape(blocks * width, parts.shape[-1])[: x.size]

    return jax.tree.map(stacked, found)


class Point(NamedTuple):
    """The augmented Lagrangian at a flat `x`."""

    x: Array
    value: Array
    gradient: Array
    y: Array

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value + jnp.sum(self.gradient * 0))


def evaluate(model: Model, x: Array, lam: Array, rho: Array, inverse: Array) -> Point:
    """The augmented Lagrangian at `x`, with its gradient and the multiplier estimate.

    `inverse` is `1 / rho`. The caller keeps it, because the division would take a fifth of a small
    problem's step.
    """
    f, gradient = jax.value_and_grad(model.objective)(x)
    y, term = constraint_term(model.rows, x, lam, rho, model.floor, model.guard)
    value, gradient = f + dot((y - lam) * inverse, y + lam) / 2, gradient + term
    if model.inside:
        value = jnp.where(jnp.any(on_a_singularity(model, x, y, gradient)), jnp.inf, value)
    return Point(x, value, gradient, y)


def on_a_singularity(model: Model, x: Array, y: Array, gradient: Array) -> Array:
    """Marks the variables that lie on a bound where an infinite slope pushes them inwards.

    An example is `x log x` at zero. A model that is kept inside its bounds sees only a finite slope
    there, and the steps would take very long to leave such a point.
    """
    further = plain_gradient(replace(model, inside=model.inside / 2), x, y)[0]
    steeper = jnp.abs(gradient) > _STEEPER * jnp.abs(further)
    return model.blocked(x, gradient) & ~model.blocked(x, -gradient) & steeper


def change(old: Point, new: Point, from_slopes: Array, short: Array) -> Array:
    """How much the value rose over a step. If rounding hides that, `from_slopes` is used.

    Estimating the change from the slopes at both ends is the idea of Hager and Zhang's (2005)
    approximate Wolfe conditions. Cancellation inside the user's function can cause far more
    rounding than its value suggests, so here the slopes are also used for any `short` step.
    """
    measured = new.value - old.value
    rounding = _VALUE_ROUNDING * jnp.finfo(old.x.dtype).eps * jnp.abs(old.value)
    hidden = jnp.abs(measured - from_slopes) <= rounding
    return jnp.where(short | hidden, from_slopes, measured)


def short_step(x: Array, scale: Array) -> Array:
    """The squared length, in the variables' scales, below which a step from `x` is short."""
    return _SHORT_STEP * jnp.finfo(x.dtype).eps * (1 + jnp.sum((x / scale) ** 2))
