"""Splits a batch's arguments into the leaves that all lanes share and those that differ."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shared:
    """A pytree's shared leaves, with `None` in place of each that differs from lane to lane."""

    structure: Any = field(metadata={"static": True})
    leaves: list[Array | None]

    def fill(self, lane: list[Array]) -> PyTree:
        """The whole pytree, with the leaves of `lane` in the gaps."""
        own = iter(lane)
        return self.structure.unflatten([next(own) if a is None else a for a in self.leaves])

    def part(
        self, pick: Callable[[PyTree], PyTree], own: list[Array]
    ) -> tuple["Shared", list[Array]]:
        """Splits `pick(self.fill(own))`. The function `pick` may drop leaves, but not add any."""
        flags = self.structure.unflatten([leaf is None for leaf in self.leaves])
        return split(pick(self.fill(own)), pick(flags))


def split(tree: PyTree, batched: PyTree) -> tuple[Shared, list[Array]]:
    """Separates the shared leaves of `tree` from the batched ones.

    `batched` is a prefix of `tree`, and says which parts have the batch axis.
    """
    leaves, structure = jax.tree.flatten(tree)
    flags = jax.tree.leaves(jax.tree.broadcast(batched, tree))
    pairs = list(zip(leaves, flags, strict=True))
    shared = Shared(structure, [None if own else leaf for leaf, own in pairs])
    return shared, [leaf for leaf, own in pairs if own]


def select_lanes(mask: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """Takes `chosen` in the lanes where the mask is true. Each leaf has the mask's axes first."""

    def leaf(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(mask, range(mask.ndim, a.ndim)), a, b)

    return jax.tree.map(leaf, chosen, otherwise)


def for_each(function: Callable[..., PyTree], lanes: int, *arguments: PyTree) -> PyTree:
    """`vmap` of the function over the first axis. A single lane is spared the tracing of that."""
    if lanes != 1:
        return jax.vmap(function, axis_size=lanes)(*arguments)
    found = function(*jax.tree.map(lambda a: a[0], arguments))
    return jax.tree.map(lambda a: a[None], found)
