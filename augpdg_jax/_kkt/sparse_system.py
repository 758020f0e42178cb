"""The KKT system on a CPU: derivatives from a tape, and a sparse factorisation."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.native import function as native
from .._compiler.native.primitives import reduce
from .._core.arrays import PyTree
from .._core.lanes import Shared
from .._core.packing import Packed
from .._linalg.sparse_ldl import Factor
from .._problem.model import Model
from .backend import Backend
from .structure import Structure, Tables
from .system import Kinds, Values


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseSystem:
    """The system holds none of the user's code, so all problems share its compiled code."""

    tables: Tables
    slots: Array  # This table is as long as the tape's memory, and is never read.
    data: Array
    lower: Array
    upper: Array
    threaded: bool = field(default=True, metadata={"static": True})
    branches_cheaply: ClassVar[bool] = True

    @property
    def kinds(self) -> Kinds:
        return self.tables.kinds

    def blank(self) -> Array:
        return self.tables.setup.start(self.data, len(self.slots))

    def call(
        self,
        function: Callable[..., PyTree],
        static: tuple[Any, ...],
        *arguments: PyTree,
        memory: Packed | None = None,
    ) -> PyTree:
        # `threaded` is fixed in the traced system, so that one compilation serves both of its
        # values.
        system = replace(self, threaded=True)
        return native.call(
            function, static, self.lower, system, *arguments, threaded=self.threaded, memory=memory
        )

    def evaluate(self, matrices: Array, x: Array, y: Array, weight: Array) -> tuple[Array, Values]:
        lengths = 1, len(y), len(x), len(x), len(x)
        matrices, *values = self.tables.main.run(matrices, (x, y, weight), lengths)
        return matrices, Values(*values)

    def jacobian(self, matrices: Array, v: Array, form: str = "plain") -> Array:
        return self.tables.jacobian.times(matrices, v, len(self.kinds.bound), form)

    def transposed(self, matrices: Array, w: Array, form: str = "plain") -> Array:
        return self.tables.transposed.times(matrices, w, len(self.lower), form)

    def hessian(self, matrices: Array, v: Array, form: str = "plain") -> Array:
        return self.tables.hessian.times(matrices, v, len(v), form)

    def factor(self, matrices: Array, a: Array, b: Array) -> tuple[Factor, Array]:
        factor = self.tables.ldl.factor(matrices, a, b)
        return factor, factor.excess == 0

    def solve(self, factor: Factor, top: Array, bottom: Array) -> tuple[Array, Array]:
        return self.tables.ldl.solve(factor, top, bottom)

    def reduce(self, kinds: str, *arrays: Array) -> list[Array]:
        return reduce(kinds.split(), arrays)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseBackend(Backend):
    """The tape and the sparse LDL' factorisation, both inside the native loop."""

    structure: Structure = field(metadata={"static": True})
    tables: Tables

    def sizes(self, model: Model) -> tuple[int, int]:
        return self.structure.variables, self.structure.rows

    def dtype(self, model: Model) -> np.dtype:
        return self.structure.dtype

    def workspace(self, model: Model) -> int:
        return self.structure.slots + len(self.tables.ldl.column_rows)

    def describe(self) -> str:
        text = "sparse LDL'; nonzeros: Jacobian {:,}, Hessian {:,}, factor {:,}"
        return text.format(*self.structure.nonzeros)

    def together(self, lanes: int) -> int:
        return min(lanes, native.LANES)

    def system(self, shared: Shared, own: list[Array], lanes: int, threaded: bool) -> SparseSystem:
        def data(own: list[Array]) -> Array:
            return self.structure.data(shared.fill(own))

        slots = jax.lax.empty((self.structure.slots,), jnp.int32)
        numbers = jax.vmap(data, out_axes=1, axis_size=lanes)(own)
        lower, upper = self.bounds(shared, own, lanes)
        return SparseSystem(self.tables, slots, numbers, lower, upper, threaded)
