"""What the plan chooses for a KKT system: an evaluator of its matrices, and a factorisation."""

import abc

import jax
import numpy as np
from jax import Array

from .._core.lanes import Shared
from .._problem.model import Model
from .system import System, padded


class Backend(abc.ABC):
    """It makes the `System` of a tile. Each kind is a frozen dataclass and a pytree."""

    @abc.abstractmethod
    def sizes(self, model: Model) -> tuple[int, int]:
        """The system's variables and constraints, with any padding."""

    @abc.abstractmethod
    def system(self, shared: Shared, own: list[Array], lanes: int, threaded: bool) -> System:
        """`shared` is a model's, and `own` has the lanes first."""

    @abc.abstractmethod
    def together(self, lanes: int) -> int:
        """How many of so many lanes take each pass together."""

    @abc.abstractmethod
    def describe(self) -> str:
        """The factorisation in words, for the log."""

    def dtype(self, model: Model) -> np.dtype:
        """The dtype of the system's arrays, which may be wider than the model's."""
        return model.dtype

    def workspace(self, model: Model) -> int:
        """About how many numbers the matrices and the factor of one lane take."""
        return 6 * self.sizes(model)[0] * model.size

    def bounds(self, shared: Shared, own: list[Array], lanes: int) -> list[Array]:
        """The lower and the upper bounds, with the lanes last."""

        def lane(own: list[Array]) -> list[Array]:
            model = shared.fill(own)
            bounds = [model.bound(side).astype(self.dtype(model)) for side in ("lower", "upper")]
            return [padded(bound, self.sizes(model)[0]) for bound in bounds]

        return jax.vmap(lane, out_axes=1, axis_size=lanes)(own)
