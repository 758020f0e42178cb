"""What a method provides, so that one loop and one scan can run them all."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import PyTree, cast, scalar
from .._core.solution import Outcome, Residuals
from .._kkt.system import System
from .._problem.local_scaling import LocalScaling
from .._problem.model import Model


class Signals(NamedTuple):
    """What a state asks of whoever is running it."""

    rescale: Array  # that `rescale` be called before the next step
    error: Array  # a cheap estimate of the error, by which the stopping test is timed
    failure: Array  # the status to end with if the point is not a solution, or RUNNING


class Line(NamedTuple):
    """A line of the log."""

    step: Any
    x: Any
    objective: Any
    residuals: Residuals
    more: tuple[Any, ...] = ()  # for the method's own columns


class Method:
    """A method is a frozen dataclass and a pytree. Its states have `.x` and `.multipliers`.

    `rescale` is called once after `init`, and then between runs of steps.
    """

    default_steps: ClassVar[int]
    leafwise: ClassVar[bool] = False  # whether it runs on pytrees too, and needs no `rescale`
    sparse: ClassVar[bool] = False  # whether it wants the problem's structure found
    in_trajectory: ClassVar[bool] = False
    safeguarded: ClassVar[bool] = True  # whether it may be restarted from a nearby point
    polish: ClassVar[float] = 1.0  # the share of `tol` to aim for while progress is quick
    patience: ClassVar[int] = 50  # checks without a better point, near rounding, before a stall
    more_columns: ClassVar[str] = ""  # the headings of its own columns in the log

    @staticmethod
    def format_more(*values: Any) -> str:
        """The text under `more_columns`."""
        return ""

    def stages(self, model: Model) -> list[tuple["Method", int | None]]:
        """The methods to run in turn, each with a cap on its steps."""
        return [(self, None)]

    def workspace(self, model: Model) -> int:
        """About how many numbers one solve holds at a time."""
        return 64 * model.size

    def valid(self) -> Array:
        """Whether settings that were traced, and so could not be checked, are admissible."""
        return jnp.bool(True)

    def init(self, model: Model, x: PyTree, lam: PyTree, penalty_factor: Array | float = 1) -> Any:
        """`penalty_factor` multiplies the first penalty, if the method chooses that itself."""
        raise NotImplementedError

    def rescale(self, model: Model, state: Any, local: LocalScaling) -> Any:
        """Fits the penalties and the preconditioner to the problem's scaling at `state.x`."""
        raise NotImplementedError

    def step(self, model: Model, state: Any) -> Any:
        raise NotImplementedError

    def signals(self, model: Model, state: Any) -> Signals:
        raise NotImplementedError


class TileMethod(Method):
    """One that steps a whole tile of lanes on their KKT `System`. Its states have `.status`."""

    def begin(self, system: System, x: Array, y: Array, warm: Array, refusal: Array) -> Any:
        raise NotImplementedError

    def advance(
        self, system: System, tol: Array, max_steps: Array, matrices: Any, state: Any
    ) -> tuple[Any, Any]:
        raise NotImplementedError

    def request(self, state: Any) -> tuple[Array, Array, Array]:
        """The arguments with which the next `advance` will call the system's `evaluate`."""
        raise NotImplementedError

    def outcome(self, state: Any) -> Outcome:
        raise NotImplementedError

    def line(self, old: Any, new: Any) -> Line:
        """For the log, from the states before and after an `advance` that took a step or ended."""
        raise NotImplementedError


def without_fallback(stages: list[tuple[Method, int | None]]) -> list[tuple[Method, int | None]]:
    """A `TileMethod` is complete, so what follows it only tries again where it has failed."""
    return stages[:1] if isinstance(stages[0][0], TileMethod) else stages


def settings_in(dtype: np.dtype, method: Method) -> Method:
    """The method with its numbers as arrays of one dtype, so that new values compile nothing."""
    if not isinstance(method, Method):
        raise TypeError(
            "method must be Auto(), InteriorPoint(), Adaptive(), Newton() or AugPDG(alpha, rho), "
            f"got {method!r}"
        )
    return jax.tree.map(lambda value: cast(scalar(value, "a setting of method"), dtype), method)
