"""The KKT system in array operations: for accelerators, and wherever machine code cannot run.

With `b` positive the multipliers can be eliminated, which leaves the Schur complement
`H + diag(a) + J' diag(1 / b) J`. Its Cholesky factor exists just when the KKT matrix has the right
inertia (Sylvester's law).

The matrices have the lanes last, as the vectors do, and a product is a sum of multiples. XLA fuses
such a sum with its neighbours. A `dot` would want the lanes first, and every vector on its way to
or from one would be transposed by a kernel of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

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
from .system import Degrees, Kinds, Values, eliminated, row_count, sides, with_bounds

_FORMS: dict[str, Callable[[Array], Array]] = {
    "plain": lambda a: a,
    "magnitude": jnp.abs,
    "pattern": lambda a: (a != 0).astype(a.dtype),
    "structure": jnp.ones_like,
}


class Factor(NamedTuple):
    cholesky: Array  # The factor has the lanes first, as batched linear algebra needs.
    matrices: Matrices
    b: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseSystem:
    """The constraints are eliminated, which leaves a matrix for Cholesky's method."""

    shared: Shared
    own: list[Array]  # This is each lane's part of the model, with the lanes first.
    lower: Array
    upper: Array
    degrees: Degrees = field(metadata={"static": True})
    branches_cheaply: ClassVar[bool] = False

    @property
    def _model(self) -> Model:
        """Only the shapes of this model may be used."""
        return self.shared.fill(self.own)

    @property
    def kinds(self) -> Kinds:
        model = self._model
        return Kinds.of(model, model.program.variables.size, row_count(model), self.degrees)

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
        return Matrices(*(jnp.zeros((k, n, width), self.lower.dtype) for k in (m, n)))

    def evaluate(
        self, matrices: Matrices, x: Array, y: Array, weight: Array
    ) -> tuple[Matrices, Values]:
        def lane(own: list[Array], x: Array, y: Array, weight: Array) -> PyTree:
            model = self.shared.fill(own)
            at, found = second_order(model, x, y[: model.program.rows.size], weight[0])
            rows, diagonal = with_bounds(model, x, at.rows), jnp.diagonal(found.hessian)
            return found, Values(at.objective[None], rows, at.gradient, at.residual, diagonal)

        found = jax.vmap(lane, (0, 1, 1, 1))(self.own, *map(_by_rows, (x, y, weight)))
        matrices, values = jax.tree.map(_lanes_last, found)
        return matrices, values._replace(residual=values.residual + self._of_bounds(y, "plain"))

    def _signs(self, form: str) -> list[int]:
        return [-1 if (side, form) == ("lower", "plain") else 1 for side in sides(self._model)]

    def _of_bounds(self, w: Array, form: str) -> Array:
        """The bounds' part of `J' w`."""
        parts = w[self._model.program.rows.size :].reshape(-1, *self.lower.shape)
        terms = (sign * part for sign, part in zip(self._signs(form), parts, strict=True))
        return sum(terms, jnp.zeros_like(self.lower))

    def jacobian(self, matrices: Matrices, v: Array, form: str = "plain") -> Array:
        rows = _product(matrices.jacobian, v, 1, form)
        return jnp.concatenate([rows, *(sign * v for sign in self._signs(form))])

    def transposed(self, matrices: Matrices, w: Array, form: str = "plain") -> Array:
        jacobian = matrices.jacobian
        return _product(jacobian, w[: len(jacobian)], 0, form) + self._of_bounds(w, form)

    def hessian(self, matrices: Matrices, v: Array, form: str = "plain") -> Array:
        return _product(matrices.hessian, v, 1, form)

    def factor(self, matrices: Matrices, a: Array, b: Array) -> tuple[Factor, Array]:
        jacobian, hessian = matrices
        weighted = _lanes_first(jacobian / jnp.sqrt(b[: len(jacobian), None]))
        matrix = jnp.einsum("lki,lkj->lij", weighted, weighted, precision="highest")
        matrix += _lanes_first(hessian)
        added = _lanes_first(a + self._of_bounds(1 / b, "magnitude"))[:, None]
        added += DIAGONAL_SHIFT * jnp.finfo(a.dtype).eps * jnp.abs(matrix)
        matrix += jnp.where(jnp.eye(len(a), dtype=bool)[None], added, 0)
        cholesky = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        definite = jnp.all(jnp.diagonal(cholesky, axis1=1, axis2=2) > 0, axis=1)
        return Factor(cholesky, matrices, b), definite[None]

    def solve(self, factor: Factor, top: Array, bottom: Array) -> tuple[Array, Array]:
        cholesky, matrices, b = factor

        def inverse(target: Array) -> Array:
            columns = _lanes_first(target)[..., None]
            return _lanes_last(jax.scipy.linalg.cho_solve((cholesky, True), columns)[..., 0])

        return eliminated(self, matrices, inverse, b, top, bottom)

    def reduce(self, kinds: str, *arrays: Array) -> list[Array]:
        return [_REDUCTIONS[kind](a)[None] for kind, a in zip(kinds.split(), arrays, strict=True)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseBackend(Backend):
    """Array derivatives and a dense Cholesky factorisation, with the method compiled by XLA."""

    degrees: Degrees = field(default=Degrees(), metadata={"static": True})

    def sizes(self, model: Model) -> tuple[int, int]:
        return model.program.variables.size, row_count(model)

    def describe(self) -> str:
        return "dense Cholesky, by XLA"

    def together(self, lanes: int) -> int:
        return lanes

    def system(self, shared: Shared, own: list[Array], lanes: int, threaded: bool) -> DenseSystem:
        lower, upper = self.bounds(shared, own, lanes)
        return DenseSystem(shared, own, lower, upper, self.degrees)


def _apart(arrays: PyTree) -> PyTree:
    """Keeps XLA from fusing across this point.

    XLA unrolls a short sum together with everything that it has fused into the sum. Such kernels
    take most of the time to compile, whereas plain sums are short, and equal ones are compiled only
    once.
    """
    return jax.lax.optimization_barrier(arrays)


def _product(matrix: Array, vector: Array, axis: int, form: str) -> Array:
    terms = _FORMS[form](matrix) * jnp.expand_dims(_apart(vector), 1 - axis)
    return _apart(jnp.sum(terms, axis))


def _sum(array: Array) -> Array:
    return _apart(jnp.sum(_apart(array), 0))


def _largest(array: Array) -> Array:
    """The largest entry, or zero if none is positive. A NaN entry makes the result NaN.

    XLA's maximum may drop a NaN, so the bits are compared as integers, in which order a NaN exceeds
    every number.
    """
    sizes = jnp.where(array < 0, 0, jnp.abs(array))
    bits = jax.lax.bitcast_convert_type(sizes, f"int{8 * array.dtype.itemsize}")
    return jax.lax.bitcast_convert_type(_apart(jnp.max(_apart(bits), 0, initial=0)), array.dtype)


_REDUCTIONS: dict[str, Callable[[Array], Array]] = {
    "sum": _sum,
    "max": _largest,
    "log": lambda array: _sum(jnp.log(array)),
}


def _by_rows(array: Array) -> Array:
    """Stops XLA from passing a library's layout on to the arrays near this one.

    The array is flattened on the way, and a flat array has only one layout.
    """
    return _apart(array.ravel()).reshape(array.shape)


def _lanes_first(array: Array) -> Array:
    return jnp.moveaxis(_by_rows(array), -1, 0)


def _lanes_last(array: Array) -> Array:
    return _by_rows(jnp.moveaxis(array, 0, -1))
