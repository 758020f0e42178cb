"""The KKT system on a CPU, for functions made of whole arrays: derivatives by XLA, and LAPACK.

The constraints are eliminated as in `dense_system.py`. Every variable has rows for both its bounds,
so that one native function serves all problems.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.native.primitives import reduce
from .._core.arrays import PyTree
from .._core.lanes import Shared
from .._linalg import dense
from .._problem.model import Model
from .array_derivatives import Matrices, first_order, second_order
from .system import Kinds, Values, padded


class Dense(NamedTuple):
    """What is known of a model that is solved this way."""

    linear: bool  # Whether the constraints are.
    quadratic: bool  # Whether the objective is also at most quadratic.


class Evaluation(NamedTuple):
    matrices: Array  # These are the `values` of `_linalg/dense.py`.
    values: Values


class Factor(NamedTuple):
    cholesky: Array
    b: Array


def sizes(model: Model) -> tuple[int, int]:
    """The variables and the constraints. Native code would take one variable for a scalar."""
    n = max(model.program.variables.size, 2)
    return n, model.program.rows.size + 2 * n


@dataclass(frozen=True)
class ArrayEvaluator:
    """The functions of some lanes, which XLA evaluates between the native passes."""

    shared: Shared
    own: list[Array]  # This is each lane's part of the model, with the lanes first.
    lower: Array
    upper: Array

    @property
    def kinds(self) -> Kinds:
        model = self.shared.fill(self.own)
        return Kinds.of(model, sizes(model)[1], *model.dense)

    def prepared(self) -> Callable[[Array, Array, Array], Evaluation]:
        """A function of `(x, y, weight)`, all `[lanes, entries, 1]`, as its results are.

        A quadratic program's matrices are constant, and are evaluated here, once.
        """

        def lane(own: list[Array], *arguments: PyTree) -> Evaluation:
            return _evaluation(self.shared.fill(own), *arguments)

        lanes = self.lower.shape[1]
        constant = jax.vmap(lambda own: _constant_matrices(self.shared.fill(own)), axis_size=lanes)(
            self.own
        )

        def evaluate(*point: Array) -> Evaluation:
            given = self.lower.T, self.upper.T, *(a[..., 0] for a in point)
            return jax.tree.map(lambda a: a[..., None], jax.vmap(lane)(self.own, constant, *given))

        return evaluate


def _constant_matrices(model: Model) -> Matrices | None:
    if not model.dense.quadratic:
        return None
    x, y = (jnp.zeros(a.size, model.dtype) for a in (model.program.variables, model.program.rows))
    return second_order(model, x, y, jnp.ones((), model.dtype))[1]


def _evaluation(
    model: Model,
    constant: Matrices | None,
    lower: Array,
    upper: Array,
    x: Array,
    y: Array,
    weight: Array,
) -> Evaluation:
    n, m, size = model.program.variables.size, model.program.rows.size, len(x)
    if constant is None:
        at, (jacobian, hessian) = second_order(model, x[:n], y[:m], weight[0])
    else:
        at = first_order(model, x[:n], y[:m], weight[0])
        jacobian, hessian = constant.jacobian, weight[0] * constant.hessian
    # A fixed variable's bounds are absent, and the padding is fixed.
    gaps = [jnp.where(lower < upper, gap, -jnp.inf) for gap in (lower - x, x - upper)]
    values = Values(
        objective=at.objective[None],
        rows=jnp.concatenate([at.rows, *gaps]),
        gradient=padded(at.gradient, size),
        residual=padded(at.residual, size) - y[m : m + size] + y[m + size :],
        diagonal=padded(jnp.diagonal(hessian), size),
    )
    matrices = jnp.pad(jnp.concatenate([padded(hessian, size), jacobian]), ((0, 0), (0, size - n)))
    # Native code tells arrays apart by their lengths, so this one must be the longest.
    return Evaluation(padded(matrices.ravel(), max(matrices.size, len(y) + 1)), values)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LapackSystem:
    """What one native pass sees. The functions have been evaluated at the point that it wants."""

    kinds: Kinds
    lower: Array
    upper: Array
    given: Any  # This is an `Evaluation`, or `None` before the first pass.

    def call(
        self, function: Callable[..., PyTree], static: tuple[Any, ...], *arguments: PyTree
    ) -> PyTree:
        return function(*static, self, *arguments)

    def blank(self) -> Any:
        return self.given.matrices

    def evaluate(self, matrices: Array, x: Array, y: Array, weight: Array) -> tuple[Array, Values]:
        return self.given.matrices, self.given.values

    def jacobian(self, matrices: Array, v: Array, form: str = "plain") -> Array:
        return dense.jacobian(matrices, v, len(self.kinds.bound), form)

    def transposed(self, matrices: Array, w: Array, form: str = "plain") -> Array:
        return dense.transposed(matrices, w, len(self.lower), form)

    def hessian(self, matrices: Array, v: Array, form: str = "plain") -> Array:
        return dense.hessian(matrices, v, form)

    def factor(self, matrices: Array, a: Array, b: Array) -> tuple[Factor, Array]:
        cholesky, definite = dense.cholesky(matrices, a, b)
        return Factor(cholesky, b), definite

    def solve(self, factor: Factor, top: Array, bottom: Array) -> tuple[Array, Array]:
        matrices = self.given.matrices
        u = dense.solve(factor.cholesky, top + self.transposed(matrices, bottom / factor.b))
        return u, (self.jacobian(matrices, u) - bottom) / factor.b

    def reduce(self, kinds: str, *arrays: Array) -> list[Array]:
        return reduce(kinds.split(), arrays)
