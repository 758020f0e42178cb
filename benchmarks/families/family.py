"""A batch of problems, with what the peers need to take it in their best form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import augpdg_jax as ap

# Clarabel takes (P, q, A, b, cones), and minimises x'Px/2 + q'x with b - Ax in the cones.
Conic = tuple[Any, np.ndarray, Any, np.ndarray, list[tuple[str, int]]]


class Stages(NamedTuple):
    """`x` is `u[0], s[1], u[1], ..., s[horizon]`, and `params` begins with the state `s[0]`.

    The equalities are the dynamics, and the inequalities bind `s[1]`, `s[2]` and so on in turn.
    """

    states: int
    controls: int
    horizon: int


@dataclass(frozen=True)
class Family:
    problem: ap.Problem
    x0: Any  # `x0`, `params` and `multipliers` have one row for each lane.
    params: np.ndarray
    kind: Literal["quadratic", "convex", "nonconvex"]
    multipliers: ap.Multipliers | None = None
    conic: Callable[[np.ndarray], Conic] | None = None
    stages: Stages | None = None
    exact: np.ndarray | None = None

    def solve(self, params: Any = None, **settings: Any) -> ap.Solution:
        """Solves every lane, with other `params` if they are given."""
        params = self.params if params is None else params
        return ap.solve_batch(
            self.problem, self.x0, params, in_axes=0, multipliers=self.multipliers, **settings
        )

    def start(self, lane: int) -> Any:
        return jax.tree.map(lambda a: a[lane], self.x0)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        size, p = ravel_pytree(self.start(0))[0].size, self.problem
        lower = np.full(size, -np.inf if p.lower is None else p.lower, float)
        return lower, np.full(size, np.inf if p.upper is None else p.upper, float)

    def evaluate(self, x: jax.Array, params: jax.Array) -> list[jax.Array]:
        """The objective, the inequalities and the equalities at a flat `x`, each as a vector."""
        leaves, tree = jax.tree.flatten(self.x0)
        cuts = np.cumsum([leaf.shape[1] for leaf in leaves])[:-1]
        point, p = tree.unflatten(jnp.split(x, cuts)), self.problem
        return [
            jnp.hstack([a.ravel() for a in jax.tree.leaves(f(point, params))])
            if f
            else jnp.zeros(0)
            for f in (p.objective, p.inequality, p.equality)
        ]


def flat(x: Any) -> np.ndarray:
    """A batch of pytrees as the rows of a matrix."""
    return np.hstack([np.reshape(a, (len(a), -1)) for a in jax.tree.leaves(x)])
