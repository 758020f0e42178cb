"""Checks a batch call's arguments, and puts their batch axes first."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import settings
from .._core.arrays import PyTree
from .._core.leaves import is_numeric
from .._core.problem import Problem
from .._core.solution import Multipliers
from .._problem.model import Model
from . import inputs


@dataclass(frozen=True)
class Batch:
    """A batch's model and start. The leaves that `batched` marks have the batch axis first."""

    model: Model
    start: inputs.Start
    batched: tuple[Model, inputs.Start]
    size: int


def prepare(
    problem: Problem, x0: PyTree, params: PyTree, multipliers: Multipliers | None, in_axes: Any
) -> Batch:
    arguments, restore = inputs.convert(x0, params)
    leaves, structure = jax.tree.flatten(arguments)
    axes = _axes(in_axes, restore(arguments))
    shapes = jax.tree.unflatten(structure, map(inputs.describe, leaves, axes))
    model = inputs.build(problem, shapes[0], shapes[1], restore)

    sizes = {leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None}
    if not sizes:  # Only the multipliers can vary.
        sizes = {len(a) for a in jax.tree.leaves(multipliers)[:1] if np.ndim(a)}
    if len(sizes) != 1:
        raise ValueError(
            f"in_axes={in_axes} must pick batch axes of one size from x0 and params, "
            f"got sizes {sorted(sizes)}"
        )
    size = sizes.pop()
    lam = inputs.multiplier_leaves(model.program, multipliers, (size,))

    leaves = list(map(_axis_first, leaves, axes))
    flags: list[Any] = [axis is not None for axis in axes]
    count = len(model.program.variables.shapes)
    return Batch(
        model.with_params(leaves[count:]),
        inputs.Start(leaves[:count], lam, np.bool_(multipliers is not None)),
        (
            jax.tree.map(lambda _: False, model).with_params(flags[count:]),
            inputs.Start(flags[:count], jax.tree.map(lambda _: True, lam), False),
        ),
        size,
    )


@settings.own()
def _axis_first(array: Any, axis: int | None) -> Any:
    if not axis:
        return array
    return (jnp if isinstance(array, Array) else np).moveaxis(array, axis, 0)


def _axes(in_axes: Any, arguments: tuple[PyTree, PyTree]) -> list[int | None]:
    """Each array's batch axis."""
    prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    prefix = jax.tree.map(lambda a: "none" if a is None else a, prefix, is_leaf=lambda a: a is None)
    try:
        given = jax.tree.leaves(jax.tree.broadcast(prefix, arguments))
    except ValueError:
        raise ValueError(
            f"in_axes must be a prefix of (x0, params), which is {jax.tree.structure(arguments)}, "
            f"got {in_axes}"
        ) from None
    axes: list[int | None] = []
    for (path, leaf), axis in zip(jax.tree.leaves_with_path(arguments), given, strict=True):
        name = ("x0", "params")[path[0].idx] + jax.tree_util.keystr(path[1:])
        if not is_numeric(leaf):
            continue
        if axis == "none":
            axes.append(None)
        elif isinstance(axis, bool) or not isinstance(axis, int | np.integer):
            raise TypeError(f"in_axes must hold integers or None, got {axis!r}")
        elif not -leaf.ndim <= axis < leaf.ndim:
            raise ValueError(
                f"in_axes asks for axis {axis} of {name}, which has shape {leaf.shape}"
            )
        else:
            axes.append(int(axis) % leaf.ndim)
    return axes
