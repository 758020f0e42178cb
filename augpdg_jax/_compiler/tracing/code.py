"""A traced function."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array
from jax.extend.core import Literal

from ..._core.arrays import Layout, PyTree
from .walk import Body, bind, bodies, equations, evaluate

# These operations have finite derivatives wherever their values are finite.
REGULAR = frozenset(
    """add bcoo_dot_general broadcast_in_dim complex concatenate conj conv_general_dilated
    convert_element_type copy cos cumsum dot_general dynamic_slice fft gather imag iota jit lt mul
    neg pad real reduce_sum reshape rev scatter-add select_n sin slice split square squeeze stack
    sub tanh transpose unstack""".split()  # noqa: SIM905
)
_INDEXING = ("gather", "scatter", "dynamic_", "bcoo_", "bcsr_")
_INDEX_TYPES = ("bool", "int8", "int16", "int32", "int64")


@dataclass(frozen=True, eq=False)
class Code:
    """A jaxpr whose inputs are some constants, followed by the leaves of the arguments."""

    body: Body
    output: Layout

    def __call__(self, constants: Sequence[Array], *arguments: Array) -> list[Array]:
        return evaluate(self.body, [*constants, *arguments], bind)

    def with_constants(self, values: Sequence[Array]) -> "Code":
        """The same code, with these values in place of those that the trace closed over."""
        return Code(Body(self.body.jaxpr, values), self.output)

    def pruned(self) -> "Code":
        """The same code, without the operations that no result needs."""
        jaxpr, kept = self.body.jaxpr, []
        needed = {variable for variable in jaxpr.outvars if not isinstance(variable, Literal)}
        for equation in reversed(jaxpr.eqns):
            if equation.effects or needed.intersection(equation.outvars):
                kept.append(equation)
                needed.update(v for v in equation.invars if not isinstance(v, Literal))
        return Code(Body(jaxpr.replace(eqns=kept[::-1]), self.body.constants), self.output)

    @functools.cached_property
    def jitted(self) -> "Code":
        """The same code as one call, whose derivatives JAX traces once however often it is used."""
        return _Jitted(self.body, self.output)

    @functools.cached_property
    def operations(self) -> list[Any]:
        return list(equations(self.body.jaxpr))

    @property
    def unrolled_length(self) -> int:
        """The number of operations, where those of a scan count once for each iteration."""

        def length(jaxpr: Any) -> int:
            return sum(
                1 + e.params.get("length", 1) * sum(length(body.jaxpr) for body in bodies(e))
                for e in jaxpr.eqns
            )

        return length(self.body.jaxpr)

    @functools.cached_property
    def indices(self) -> list[bool]:
        """For each input, whether it may decide which entries an operation reads or writes."""
        jaxpr = self.body.jaxpr
        deciding: set[Any] = set()
        for equation in reversed(jaxpr.eqns):
            moves = equation.primitive.name.startswith(_INDEXING) or bodies(equation)
            if moves or deciding.intersection(equation.outvars):
                operands = (v for v in equation.invars if not isinstance(v, Literal))
                deciding.update(v for v in operands if str(v.aval.dtype) in _INDEX_TYPES)
        return [variable in deciding for variable in jaxpr.invars]

    @functools.cached_property
    def regular(self) -> bool:
        """Whether its derivatives are sure to be finite wherever its value is."""
        return all(
            e.primitive.name in REGULAR or (e.primitive.name == "integer_pow" and e.params["y"] > 0)
            for e in self.operations
        )


class _Jitted(Code):
    @functools.cached_property
    def _function(self) -> Callable[..., list[Array]]:
        return jax.jit(lambda *arguments: Code.__call__(self, *arguments))

    def __call__(self, constants: Sequence[Array], *arguments: Array) -> list[Array]:
        return self._function(constants, *arguments)


def trace(function: Callable[..., PyTree], *arguments: PyTree) -> Code:
    """Traces a function anew, with matrix products at full precision, unlike a GPU's default."""
    with jax.default_matmul_precision("highest"):
        # The lambda is a new object, so JAX cannot reuse an old trace of the function.
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    return Code(Body.of(closed), Layout.of(shapes))


def describe(array: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype)
