"""Measures a point entry by entry, for `explain`, from derivative products alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .._compiler.tracing import origin
from .._compiler.tracing.cache import compiled
from .._compiler.tracing.origin import Origin
from .._core.arrays import finite_or
from .._linalg.probing import irregular, norms
from .lagrangian import block_width, kkt_operator
from .model import Model
from .scales import objective_change
from .variable_scales import first_scales, local_scales


class Entries(NamedTuple):
    """A point, with the values and scales of each variable and constraint there."""

    x: np.ndarray
    y: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_inequality: np.ndarray
    rows: np.ndarray
    gradient: np.ndarray  # The objective's gradient.
    constraint_term: np.ndarray  # The product `J' y`.
    scale: np.ndarray  # Each variable's scale.
    # How much each constraint changes when the variables move by their scales. Multiplied by the
    # constraint's multiplier, it is in the objective's unit.
    size: np.ndarray
    # The norm of each constraint's gradient, in the user's units.
    slope: np.ndarray
    # The norm of each row of the Lagrangian's Hessian, in the user's units.
    curvature: np.ndarray
    # A rough upper bound on the diagonal of the Hessian of `y' c`.
    constraint_curvature: np.ndarray

    @property
    def violation(self) -> np.ndarray:
        return np.where(self.is_inequality, np.maximum(self.rows, 0), np.abs(self.rows))

    @property
    def objective_scale(self) -> float:
        """How much the objective changes over the variables' scales."""
        return float(np.sum(objective_change(np.abs(self.gradient), self.curvature, self.scale)))

    @property
    def limits(self) -> np.ndarray:
        """A NaN for each constraint, followed by the lower bounds and the upper bounds."""
        return np.concatenate([np.full(self.y.size, np.nan), self.lower, self.upper])


class Faults(NamedTuple):
    """The functions' values, and sums of derivatives that show where NaN or inf occurs.

    A sum is not finite if any of its terms is not, so a few products find every faulty derivative.
    """

    objective: np.ndarray
    rows: np.ndarray
    gradient: np.ndarray
    slopes: np.ndarray  # A sum over each row of the Jacobian, so one for each constraint.
    columns: np.ndarray  # A sum over each column of the Jacobian, so one for each variable.
    curvature: np.ndarray  # A sum of second derivatives for each variable.


def _on_host(function: Callable[..., Any], *operands: Any) -> Any:
    """Calls the function, and returns NumPy arrays in float64, so that products stay in range."""
    found = compiled(function)(*operands)
    return jax.tree.map(lambda a: np.asarray(a, bool if a.dtype == bool else np.float64), found)


def entries(model: Model, x: np.ndarray, y: np.ndarray) -> Entries:
    return Entries(**_on_host(_entries, model, x, y))


def faults(model: Model, x: np.ndarray) -> Faults:
    return Faults(*_on_host(_faults, model, x.astype(model.dtype)))


def bounds(model: Model) -> tuple[np.ndarray, np.ndarray]:
    return _on_host(_bounds, model)


def values(model: Model, x: np.ndarray) -> np.ndarray:
    """The objective, the constraints and the bounds, in one vector."""
    return _on_host(_values, model, x)


def gradients(model: Model, x: np.ndarray, chosen: np.ndarray) -> scipy.sparse.csr_array:
    """The gradients of the chosen constraints, as the rows of a sparse matrix."""
    width = min(block_width(model.size), model.program.rows.size)
    padded = np.resize(chosen, (-(-chosen.size // width), width)).astype(np.int32)
    blocks = [
        scipy.sparse.csr_array(_on_host(_gradients, model, x.astype(model.dtype), block))
        for block in padded
    ]
    return scipy.sparse.vstack(blocks, format="csr")[: chosen.size]


def cause(model: Model, x: np.ndarray, kind: str, leaf: int) -> tuple[Origin | None, np.ndarray]:
    """The operation that made this leaf of a function NaN or inf, and the variables it reads."""
    code = model.program.code[kind]

    def arguments(x: Any) -> list[Any]:
        return [*model.constants[kind], *model.program.variables.split(x), *model.params]

    start = jnp.asarray(x, model.dtype)
    found = origin.origin(code, arguments(start), leaf)
    if found is None or not found.operands:
        return found, np.zeros(0, int)

    def read(x: Array) -> Array:
        operands = jnp.array(origin.operands(code, arguments(x), found), model.dtype)
        return irregular(operands) @ operands

    # The slope is taken beside `x`, because at `x` it may vanish by chance, as a square's does at
    # 0.
    beside = start + model.eps**0.5 * irregular(start) * jnp.where(start == 0, 1, jnp.abs(start))
    try:
        return found, np.flatnonzero(jax.jit(jax.grad(read))(beside))
    except (ValueError, NotImplementedError):
        # Some operation can be differentiated only by a custom rule, which `operands` bypasses.
        return found, np.zeros(0, int)


def _bounds(model: Model) -> tuple[Array, Array]:
    return model.bound("lower"), model.bound("upper")


def _values(model: Model, x: Array) -> Array:
    return jnp.concatenate([model.objective(x)[None], model.rows(x), *_bounds(model)])


def _products(model: Model, x: Array) -> tuple[Array, Callable, Callable]:
    """The constraints, `v -> J v` and `w -> J' w`. They use reverse mode, and do not hide NaN."""
    rows, pullback = jax.vjp(model.rows, x)
    transposed = jax.vjp(pullback, jnp.zeros_like(rows))[1]
    return rows, lambda v: transposed((v,))[0], lambda w: pullback(w)[0]


def _entries(model: Model, x: Array, y: Array) -> dict[str, Array]:
    scale, _ = local_scales(model, x, y, first_scales(model, x))
    rows, forward, _ = _products(model, x)
    whole = kkt_operator(model, x, y)
    constraints = kkt_operator(model.weighted(jnp.zeros((), x.dtype)), x, y)
    none, ones = jnp.zeros_like(y), jnp.ones_like(x)
    return dict(
        x=x,
        y=y,
        lower=model.bound("lower"),
        upper=model.bound("upper"),
        is_inequality=model.floor == 0,
        rows=rows,
        gradient=jax.grad(model.objective)(x),
        constraint_term=model.transposed_jacobian(x)(y),
        scale=scale,
        size=finite_or(norms(forward, scale), 0),
        slope=finite_or(norms(forward, ones), 0),
        curvature=finite_or(norms(lambda v: whole(v, none)[0], ones), 0),
        constraint_curvature=finite_or(norms(lambda v: constraints(v, none)[0], scale) / scale, 0),
    )


def _faults(model: Model, x: Array) -> tuple[Array, ...]:
    rows, forward, backward = _products(model, x)
    objective, gradient = jax.value_and_grad(model.objective)(x)
    v, w = irregular(x), irregular(rows)
    curvature = jax.vjp(lambda x: jax.grad(model.objective)(x) + _products(model, x)[2](w), x)[1]
    return objective, rows, gradient, forward(v), backward(w), curvature(v)[0]


def _gradients(model: Model, x: Array, chosen: Array) -> Array:
    rows, pullback = jax.vjp(model.rows, x)
    return jax.vmap(model.guard(pullback))(jax.nn.one_hot(chosen, rows.size, dtype=x.dtype))[0]
