"""A starting point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.arrays import PyTree
from .model import Model


class Start(NamedTuple):
    """The leaves of a starting point. A multiplier that was not given is `None`."""

    x: list[Array]
    multipliers: list[Array | None]
    # Whether multipliers were given. If so, `x` is taken to be near a solution too.
    warm: ArrayLike

    def packed(self, model: Model) -> tuple[PyTree, PyTree]:
        pairs = zip(self.multipliers, model.program.rows.shapes, strict=True)
        lam = [jnp.zeros(shape, model.dtype) if a is None else a for a, shape in pairs]
        return model.pack(self.x), model.pack(lam)
