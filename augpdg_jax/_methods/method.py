"""What a method provides, so that one queue and one scan can run them all."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import PyTree, cast, scalar
from .._core.solution import RUNNING, Outcome, Residuals
from .._kkt.system import System
from .._problem.local_scaling import LocalScaling
from .._problem.model import Model


class Signals(NamedTuple):
    """What a state asks of whoever is running it."""

    rescale: Array  # Whether `rescale` is to be called before the next step.
    error: Array  # This cheap estimate of the error says when to run the stopping test.
    failure: Array  # Unless the point is a solution, the solve gets this status, or RUNNING.


class Line(NamedTuple):
    """An iterate, as the log and a callback see it."""

    step: Any  # This is negative if a pass has reached no new iterate.
    x: Any
    y: Any
    objective: Any
    residuals: Residuals
    more: tuple[Any, ...] = ()  # These are the values of the method's own columns.


class Method:
    """What the user passes as `method`. Each is a frozen dataclass and a pytree."""

    default_steps: ClassVar[int]
    in_trajectory: ClassVar[bool] = False
    more_columns: ClassVar[str] = ""  # These are the headings of its own columns in the log.

    @staticmethod
    def format_more(*values: Any) -> str:
        """The text under `more_columns`."""
        return ""

    def valid(self) -> Array:
        """Whether settings that were traced, and so could not be checked, are admissible."""
        return jnp.bool(True)


class LaneMethod(Method, abc.ABC):
    """A method that steps one problem on its functions. Its states have `.x` and `.multipliers`.

    `rescale` is called once after `init`, and then between runs of steps.
    """

    leafwise: ClassVar[bool] = False  # Whether it runs on pytrees too, and needs no `rescale`.
    safeguarded: ClassVar[bool] = True  # Whether it may be restarted from a nearby point.
    polish: ClassVar[float] = 1.0  # It aims for this share of `tol` while progress is quick.
    # Near rounding, it has stalled after so many checks without a better point.
    patience: ClassVar[int] = 50

    def factorises(self, model: Model) -> bool:
        """Whether it holds a dense matrix for this model."""
        return False

    def workspace(self, model: Model) -> int:
        """About how many numbers one solve holds at a time."""
        return 64 * model.size

    @abc.abstractmethod
    def init(self, model: Model, x: PyTree, lam: PyTree, penalty_factor: Array | float = 1) -> Any:
        """`penalty_factor` multiplies the first penalty, if the method chooses that itself."""

    @abc.abstractmethod
    def rescale(self, model: Model, state: Any, local: LocalScaling) -> Any:
        """Fits the penalties and the preconditioner to the problem's scaling at `state.x`."""

    @abc.abstractmethod
    def step(self, model: Model, state: Any) -> Any: ...

    @abc.abstractmethod
    def signals(self, model: Model, state: Any) -> Signals: ...

    def is_due(self, model: Model, state: Any, target: Array) -> Array:
        """Whether a check must follow this step. `target` is an error that suggests convergence."""
        signals = self.signals(model, state)
        return signals.rescale | (signals.error <= target) | (signals.failure != RUNNING)


class TileMethod(Method, abc.ABC):
    """A method that steps a tile of lanes on their KKT `System`. Its states have `.status`."""

    vectors: ClassVar[int]  # It holds about so many numbers for each variable and constraint.

    @abc.abstractmethod
    def begin(
        self, system: System, x: Array, y: Array, warm: Array, rough: Array, refusal: Array
    ) -> Any:
        """The first state. It may read the system's bounds, and nothing else of it.

        `rough` says whether the functions are suspected of kinks or jumps.
        """

    @abc.abstractmethod
    def advance(
        self, system: System, tol: Array, max_steps: Array, matrices: Any, state: Any
    ) -> tuple[Any, Any]:
        """Takes one pass, which evaluates the functions once."""

    @abc.abstractmethod
    def refuses(self, system: System, tol: Array, matrices: Any, state: Any) -> Array:
        """Whether `advance` is sure to refuse its point. Neither call then uses the matrices."""

    @abc.abstractmethod
    def request(self, state: Any) -> tuple[Array, Array, Array]:
        """The arguments with which the next `advance` will call the system's `evaluate`."""

    @abc.abstractmethod
    def outcome(self, state: Any) -> Outcome: ...

    @abc.abstractmethod
    def line(self, old: Any, new: Any) -> Line:
        """The iterate that a pass has accepted, from the states before and after the pass."""


def settings_in(dtype: np.dtype, method: Method) -> Method:
    """The method with its numbers as arrays of one dtype, so that new values compile nothing."""
    if not isinstance(method, Method):
        raise TypeError(
            "method must be Auto(), InteriorPoint(), Adaptive(), Newton() or AugPDG(alpha, rho), "
            f"got {method!r}"
        )
    return jax.tree.map(lambda value: cast(scalar(value, "a setting of method"), dtype), method)
