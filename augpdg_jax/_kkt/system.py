"""The KKT system of a tile of problems, as Newton steps see it.

Every array is `[entries, lanes]`. The constraints are the inequalities, the equalities, and then
`lower - x` and `x - upper`. A constraint whose value is `-inf` is absent.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.packing import Packed
from .._problem.model import Model

# A rigid entry lies this factor below the largest float, so that a sum with it stays finite.
_HEADROOM = 1e3

#: Each kind of system has its own form of the Jacobian and the Hessian, and of their factor. Other
#: code only passes these values back to the system.
AnyMatrices: TypeAlias = Any
AnyFactor: TypeAlias = Any
#: These truth values are NumPy's where XLA compiles the method, and are traced for native code.
Flags: TypeAlias = Any


class Values(NamedTuple):
    """The functions at a point. The Lagrangian is `weight * f + y' c`."""

    objective: Array
    rows: Array
    gradient: Array  # This is the objective's gradient.
    residual: Array  # This is the Lagrangian's gradient.
    diagonal: Array  # This is the diagonal of the Lagrangian's Hessian.


class Degrees(NamedTuple):
    """What is known of the functions as polynomials."""

    linear: bool = False  # Whether all constraints are linear.
    quadratic: bool = False  # Whether the problem is a quadratic program.


class Kinds(NamedTuple):
    """The kinds of the constraints and of the problem, which all lanes share."""

    inequality: Flags  # This is true for each constraint that is an inequality or a bound.
    bound: Flags  # This is true for each constraint that is a bound.
    pole: Flags  # This is true for each positive variable that a function is known to divide by.
    linear: Flags  # Whether all constraints are known to be linear.
    quadratic: Flags  # Whether the problem is known to be a quadratic program.
    regular: Flags  # Whether no function has a singularity.
    unliftable: Flags  # Whether a function has kinks or jumps that cannot be rewritten.
    has_poles: Flags  # Whether `pole` marks any variable.

    @classmethod
    def of(cls, model: Model, variables: int, rows: int, degrees: Degrees) -> "Kinds":
        """The counts of `variables` and `rows` include any padding."""
        program, index = model.program, np.arange(rows)[:, None]
        bound = index >= program.rows.size
        inequality = bound | (index < program.layout("inequality").size)
        regular = model.regular and program.code["objective"].regular
        facts = *degrees, regular, program.unliftable, program.poles > 0
        pole = np.zeros((variables, 1), bool)
        pole[program.variables.size - program.poles : program.variables.size] = True
        return cls(inequality, bound, pole, *map(np.bool_, facts))

    def violations(self, rows: Array) -> Array:
        return jnp.where(self.inequality, jnp.maximum(rows, 0), jnp.abs(rows))


class System(Protocol):
    """`matrices` hold the Jacobian `J` and the Hessian `H`, with zero for what is not finite.

    A product takes the `plain` matrix, its `magnitude`, or ones in place of its nonzeros
    (`pattern`) or of all that may be nonzero (`structure`).
    """

    #: Whether a branch is a mere jump. In XLA's code for an accelerator, it makes the host wait.
    branches_cheaply: ClassVar[bool]

    @property
    def kinds(self) -> Kinds: ...
    @property
    def lower(self) -> Array: ...
    @property
    def upper(self) -> Array: ...

    def call(
        self,
        function: Callable[..., Any],
        static: tuple[Any, ...],
        *arguments: Any,
        memory: Packed | None = None,
    ) -> Any:
        """`function(*static, self, *arguments)`. The methods below work only inside such a call.

        With `memory`, the function gets the state in it as its last argument. It returns its
        results, a new state, and whether that must be kept. This call returns the results and the
        memory.
        """

    def blank(self) -> AnyMatrices:
        """Matrices for the first `evaluate` to write in."""

    def evaluate(
        self, matrices: AnyMatrices, x: Array, y: Array, weight: Array
    ) -> tuple[AnyMatrices, Values]: ...
    def jacobian(self, matrices: AnyMatrices, v: Array, form: str = "plain") -> Array: ...
    def transposed(self, matrices: AnyMatrices, w: Array, form: str = "plain") -> Array: ...
    def hessian(self, matrices: AnyMatrices, v: Array, form: str = "plain") -> Array: ...

    def factor(self, matrices: AnyMatrices, a: Array, b: Array) -> tuple[AnyFactor, Array]:
        """Factorises `[[H + diag(a), J'], [J, -diag(b)]]`.

        It also returns whether `H + a + J' J / b` is positive definite.
        """

    def solve(self, factor: AnyFactor, top: Array, bottom: Array) -> tuple[Array, Array]: ...

    def reduce(self, kinds: str, *arrays: Array) -> list[Array]:
        """For each word of `kinds`: an array's `sum`, its `max` with zero, or its sum of `log`s."""


def rigid(dtype: np.dtype) -> float:
    """The entry of `a` or `b` that takes a variable or a constraint out of the system."""
    return float(np.finfo(dtype).max) / _HEADROOM


def sides(model: Model) -> list[str]:
    return [side for side in ("lower", "upper") if model.has_bound(side)]


def row_count(model: Model) -> int:
    return model.program.rows.size + len(sides(model)) * model.program.variables.size


def all_rows(model: Model, x: Array) -> Array:
    """The constraints and the bounds."""
    return with_bounds(model, x, model.rows(x))


def with_bounds(model: Model, x: Array, rows: Array) -> Array:
    """Appends the bounds' rows. A fixed variable's bounds are absent: it never moves."""
    lower, upper = model.bound("lower"), model.bound("upper")
    gaps = {
        "lower": lambda: jnp.where(lower == upper, -jnp.inf, lower) - x,
        "upper": lambda: x - jnp.where(lower == upper, jnp.inf, upper),
    }
    return jnp.concatenate([rows, *(gaps[side]() for side in sides(model))])


def padded(array: Array, length: int) -> Array:
    """Returns the array with zeros appended to its entries."""
    widths = [(0, length - len(array), 0)] + [(0, 0, 0)] * (array.ndim - 1)
    return jax.lax.pad(array, jnp.zeros((), array.dtype), widths)


def eliminated(
    system: System,
    matrices: AnyMatrices,
    solve: Callable[[Array], Array],
    b: Array,
    top: Array,
    bottom: Array,
) -> tuple[Array, Array]:
    """`System.solve`, where `solve` inverts `H + diag(a) + J' diag(1 / b) J`."""
    u = solve(top + system.transposed(matrices, bottom / b))
    return u, (system.jacobian(matrices, u) - bottom) / b
