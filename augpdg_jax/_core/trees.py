"""Compares two pytrees that a user has passed."""

import chex
import jax
import numpy as np

from .arrays import PyTree


def require_alike(given: PyTree, wanted: PyTree, demand: str, leading_axes: int = 0) -> None:
    """Raises a `ValueError` that names the leaf whose shape differs between the two trees.

    The first `leading_axes` axes of the leaves of `given` are ignored.
    """

    def shapes(tree: PyTree, skipped: int) -> PyTree:
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a)[skipped:], float), tree)

    try:
        chex.assert_trees_all_equal_shapes(shapes(given, leading_axes), shapes(wanted, 0))
    except AssertionError as error:
        raise ValueError(f"{demand}. {error}") from None
