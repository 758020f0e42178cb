"""What the plan chooses for a KKT system: an evaluator of its matrices, and a factorisation."""

import abc

import jax
import numpy as np
from jax import Array

from .._core.lanes import Shared
from .._problem.model import Model
from .system import System, padded


class Backend(abc.ABC):
    """A backend makes the `System` of a tile. Each kind is a frozen dataclass and a pytree."""

    @abc.abstractmethod
    def sizes(self, model: Model) -> tuple[int, int]:
        """The system's variables and constraints, with any padding."""

    @abc.abstractmethod
    def system(self, shared: Shared, own: list[Array], lanes: int, threaded: bool) -> System:
        """Makes a model's system from its `shared` leaves and its `own`, which have lanes first."""

    @abc.abstractmethod
    def together(self, lanes: int) -> int:
        """Returns how many of these lanes take each pass together."""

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
