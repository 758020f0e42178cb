"""A batch call's arguments, split into what every lane shares and what each has its own of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
from jax import Array

from .arrays import PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shared:
    """A pytree with a gap for each leaf that differs from lane to lane."""

    structure: Any = field(metadata={"static": True})
    leaves: list[Array | None]

    def fill(self, lane: list[Array]) -> PyTree:
        own = iter(lane)
        return self.structure.unflatten([next(own) if a is None else a for a in self.leaves])

    def part(
        self, pick: Callable[[PyTree], PyTree], own: list[Array]
    ) -> tuple["Shared", list[Array]]:
        """What `split` gives for `pick(self.fill(own))`, which may drop leaves but not make any."""
        flags = self.structure.unflatten([leaf is None for leaf in self.leaves])
        return split(pick(self.fill(own)), pick(flags))


def split(tree: PyTree, batched: PyTree) -> tuple[Shared, list[Array]]:
    """`batched` is a prefix of `tree` that says which parts have the batch axis."""
    leaves, structure = jax.tree.flatten(tree)
    flags = jax.tree.leaves(jax.tree.broadcast(batched, tree))
    pairs = list(zip(leaves, flags, strict=True))
    shared = Shared(structure, [None if own else leaf for leaf, own in pairs])
    return shared, [leaf for leaf, own in pairs if own]
