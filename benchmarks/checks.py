"""Checks answers with the family's own functions, whatever their solver says of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from families import Family, flat
from jax import Array

import augpdg_jax as ap

WITHIN = 1e-6


class Tally(NamedTuple):
    """Of a nonconvex family, `lower` and `higher` count the lanes at another local minimum."""

    total: int
    right: int
    lower: int
    higher: int
    wrong: list[int]

    def __str__(self) -> str:
        others = f"; other minima: {self.lower} lower, {self.higher} higher"
        return f"{self.right}/{self.total}" + (others if self.lower or self.higher else "")


def assess(family: Family, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the objective and the largest violation of each of the first lanes."""
    f, g, h = jax.jit(jax.vmap(family.evaluate))(x, family.params[: len(x)])
    lower, upper = family.bounds()
    return np.ravel(f), np.hstack([g, np.abs(h), lower - x, x - upper]).max(axis=1)


def stationary(family: Family, solution: ap.Solution) -> np.ndarray:
    """Says whether each lane is stationary and complementary, relative to its gradient's size."""
    lower, upper = family.bounds()

    def residual(x: Array, params: Array, multipliers: ap.Multipliers) -> Array:
        def vector(tree: Any) -> Array:
            return jnp.hstack([jnp.zeros(0), *map(jnp.ravel, jax.tree.leaves(tree))])

        y, z = vector(multipliers.inequality), vector(multipliers.equality)
        (_, g, _), pullback = jax.vjp(lambda x: family.evaluate(x, params), x)
        (gradient,), (slope,) = pullback([jnp.ones(1), 0 * y, 0 * z]), pullback([jnp.ones(1), y, z])
        room = jnp.minimum(1, jnp.where(slope > 0, x - lower, upper - x))
        faults = jnp.hstack([jnp.abs(slope * room), jnp.abs(y * g), -y])
        return faults.max() / jnp.maximum(1, jnp.abs(gradient).max())

    residuals = jax.jit(jax.vmap(residual))(flat(solution.x), family.params, solution.multipliers)
    return np.asarray(residuals) <= WITHIN


def tally(family: Family, x: np.ndarray, claimed: Any, optima: np.ndarray) -> Tally:
    """Lanes beyond the end of `optima`, or where it is NaN, have no objective to match."""
    objectives, violations = assess(family, x)
    sound = np.asarray(claimed) & (violations <= WITHIN)
    known, excess = np.flatnonzero(np.isfinite(optima[: len(x)])), np.zeros(len(x))
    excess[known] = (objectives[known] - optima[known]) / np.maximum(1, np.abs(optima[known]))
    right = sound & (np.abs(excess) <= WITHIN)
    local = sound & (family.kind == "nonconvex")
    lower, higher = local & (excess < -WITHIN), local & (excess > WITHIN)
    wrong = np.flatnonzero(~(right | lower | higher)).tolist()
    return Tally(len(x), int(right.sum()), int(lower.sum()), int(higher.sum()), wrong)


def ours(family: Family, solution: ap.Solution, optima: np.ndarray) -> Tally:
    claimed = np.asarray(solution.success) & stationary(family, solution)
    return tally(family, flat(solution.x), claimed, optima)


def theirs(family: Family, answers: list[Any], optima: np.ndarray) -> Tally:
    return tally(family, np.array([a.x for a in answers]), [a.success for a in answers], optima)
