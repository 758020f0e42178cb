"""Refuses a round of the smooth program that has strayed to a point above the best one so far.

Penalties are exact only near the point for which they were chosen. Far from it, the smooth program
may lower its objective with a `t` that has left its kink, or by ignoring a jump, while the user's
objective rises. As in a trust-region method, the next round then starts from the best point again.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import flat, select
from .._core.solution import Solution, Status
from .._problem.model import Model
from .state import Course, Round


class Refusal(NamedTuple):
    refused: Array
    leaked: Array  # Whether the penalties were too weak, so that only the smooth objective fell.


def is_stuck(status: Array) -> Array:
    return (status == Status.STALLED) | (status == Status.NONFINITE)


def judge(model: Model, old: Course, found: Solution, tol: Array) -> tuple[Solution, Refusal]:
    """The result to go on from. If `found` is refused, that is the best point, as a failure."""
    best, was_lifted = old.answer, old.round == Round.LIFTED
    objective = model.kept_inside().objective(flat(found.x, model.dtype))
    rose = was_lifted & (best.residuals.feasibility <= tol) & ~(objective < best.objective)
    fell = found.objective < best.objective - jnp.sqrt(tol) * jnp.abs(best.objective)
    failed = is_stuck(found.status) | (found.status == Status.MAX_STEPS)
    refused = rose & (failed | (found.success & fell))
    status = jnp.where(found.success, Status.STALLED, found.status).astype(jnp.int32)
    earlier = replace(best, status=status, steps=found.steps)
    return select(refused, earlier, found), Refusal(refused, refused & fell)
