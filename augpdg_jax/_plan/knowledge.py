"""Finds what a tape may count on, of a model's numbers: indices, zeros and absent bounds."""

import hashlib
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._compiler.tracing.capture import is_matrix
from .._compiler.tracing.code import Code
from .._core.arrays import is_readable
from .._kkt.structure import Knowledge
from .._problem.model import Model

# A tape reads up to so many indices in `params` as data, so that new ones need no new tape.
_FEW_INDICES = 64
_NO_BOUND = {"lower": -np.inf, "upper": np.inf}


def of_model(model: Model, varies: Sequence[Any]) -> list[Knowledge]:
    """What is known of each of the model's numbers. `varies` says which have the lanes' axis."""
    return [
        Knowledge() if mapped or not is_readable(leaf) else _of_leaf(leaf, *role)
        for leaf, role, mapped in zip(model.numbers(), _roles(model), varies, strict=True)
    ]


def of_closure(code: Code, values: Sequence[Any]) -> list[Knowledge]:
    """One for each value that the code closes over. Only indices are counted on."""
    return [
        _of_leaf(leaf, "closure", True) if is_index and is_readable(leaf) else Knowledge()
        for leaf, is_index in zip(values, code.indices, strict=False)
    ]


def _roles(model: Model) -> list[tuple[str, bool]]:
    """Where each of the model's numbers comes from, and whether it is an index."""
    codes, count = model.program.code, len(model.params)
    roles = [
        ("closure", is_index)
        for name, constants in sorted(model.constants.items())
        for is_index in codes[name].indices[: len(constants)]
    ]
    roles += [(side, False) for side, leaves in sorted(model.bounds.items()) for _ in leaves]
    return roles + [("params", any(c.indices[k] for c in codes.values())) for k in range(-count, 0)]


def _of_leaf(leaf: Any, source: str, is_index: bool) -> Knowledge:
    if source in _NO_BOUND:
        return Knowledge(None, np.asarray(np.asarray(leaf) != _NO_BOUND[source]), _NO_BOUND[source])
    closed_over = source == "closure"
    if is_index and leaf.size > (1 if closed_over else _FEW_INDICES):
        return Knowledge(np.array(leaf))
    if closed_over and is_matrix(leaf) and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended):
        return Knowledge(present=np.asarray(leaf) != 0)
    return Knowledge()


def key(known: Knowledge) -> Hashable:
    if known.values is None:
        return known.present is None
    return hashlib.blake2b(known.values.tobytes()).digest()


def covers(old: Knowledge, new: Knowledge) -> bool:
    return new.present is None or not (new.present > old.present).any()  # type: ignore[operator]


def united(old: Knowledge, new: Knowledge) -> Knowledge:
    return new if new.present is None else new._replace(present=old.present | new.present)  # type: ignore[operator]
