"""Ranks the points that are checked, notices a stall, and decides when polishing should end."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import constants as tuned


class Progress(NamedTuple):
    score: Array  # The best point's score. Lower is better, and a solution's is negative.
    fruitless: Array  # The number of checks since the score last improved clearly.

    @classmethod
    def empty(cls, dtype: np.dtype) -> "Progress":
        return cls(jnp.full((), jnp.inf, dtype), jnp.int32(0))

    @property
    def solved(self) -> Array:
        return self.score < 0

    @property
    def polished(self) -> Array:
        return self.solved & (self.fruitless >= tuned.POLISH_PATIENCE)

    def stalled(self, patience: int) -> Array:
        """Whether the best point's error is near rounding, and has not improved for many checks."""
        rounding = jnp.finfo(self.score.dtype).eps ** tuned.STALL_POWER
        return (self.fruitless > patience) & (self.score < rounding)

    def after(self, score: Array) -> "Progress":
        clearly_better = score < self.score * jnp.where(
            self.solved, tuned.POLISH_GAIN, tuned.PROGRESS
        )
        fruitless = jnp.where(clearly_better, 0, self.fruitless + 1)
        return Progress(jnp.minimum(score, self.score), fruitless)


def excess(error: Array, raw_violation: Array, polish: float, tol: Array) -> Array:
    """The error, as a multiple of the error that the method aims for.

    The stopping test measures the distance to a constraint's zero, so a steep constraint can pass
    while its value is still large. That value is included here, so that a solution is polished for
    as long as progress is quick.
    """
    return jnp.maximum(error / polish, raw_violation / tuned.RAW_VIOLATION) / tol


def solved_score(excess: Array) -> Array:
    return -1 / (excess + jnp.finfo(excess.dtype).eps)
