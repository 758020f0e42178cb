"""The KKT system in array operations: for accelerators, and wherever machine code cannot run.

With `b` positive the multipliers can be eliminated, which leaves the Schur complement
`H + diag(a) + J' diag(1 / b) J`. Its Cholesky factor exists just when the KKT matrix has the right
inertia (Sylvester's law).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import PyTree
from .._core.lanes import Shared
from .._core.packing import Packed
from .._linalg.dense import DIAGONAL_SHIFT
from .._problem.model import Model
from .array_derivatives import Matrices, second_order
from .backend import Backend
from .system import Kinds, Values, eliminated, row_count, sides, with_bounds

_FORMS: dict[str, Callable[[Array], Array]] = {
    "plain": lambda a: a,
    "magnitude": jnp.abs,
    "pattern": lambda a: (a != 0).astype(a.dtype),
    "structure": jnp.ones_like,
}
_REDUCTIONS: dict[str, Callable[[Array], Array]] = {
    "sum": lambda a: jnp.sum(a, axis=0),
    "max": lambda a: jnp.max(a, axis=0, initial=0) + jnp.sum(jnp.where(jnp.isnan(a), a, 0), axis=0),
    "log": lambda a: jnp.sum(jnp.log(a), axis=0),
}


class Factor(NamedTuple):
    matrices: Matrices  # These have the lanes first, as batched linear algebra wants them.
    cholesky: Array
    b: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseSystem:
    """The constraints are eliminated, which leaves a matrix for Cholesky's method."""

    shared: Shared
    own: list[Array]  # each lane's part of the model, with the lanes first
    lower: Array
    upper: Array

    @property
    def _model(self) -> Model:
        """For its shapes."""
        return self.shared.fill(self.own)

    @property
    def kinds(self) -> Kinds:
        return Kinds.of(self._model, row_count(self._model))

    def call(
        self,
        function: Callable[..., PyTree],
        static: tuple[Any, ...],
        *arguments: PyTree,
        memory: Packed | None = None,
    ) -> PyTree:
        with jax.default_matmul_precision("highest"):
            if memory is None:
                return function(*static, self, *arguments)
            results, state, _ = function(*static, self, *arguments, memory.unpacked())
            return results, memory.holding(state)

    def blank(self) -> Matrices:
        (n, width), m = self.lower.shape, self._model.program.rows.size
        return Matrices(*(jnp.zeros((width, k, n), self.lower.dtype) for k in (m, n)))

    def evaluate(
        self, matrices: Matrices, x: Array, y: Array, weight: Array
    ) -> tuple[Matrices, Values]:
        def lane(own: list[Array], x: Array, y: Array, weight: Array) -> PyTree:
            model = self.shared.fill(own)
            at, found = second_order(model, x, y[: model.program.rows.size], weight[0])
            rows, diagonal = with_bounds(model, x, at.rows), jnp.diagonal(found.hessian)
            return found, Values(at.objective[None], rows, at.gradient, at.residual, diagonal)

        matrices, values = jax.vmap(lane, (0, 1, 1, 1), (0, 1))(self.own, x, y, weight)
        return matrices, values._replace(residual=values.residual + self._of_bounds(y, "plain"))

    def _signs(self, form: str) -> list[int]:
        return [-1 if (side, form) == ("lower", "plain") else 1 for side in sides(self._model)]

    def _of_bounds(self, w: Array, form: str) -> Array:
        """The bounds' part of `J' w`."""
        parts = w[self._model.program.rows.size :].reshape(-1, *self.lower.shape)
        terms = (sign * part for sign, part in zip(self._signs(form), parts, strict=True))
        return sum(terms, jnp.zeros_like(self.lower))

    def jacobian(self, matrices: Matrices, v: Array, form: str = "plain") -> Array:
        rows = _times("lij,jl->il", _FORMS[form](matrices.jacobian), v)
        return jnp.concatenate([rows, *(sign * v for sign in self._signs(form))])

    def transposed(self, matrices: Matrices, w: Array, form: str = "plain") -> Array:
        jacobian = _FORMS[form](matrices.jacobian)
        return _times("lij,il->jl", jacobian, w[: jacobian.shape[1]]) + self._of_bounds(w, form)

    def hessian(self, matrices: Matrices, v: Array, form: str = "plain") -> Array:
        return _times("lij,jl->il", _FORMS[form](matrices.hessian), v)

    def factor(self, matrices: Matrices, a: Array, b: Array) -> tuple[Factor, Array]:
        jacobian, hessian = matrices
        weighted = jacobian / b[: jacobian.shape[1]].T[..., None]
        matrix = hessian + _times("lki,lkj->lij", jacobian, weighted)
        diagonal = (a + self._of_bounds(1 / b, "magnitude")).T
        shift = DIAGONAL_SHIFT * jnp.finfo(a.dtype).eps
        diagonal += shift * jnp.abs(jnp.diagonal(matrix, axis1=1, axis2=2))
        cholesky = jax.lax.linalg.cholesky(matrix + jax.vmap(jnp.diag)(diagonal))
        definite = jnp.all(jnp.diagonal(cholesky, axis1=1, axis2=2) > 0, axis=1)
        return Factor(matrices, cholesky, b), definite[None]

    def solve(self, factor: Factor, top: Array, bottom: Array) -> tuple[Array, Array]:
        matrices, cholesky, b = factor

        def inverse(target: Array) -> Array:
            return jax.scipy.linalg.cho_solve((cholesky, True), target.T[..., None])[..., 0].T

        return eliminated(self, matrices, inverse, b, top, bottom)

    def reduce(self, kinds: str, *arrays: Array) -> list[Array]:
        return [_REDUCTIONS[kind](a)[None] for kind, a in zip(kinds.split(), arrays, strict=True)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseBackend(Backend):
    """Array derivatives and a dense Cholesky factorisation, with the method compiled by XLA."""

    def sizes(self, model: Model) -> tuple[int, int]:
        return model.program.variables.size, row_count(model)

    def describe(self) -> str:
        return "dense Cholesky, by XLA"

    def together(self, lanes: int) -> int:
        return lanes

    def system(self, shared: Shared, own: list[Array], lanes: int, threaded: bool) -> DenseSystem:
        return DenseSystem(shared, own, *self.bounds(shared, own, lanes))


def _times(pattern: str, a: Array, b: Array) -> Array:
    return jnp.einsum(pattern, a, b, precision="highest")
