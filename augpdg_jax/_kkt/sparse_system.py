"""The KKT system on a CPU: derivatives from a tape, and a sparse factorisation."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
from jax import Array

from .._compiler.native import function as native
from .._compiler.native.primitives import reduce
from .._compiler.tape.tape import Tape
from .._core.arrays import PyTree
from .._linalg.sparse_ldl import Factor, SparseLDL
from .._linalg.sparse_matrix import SparseMatrix
from .system import Kinds, Values


class Tables(NamedTuple):
    """All that the kernels know of a problem. The matrices' values lie in the tape's memory."""

    setup: Tape
    main: Tape
    jacobian: SparseMatrix
    transposed: SparseMatrix
    hessian: SparseMatrix
    ldl: SparseLDL
    kinds: Kinds


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseSystem:
    """It holds none of the user's code, so all problems share what is compiled for it."""

    tables: Tables
    slots: Array  # a table that is as long as the tape's memory, and is never read
    data: Array
    lower: Array
    upper: Array
    threaded: bool = field(default=True, metadata={"static": True})

    @property
    def kinds(self) -> Kinds:
        return self.tables.kinds

    def blank(self) -> Array:
        return self.tables.setup.start(self.data, len(self.slots))

    def call(
        self, function: Callable[..., PyTree], static: tuple[Any, ...], *arguments: PyTree
    ) -> PyTree:
        system = replace(self, threaded=True)  # or each would be compiled
        return native.call(function, static, self.lower, system, *arguments, threaded=self.threaded)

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
