"""The paper's step as a recurrence, in the two forms that a CPU compiles to straight-line code.

Each function takes a model and the method, and then a state whose leaves are all floating. It
returns the next state, and what is observed of the state that it was given.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._compiler.tracing.code import Code
from .._core.arrays import PyTree, select
from .._problem.fixed import without_fixed
from .._problem.model import Model
from .augpdg import AugPDG, State

#: The leaves of `x`, and the leaves of the constraints' multipliers.
Pair = tuple[list[Array], list[Array]]


def of_trajectory(
    record: Code | None, model: Model, method: AugPDG, recorded: list[Array], pair: Pair
) -> tuple[Pair, PyTree]:
    """It observes the pair itself, or the leaves of what `record` makes of that."""
    observed = pair if record is None else record(recorded, *pair[0], *pair[1])
    return method.iterate(replace(model, leafwise=True), *pair), observed


class Stretch(NamedTuple):
    """A solve's steps from one check to the next."""

    state: State
    target: Array  # The next check is due once the method's estimate of its error is this small.
    steps_left: Array
    halted: Array  # This is 1 or 0. A lane that has halted waits for the others of its tile.


def of_solve(model: Model, method: AugPDG, _: list[Array], old: Stretch) -> tuple[Stretch, Stretch]:
    model = without_fixed(model)
    state, left = method.step(model, old.state), old.steps_left - 1
    halted = method.is_due(model, state, old.target) | (left <= 0)
    new = Stretch(state, old.target, left, jnp.asarray(halted, model.dtype))
    return select(old.halted != 0, old, new), old
