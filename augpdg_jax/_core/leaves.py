"""Sets aside a pytree's leaves that are not numbers, such as an Equinox module's functions."""

import numbers
from collections.abc import Callable
from typing import Any

import jax

from .arrays import PyTree, is_number_list

Restore = Callable[[PyTree], PyTree]


def is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, bool):
        return False
    arraylike = hasattr(leaf, "__array__") or hasattr(leaf, "dtype")
    return isinstance(leaf, numbers.Number | list | range) or (
        arraylike and not isinstance(leaf, type | str)
    )


def numeric(tree: PyTree) -> tuple[PyTree, Restore]:
    """The tree with `None` for each leaf that is not numeric, and a function to put those back."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_number_list)
    if all(map(is_numeric, leaves)):
        return tree, lambda same: same
    others = [None if is_numeric(leaf) else leaf for leaf in leaves]

    def restore(numbers: PyTree) -> PyTree:
        rest = iter(jax.tree.leaves(numbers))
        return jax.tree.unflatten(
            structure, [next(rest) if leaf is None else leaf for leaf in others]
        )

    return jax.tree.unflatten(
        structure, [leaf if is_numeric(leaf) else None for leaf in leaves]
    ), restore
