"""What a solve and a trajectory return."""

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from . import settings
from .arrays import PyTree

# A solve has this status until it ends. Users never see it.
RUNNING = -1

T = TypeVar("T", bound=type)


def result_type(kind: T) -> T:
    """Makes a dataclass a pytree that a function may return through `jax.export`.

    Exported files hold the class's public name, so the class may move between modules.
    """
    jax.export.register_pytree_node_serialization(
        jax.tree_util.register_dataclass(kind),
        serialized_name=f"augpdg_jax.{kind.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )
    return kind


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` is an integer array that compares with these.

    Example:
        >>> solution = ap.solve(ap.Problem(lambda x: x, upper=1), 0.0)
        >>> ap.Status(int(solution.status)).name
        'UNBOUNDED'
    """

    SOLVED = 0
    MAX_STEPS = 1
    STALLED = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    DIVERGED = 5
    NONFINITE = 6

    @property
    def message(self) -> str:
        """What the status means, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SOLVED: "The KKT conditions hold to tol. If the problem is nonconvex, try other starts "
    "to look for a better point.",
    Status.MAX_STEPS: "The solve ran out of steps, and x is its latest iterate. Try a larger "
    "max_steps, or resume from this x and these multipliers.",
    Status.STALLED: "No progress is possible at this precision. Try a looser tol or "
    "another start, and check that the functions are smooth.",
    Status.INFEASIBLE: "The violation is at a positive minimum. Try relaxing the constraints "
    "with the largest multipliers or, if they are nonconvex, another start.",
    Status.UNBOUNDED: "The objective falls without limit over feasible points. Try adding the "
    "missing bound or constraint, and check the objective's sign.",
    Status.DIVERGED: "The fixed step was too long. Try a smaller alpha, a nearer start or the "
    "default method.",
    Status.NONFINITE: "A function or its gradient gave NaN or inf, or a traced argument was "
    "invalid. Check the data, and try a start and bounds inside the functions' domain.",
}


def advice(status: Status, like: Any) -> str:
    """The status's message. If `like` is float32, a stalled solve is also told to try float64."""
    is_single = status == Status.STALLED and getattr(like, "dtype", None) == np.float32
    return status.message + " This solve was in float32, so float64 may help too." * is_single


@result_type
@dataclass(frozen=True)
class Multipliers:
    """Lagrange multipliers in the user's units, each with the structure of what it belongs to.

    At a solution, `grad f + Jg' inequality + Jh' equality - lower + upper = 0`, and all but
    `equality` are at least 0. On input, a missing field is zeros.

    Example:
        >>> problem = ap.Problem(lambda x: x**2, inequality=lambda x: 1 - x)
        >>> int(ap.solve(problem, 1.0, multipliers=ap.Multipliers(inequality=2.0)).steps)
        0
    """

    inequality: PyTree = None
    equality: PyTree = None
    lower: PyTree = None
    upper: PyTree = None


@result_type
@dataclass(frozen=True)
class Residuals:
    """The errors in the KKT conditions, free of the problem's units.

    All three are at most `tol` in a solved problem. `docs/statuses.md` defines them.

    Example:
        >>> residuals = ap.solve(ap.Problem(lambda x: (x - 2) ** 2), 0.0, tol=1e-5).residuals
        >>> bool(residuals.stationarity <= 1e-5)
        True
    """

    stationarity: Array
    feasibility: Array
    complementarity: Array


@result_type
@dataclass(frozen=True, repr=False)
class Solution:
    """The result of `solve`; from `solve_batch`, every array has the batch axis first.

    Attributes:
        x: The solution. If the steps ran out, it is the latest iterate, and after any other failure
            it is the best point found. It always meets its bounds exactly.
        objective: The objective at `x`.
        multipliers: The `Multipliers` at `x`.
        status: A `Status`, as an integer array.
        steps: The steps taken.
        residuals: The `Residuals` at `x`.

    Example:
        >>> problem = ap.Problem(lambda x, b: x**2, lambda x, b: (1 - x, x - b))
        >>> limits = jnp.array([2.0, 0.0, 2.0])
        >>> ap.solve_batch(problem, 0.0, limits, in_axes=(None, 0)).success.tolist()
        [True, False, True]
    """

    x: PyTree
    objective: Array
    multipliers: Multipliers
    status: Array
    steps: Array
    residuals: Residuals

    @property
    @settings.own()
    def success(self) -> Array:
        """Whether the status is `SOLVED`."""
        return self.status == int(Status.SOLVED)

    @property
    def message(self) -> str:
        """What the status means and what to try; for a batch, a line for each status in it."""
        status = np.asarray(self.status)
        if status.ndim == 0:
            return advice(Status(int(status)), self.objective)
        present = (s for s in Status if (status == s).any())
        return "\n".join(f"{s.name}: {advice(s, self.objective)}" for s in present)

    def __repr__(self) -> str:
        try:
            status = np.asarray(self.status)
            counts = {Status(s): n for s, n in enumerate(np.bincount(status.ravel())) if n}
            steps = np.asarray(self.steps, int)
        except (TypeError, ValueError, RuntimeError):
            # The leaves are traced, belong to another process, or are not arrays at all.
            return f"Solution(x={self.x!r}, status={self.status!r})"
        if status.ndim:
            lines = [f"Solution of {status.size} problems"]
            lines += [f"  {s.name}: {count}" for s, count in counts.items()]
            if status.size:
                lines.append(f"  steps: median {np.median(steps):g}, most {steps.max()}")
        else:
            residuals = ", ".join(f"{k} {v:.1e}" for k, v in vars(self.residuals).items())
            with np.printoptions(precision=6, threshold=12):
                x = repr(jax.tree.map(lambda a: _Plain(np.asarray(a)), self.x))
            lines = [
                f"Solution: {Status(int(status)).name} after {steps} steps",
                f"  objective: {self.objective:.10g}",
                f"  x: {x}",
                f"  residuals: {residuals}",
            ]
        failures = (s for s in counts if s != Status.SOLVED)
        return "\n".join(lines + [f"  {s.name}: {advice(s, self.objective)}" for s in failures])


class Outcome(NamedTuple):
    """A solution as flat vectors, before it is given the shapes of the user's pytrees."""

    x: Array
    y: Array
    # Each entry is the lower bound's multiplier minus the upper bound's.
    bound_multipliers: Array
    objective: Array
    residuals: Residuals
    status: Array
    steps: Array


class _Plain(str):
    """Text that prints without quotes inside a container."""

    def __repr__(self) -> str:
        return " ".join(self.split())


@result_type
@dataclass(frozen=True)
class Trajectory:
    """The iterates of a method, with a time axis that begins at the start.

    In a batch, the time axis follows the batch axis.

    Attributes:
        step: The number of steps before each entry.
        x: The iterates; `None` with `record=`.
        multipliers: The constraints' `Multipliers` at each iterate; `None` with `record=`.
        values: The stacked `record(x, multipliers)`; `None` without `record=`.

    Example:
        >>> problem = ap.Problem(lambda x: x**2, inequality=lambda x: 1 - x)
        >>> ap.trajectory(problem, 0.0, steps=20, every=10, method=ap.Adaptive()).step.tolist()
        [0, 10, 20]
    """

    step: Array
    x: PyTree = None
    multipliers: Multipliers | None = None
    values: PyTree = None
