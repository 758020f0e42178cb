"""The KKT system on a CPU, for functions made of whole arrays: derivatives by XLA, and LAPACK.

The constraints are eliminated as in `dense_system.py`. Every variable has rows for both its bounds,
so that one native function serves all problems.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.native import function as native
from .._compiler.native.primitives import reduce
from .._core.arrays import PyTree
from .._core.lanes import Shared, for_each
from .._core.packing import Packed
from .._linalg import dense
from .._problem.model import Model
from .array_derivatives import FirstOrder, Matrices, first_order, in_two_stages, second_order
from .backend import Backend
from .system import Degrees, Kinds, Values, eliminated, padded

#: A method asks for an evaluation by giving `x`, the multipliers and the objective's weight.
Request = tuple[Array, Array, Array]


class Evaluation(NamedTuple):
    matrices: Array  # These are the `values` of `_linalg/dense.py`.
    values: Values
    # The Hessian is this multiple of the one in `matrices`, so that constant ones need no copy.
    weight: Array


class Kept(NamedTuple):
    """A single lane's latest matrices."""

    x: Array  # They hold at this point for any multipliers. It is NaN if they do not.
    matrices: Array


class Factor(NamedTuple):
    cholesky: Array
    b: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LapackSystem:
    """The system for one native pass, with the functions evaluated at the point it asked for."""

    kinds: Kinds
    lower: Array
    upper: Array
    given: Evaluation | None = None  # This is `None` before the first pass.
    branches_cheaply: ClassVar[bool] = True

    @property
    def _evaluation(self) -> Evaluation:
        assert self.given is not None
        return self.given

    def call(
        self,
        function: Callable[..., PyTree],
        static: tuple[Any, ...],
        *arguments: PyTree,
        memory: Packed | None = None,
    ) -> PyTree:
        return native.call(
            function, static, self.lower, self, *arguments, threaded=False, memory=memory
        )

    def blank(self) -> Array:
        return self._evaluation.matrices

    def evaluate(self, matrices: Array, x: Array, y: Array, weight: Array) -> tuple[Array, Values]:
        return self._evaluation.matrices, self._evaluation.values

    def jacobian(self, matrices: Array, v: Array, form: str = "plain") -> Array:
        return dense.jacobian(matrices, v, len(self.kinds.bound), form)

    def transposed(self, matrices: Array, w: Array, form: str = "plain") -> Array:
        return dense.transposed(matrices, w, len(self.lower), form)

    def hessian(self, matrices: Array, v: Array, form: str = "plain") -> Array:
        return self._evaluation.weight * dense.hessian(matrices, v, form)

    def factor(self, matrices: Array, a: Array, b: Array) -> tuple[Factor, Array]:
        cholesky, definite = dense.cholesky(matrices, self._evaluation.weight, a, b)
        return Factor(cholesky, b), definite

    def solve(self, factor: Factor, top: Array, bottom: Array) -> tuple[Array, Array]:
        inverse = functools.partial(dense.solve, factor.cholesky)
        return eliminated(self, self._evaluation.matrices, inverse, factor.b, top, bottom)

    def reduce(self, kinds: str, *arrays: Array) -> list[Array]:
        return reduce(kinds.split(), arrays)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LapackBackend(Backend):
    """Array derivatives, which XLA evaluates between the native passes, and LAPACK's Cholesky."""

    degrees: Degrees = field(metadata={"static": True})

    def sizes(self, model: Model) -> tuple[int, int]:
        """There are at least two variables, since native code takes a length of 1 for a scalar."""
        n = max(model.program.variables.size, 2)
        return n, model.program.rows.size + 2 * n

    def describe(self) -> str:
        return "dense Cholesky, by LAPACK"

    def together(self, lanes: int) -> int:
        return 1

    def system(self, shared: Shared, own: list[Array], lanes: int, threaded: bool) -> LapackSystem:
        model = shared.fill(own)
        kinds = Kinds.of(model, *self.sizes(model), self.degrees)
        lower, upper = self.bounds(shared, own, lanes)
        return LapackSystem(kinds, lower, upper)

    def matrices_length(self, model: Model) -> int:
        """Native code tells arrays apart by their lengths, so this one is made the longest."""
        size, rows = self.sizes(model)
        return max((size + model.program.rows.size) * size, rows + 1)

    def constant_matrices(self, shared: Shared, own: list[Array], lanes: int) -> Array:
        """A quadratic program's matrices, with the lanes first."""

        def lane(own: list[Array]) -> Array:
            model = shared.fill(own)
            layouts = model.program.variables, model.program.rows
            x, y = (jnp.zeros(layout.size, model.dtype) for layout in layouts)
            return self._joined(model, second_order(model, x, y, jnp.ones((), model.dtype))[1])

        return for_each(lane, lanes, own)

    def evaluated(
        self,
        system: LapackSystem,
        shared: Shared,
        own: list[Array],
        constant: Array | None,
        request: Request,
    ) -> LapackSystem:
        """The system with its functions evaluated at `request`."""

        def lane(own: list[Array], constant: Array | None, *arrays: Array) -> Evaluation:
            model, (lower, upper, x, y, weight) = shared.fill(own), arrays
            point = _unpadded(model, x, y, weight)
            if constant is not None:
                return _evaluation(first_order(model, *point), constant, weight, lower, upper, x, y)
            at, found = second_order(model, *point)
            return _evaluation(at, self._joined(model, found), None, lower, upper, x, y)

        vectors = (a.T for a in (system.lower, system.upper, *request))
        given = for_each(lane, system.lower.shape[1], own, constant, *vectors)
        return replace(system, given=jax.tree.map(jnp.transpose, given))

    def nothing_kept(self, model: Model) -> Kept:
        x = jnp.full(self.sizes(model)[0], jnp.nan, model.dtype)
        return Kept(x, jnp.zeros(self.matrices_length(model), model.dtype))

    def sparingly_evaluated(
        self,
        system: LapackSystem,
        model: Model,
        old: Kept,
        request: Request,
        refuses: Callable[[LapackSystem], Array],
    ) -> tuple[LapackSystem, Kept]:
        """As `evaluated` for a single lane, but the `old` matrices stay where they will do.

        They will if they belong to this point, or if the method `refuses` it for its values alone.
        """
        lower, upper, x, y, weight = (a[:, 0] for a in (system.lower, system.upper, *request))
        first, with_matrices = in_two_stages(model, *_unpadded(model, x, y, weight))
        # With linear constraints, the matrices do not depend on the multipliers.
        key = jnp.where((weight == 1) & self.degrees.linear, x, jnp.nan)

        def holding(at: FirstOrder, kept: Kept) -> LapackSystem:
            given = _evaluation(at, kept.matrices, None, lower, upper, x, y)
            return replace(system, given=jax.tree.map(lambda a: a[:, None], given))

        def anew() -> tuple[FirstOrder, Kept]:
            at, found = with_matrices()
            return at, Kept(key, self._joined(model, found))

        will_do = jnp.all(key == old.x) | refuses(holding(first, old))
        at, kept = jax.lax.cond(will_do, lambda: (first, old), anew)
        return holding(at, kept), kept

    def _joined(self, model: Model, found: Matrices) -> Array:
        """The matrices as the `values` of `_linalg/dense.py`."""
        size = self.sizes(model)[0]
        stacked = jnp.concatenate([padded(found.hessian, size), found.jacobian])
        stacked = jnp.pad(stacked, ((0, 0), (0, size - stacked.shape[1])))
        return padded(stacked.ravel(), self.matrices_length(model))


def _unpadded(model: Model, x: Array, y: Array, weight: Array) -> Request:
    return x[: model.program.variables.size], y[: model.program.rows.size], weight[0]


def _evaluation(
    at: FirstOrder,
    matrices: Array,
    weight: Array | None,
    lower: Array,
    upper: Array,
    x: Array,
    y: Array,
) -> Evaluation:
    """Adds the bounds to the functions' values. Only constant matrices come with a `weight`."""
    m, size, weight = len(at.rows), len(x), jnp.ones(1, x.dtype) if weight is None else weight
    # A fixed variable's bounds are absent, and the padding is fixed.
    gaps = [jnp.where(lower < upper, gap, -jnp.inf) for gap in (lower - x, x - upper)]
    values = Values(
        objective=at.objective[None],
        rows=jnp.concatenate([at.rows, *gaps]),
        gradient=padded(at.gradient, size),
        residual=padded(at.residual, size) - y[m : m + size] + y[m + size :],
        diagonal=weight * matrices[: size**2 : size + 1],
    )
    return Evaluation(matrices, values, weight)
