"""Finds which of a function's fixed numbers a tape reads, and computes them for a call."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import hoisting
from .graph import Nodes
from .hoisting import Place, Scope


class Data(NamedTuple):
    """The sources of a tape's data are the function's fixed arguments, then its hoisted values."""

    scope: Scope
    hoisted: tuple[Place, ...]
    picks: list[np.ndarray]  # For each source, these are the flat indices that the tape reads.
    nodes: list[Nodes]  # For each source, these are the nodes of those entries.

    @classmethod
    def of(
        cls, scope: Scope, arguments: Sequence[Nodes], hoisted: Mapping[Place, Nodes], read: Nodes
    ) -> "Data":
        """`read` holds the input nodes that the tape reads. It may not hold any constant."""
        sources = [np.ravel(nodes) for nodes in (*arguments, *hoisted.values())]
        picks = [np.flatnonzero(np.isin(nodes, read)).astype(np.int32) for nodes in sources]
        nodes = [source[pick] for source, pick in zip(sources, picks, strict=True)]
        return cls(scope, tuple(hoisted), picks, nodes)

    def vectors(self, arguments: Sequence[Array], dtype: np.dtype) -> list[Array | None]:
        """For each source, the entries that the tape reads, or `None` if it reads none."""
        varying = [None] * (len(self.scope.arguments) - len(arguments))
        sources = [*arguments, *hoisting.values(self.scope, [*arguments, *varying], self.hoisted)]

        def vector(source: Array, pick: np.ndarray) -> Array:
            flat = jnp.ravel(source)
            return jnp.asarray(flat if len(pick) == flat.size else flat[pick], dtype)

        pairs = zip(sources, self.picks, strict=True)
        return [vector(source, pick) if len(pick) else None for source, pick in pairs]
