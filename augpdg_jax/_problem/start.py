"""A starting point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.arrays import PyTree
from .model import Model


class Start(NamedTuple):
    """The leaves of a starting point. `None` is a multiplier, or a whole kind, not given."""

    x: list[Array]
    multipliers: list[Array | None]
    warm: ArrayLike  # whether multipliers were given, which says that `x` is near a solution too

    def packed(self, model: Model) -> tuple[PyTree, PyTree]:
        pairs = zip(self.multipliers, model.program.rows.shapes, strict=True)
        lam = [jnp.zeros(shape, model.dtype) if a is None else a for a, shape in pairs]
        return model.pack(self.x), model.pack(lam)
