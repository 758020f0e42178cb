"""A problem with its numbers, in the form that methods work on."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.tracing.guard import guarded
from .._core.arrays import Layout, PyTree, join
from . import interior
from .program import Constants, Program


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """Minimise `objective(x)` in a box, with `rows(x)` at most zero or equal to zero.

    The rows are all constraints stacked, inequalities first: one for each row of the Jacobian.
    `x` and the rows are flat vectors or, if `leafwise`, lists of arrays in the user's shapes.
    A row's multiplier is at least its `floor`: 0 for an inequality, -inf for an equality.

    If `inside` is 1, the functions are called just inside any bound that `x` has reached. A smaller
    positive value gives a wider margin, and 0 gives none.
    """

    program: Program = field(metadata={"static": True})
    constants: Constants
    # The bounds that were given as numbers. Those given as functions are in `program`.
    bounds: dict[str, list[Array]]
    params: list[Array]
    # The objective is multiplied by this weight. Zero asks only for a feasible point.
    objective_weight: Array | None = None
    inside: float = field(default=0, metadata={"static": True})
    leafwise: bool = field(default=False, metadata={"static": True})

    @property
    def dtype(self) -> np.dtype:
        return self.program.dtype

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def huge(self) -> float:
        return float(np.finfo(self.dtype).max)

    @property
    def size(self) -> int:
        """The number of variables plus the number of constraints."""
        return self.program.variables.size + self.program.rows.size

    @property
    def regular(self) -> bool:
        """Whether the rows' derivatives are sure to be finite wherever their values are."""
        code = self.program.code
        return all(code[kind].regular for kind in ("inequality", "equality") if kind in code)

    def kept_inside(self) -> "Model":
        """The model that calls its functions only inside the bounds, where that could matter.

        It cannot matter to regular functions, which are defined everywhere and have no side
        effects.
        """
        regular = self.regular and self.program.code["objective"].regular
        return replace(self, inside=int(self.has_bounds and not regular))

    def guard(self, pullback: Callable[[PyTree], Any]) -> Callable[[PyTree], Any]:
        """Wraps a pullback of the constraints, so that an inactive one's NaN does not spread."""
        return pullback if self.regular else guarded(pullback, self)

    def guard_lagrangian(self, pullback: Callable[[PyTree], Any]) -> Callable[[PyTree], Any]:
        """As `guard`, but also for the objective, whose slope in a fixed variable may be inf."""
        if self.is_boxed and not self.program.code["objective"].regular:
            return guarded(pullback, self)
        return self.guard(pullback)

    def transposed_jacobian(self, x: Array) -> Callable[[Array], Array]:
        """The map `w -> J' w` at `x`. An inactive constraint's NaN does not spread through it."""
        pullback = self.guard(jax.vjp(self.rows, x)[1])
        return lambda w: pullback(w)[0]

    def with_params(self, params: list[Array]) -> "Model":
        return replace(self, params=params)

    def numbers(self) -> list[Array]:
        """Every array that the functions and the bounds read, other than `x`."""
        return jax.tree.leaves((self.constants, self.bounds, self.params))

    def with_numbers(self, numbers: list[Any]) -> "Model":
        structure = jax.tree.structure((self.constants, self.bounds, self.params))
        constants, bounds, params = jax.tree.unflatten(structure, numbers)
        return replace(self, constants=constants, bounds=bounds, params=params)

    def weighted(self, objective_weight: Array) -> "Model":
        return replace(self, objective_weight=objective_weight)

    def pack(self, leaves: list[Array]) -> PyTree:
        return list(leaves) if self.leafwise else join(leaves, self.dtype)

    def unpack(self, packed: PyTree, layout: Layout) -> list[Array]:
        return packed if self.leafwise else layout.split(packed)

    def _call(self, name: str, *x: Array) -> list[Array]:
        code = self.program.code.get(name)
        return code(self.constants[name], *x, *self.params) if code else []

    def arguments(self, x: PyTree) -> list[Array]:
        """The leaves with which to call the functions. Their derivatives are those of `x`."""
        if self.inside:
            x = interior.inside(x, self.bound("lower"), self.bound("upper"), self.inside)
        return self.unpack(x, self.program.variables)

    def objective(self, x: PyTree) -> Array:
        value = self._call("objective", *self.arguments(x))[0]
        return value if self.objective_weight is None else self.objective_weight * value

    def rows(self, x: PyTree) -> PyTree:
        leaves = self.arguments(x)
        return self.pack(self._call("inequality", *leaves) + self._call("equality", *leaves))

    @property
    def floor(self) -> Any:
        kinds = (("inequality", 0.0), ("equality", -np.inf))
        floors = [(s, value) for kind, value in kinds for s in self.program.layout(kind).shapes]
        if self.leafwise:
            return [value for _, value in floors]
        return self.pack([jnp.full(shape, value, self.dtype) for shape, value in floors])

    def violations(self, rows: Array) -> Array:
        return jnp.where(self.floor == 0, jnp.maximum(rows, 0), jnp.abs(rows))

    def has_bound(self, side: str) -> bool:
        return side in self.bounds or side in self.program.code

    @property
    def has_bounds(self) -> bool:
        return self.has_bound("lower") or self.has_bound("upper")

    @property
    def is_boxed(self) -> bool:
        """Whether there are bounds on both sides, so that a variable may be fixed."""
        return self.has_bound("lower") and self.has_bound("upper")

    def bound(self, side: str) -> PyTree:
        """The `lower` or `upper` bound of every variable."""
        shapes = self.program.variables.shapes
        free = [jnp.asarray(np.inf if side == "upper" else -np.inf, self.dtype)] * len(shapes)
        leaves = self.bounds.get(side) or self._call(side) or free
        return self.pack([jnp.broadcast_to(a, s) for a, s in zip(leaves, shapes, strict=True)])

    def project(self, x: PyTree) -> PyTree:
        if self.has_bound("lower"):
            x = jax.tree.map(jnp.maximum, x, self.bound("lower"))
        if self.has_bound("upper"):
            x = jax.tree.map(jnp.minimum, x, self.bound("upper"))
        return x

    def blocked(self, x: Array, direction: Array, within: Array | float = 0) -> Array:
        """Marks the variables that `direction` moves towards a bound at most `within` away."""
        blocked = jnp.zeros(x.shape, bool)
        if self.has_bound("lower"):
            blocked |= (direction < 0) & (x - self.bound("lower") <= within)
        if self.has_bound("upper"):
            blocked |= (direction > 0) & (self.bound("upper") - x <= within)
        return blocked
