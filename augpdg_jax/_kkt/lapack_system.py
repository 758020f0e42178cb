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
Wanted = tuple[Array, Array, Array]


class Evaluation(NamedTuple):
    matrices: Array  # These are the `values` of `_linalg/dense.py`.
    values: Values
    # The Hessian is this multiple of the one in `matrices`, so that constant ones need no copy.
    weight: Array


class Kept(NamedTuple):
    """The latest matrices, with the lanes first. A quadratic program's hold everywhere."""

    x: Array  # They hold at this point for any multipliers. It is NaN if there is no such point.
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

    def _matrices_length(self, model: Model) -> int:
        """Native code tells arrays apart by their lengths, so this one is made the longest."""
        size, rows = self.sizes(model)
        return max((size + model.program.rows.size) * size, rows + 1)

    def nothing_kept(self, model: Model, lanes: int) -> Kept | None:
        """Lanes are evaluated in one operation, so several keep only matrices that are constant."""
        if lanes > 1 and not self.degrees.quadratic:
            return None
        x = jnp.full((lanes, self.sizes(model)[0]), jnp.nan, model.dtype)
        return Kept(x, jnp.zeros((lanes, self._matrices_length(model)), model.dtype))

    def renewed(
        self, shared: Shared, own: list[Array], kept: Kept | None, fresh: Array
    ) -> Kept | None:
        """Replaces what was kept for earlier problems, if any lane is `fresh`."""
        if kept is None:
            return None
        if not self.degrees.quadratic:
            return kept._replace(x=jnp.where(fresh[:, None], jnp.nan, kept.x))

        def lane(own: list[Array]) -> Array:
            model = shared.fill(own)
            layouts = model.program.variables, model.program.rows
            x, y = (jnp.zeros(layout.size, model.dtype) for layout in layouts)
            return self._joined(model, second_order(model, x, y, jnp.ones((), model.dtype))[1])

        constant = functools.partial(for_each, lane, len(fresh), own)
        return kept._replace(matrices=jax.lax.cond(jnp.any(fresh), constant, lambda: kept.matrices))

    def evaluated(
        self,
        system: LapackSystem,
        shared: Shared,
        own: list[Array],
        kept: Kept | None,
        wanted: Wanted,
        refuses: Callable[[LapackSystem], Array],
    ) -> tuple[LapackSystem, Kept | None]:
        """The system with its functions evaluated, and the matrices that it then holds.

        The `kept` matrices stay if they are constant, if they belong to this point, or if the
        method `refuses` the point for its values alone.
        """

        def lane(own: list[Array], old: Kept | None, *arrays: Array) -> PyTree:
            model, (lower, upper, x, y, weight) = shared.fill(own), arrays
            point = x[: model.program.variables.size], y[: model.program.rows.size], weight[0]
            evaluation = functools.partial(_evaluation, lower, upper, x, y)
            if old is not None and self.degrees.quadratic:
                return evaluation(first_order(model, *point), old.matrices, weight), None
            (first, with_matrices), one = in_two_stages(model, *point), jnp.ones_like(weight)
            # With linear constraints, the matrices do not depend on the multipliers.
            key = jnp.where((weight == 1) & self.degrees.linear, x, jnp.nan)

            def anew() -> tuple[FirstOrder, Kept]:
                at, found = with_matrices()
                return at, Kept(key, self._joined(model, found))

            if old is None:
                at, new = anew()
                return evaluation(at, new.matrices, one), None
            given = jax.tree.map(lambda a: a[:, None], evaluation(first, old.matrices, one))
            will_do = jnp.all(key == old.x) | refuses(replace(system, given=given))
            at, new = jax.lax.cond(will_do, lambda: (first, old), anew)
            return evaluation(at, new.matrices, one), new

        vectors = (a.T for a in (system.lower, system.upper, *wanted))
        given, new = for_each(lane, system.lower.shape[1], own, kept, *vectors)
        return replace(system, given=jax.tree.map(jnp.transpose, given)), new or kept

    def _joined(self, model: Model, found: Matrices) -> Array:
        """The matrices as the `values` of `_linalg/dense.py`."""
        size = self.sizes(model)[0]
        stacked = jnp.concatenate([padded(found.hessian, size), found.jacobian])
        stacked = jnp.pad(stacked, ((0, 0), (0, size - stacked.shape[1])))
        return padded(stacked.ravel(), self._matrices_length(model))


def _evaluation(
    lower: Array, upper: Array, x: Array, y: Array, at: FirstOrder, matrices: Array, weight: Array
) -> Evaluation:
    """Adds the bounds to the functions' values."""
    m, size = len(at.rows), len(x)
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
