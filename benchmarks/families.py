"""Three families of small problems, each with many instances that differ in `params`.

Each family also states an instance in Clarabel's conic form, `min x'Px/2 + q'x` with
`b - Ax` in a product of cones, and in a form that CasADi and NumPy can both evaluate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import augpdg_jax as ap

Cones = list[tuple[str, int]]
Conic = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Cones]


@dataclass(frozen=True)
class Family:
    name: str
    problem: ap.Problem
    x0: Any
    multipliers: ap.Multipliers | None
    params: np.ndarray
    conic: Callable[[np.ndarray], Conic]
    # (x, params, dot) -> objective, inequality rows, equality rows, for a flat x.
    algebra: Callable[[Any, Any, Any], tuple[Any, list[Any], list[Any]]]
    lower: float = -np.inf
    exact: np.ndarray | None = None

    def solve(self, **settings: Any) -> ap.Solution:
        return ap.solve_batch(
            self.problem, self.x0, self.params, in_axes=0, multipliers=self.multipliers, **settings
        )


def flat(x: Any) -> np.ndarray:
    """A batch of pytrees as the rows of a matrix."""
    return np.hstack([np.reshape(a, (len(a), -1)) for a in jax.tree.leaves(x)])


def section4(count: int, distance: float = 5.0) -> Family:
    """The paper's problem, each with its own `S` and a start `distance` |z*| away."""
    capacities = np.random.default_rng(0).uniform(0.5, 1.5, (count, 10))
    capacities *= np.array(ap.examples.PAPER_CAPACITIES)

    def start(key: jax.Array, s: jax.Array) -> Any:
        solution = ap.examples.section4_solution(s)
        norm = jnp.sqrt(jnp.sum(s + solution.multipliers.inequality[0] ** 2))
        return jax.tree.map(lambda a: a[0], ap.sample_starts(key, solution, distance * norm, 1))

    x0, multipliers = jax.vmap(start)(jax.random.split(jax.random.key(0), count), capacities)

    def conic(s: np.ndarray) -> Conic:
        p, q = np.eye(20)[:10], np.eye(20)[10:]
        discs = -np.stack([0 * p, p, q], axis=1).reshape(30, 20)
        radii = np.stack([np.sqrt(s), 0 * s, 0 * s], axis=1).ravel()
        rows, sides = np.vstack([-p, p, discs]), np.concatenate([0 * s, 4 * s, radii])
        cones = [("Nonnegative", 20)] + 10 * [("SecondOrder", 3)]
        return 2 * np.eye(20), -8 * s @ p, rows, sides, cones

    def algebra(x: Any, s: Any, dot: Any) -> tuple[Any, list[Any], list[Any]]:
        p, q = x[:10], x[10:]
        return dot(p - 4 * s, p - 4 * s) + dot(q, q), [p**2 + q**2 - s, -p, p - 4 * s], []

    exact = np.hstack([np.sqrt(capacities), 0 * capacities])
    problem = ap.examples.section4()
    return Family("Section 4", problem, x0, multipliers, capacities, conic, algebra, exact=exact)


def portfolio(count: int, assets: int = 30) -> Family:
    """The best long-only return at a capped variance, each with its own expected returns."""
    rng = np.random.default_rng(1)
    loadings = 0.1 * rng.normal(0.5, 1, (assets, 4))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.3, assets) ** 2)
    cap, ones = covariance.mean(), np.ones(assets)  # the variance of equal weights

    def algebra(w: Any, returns: Any, dot: Any) -> tuple[Any, list[Any], list[Any]]:
        return -dot(returns, w), [dot(w, covariance @ w) - cap], [dot(ones, w) - 1]

    def conic(returns: np.ndarray) -> Conic:
        rows = np.vstack([ones, -np.eye(assets), 0 * ones, -np.linalg.cholesky(covariance).T])
        sides = np.concatenate([[1], 0 * ones, [np.sqrt(cap)], 0 * ones])
        cones = [("Zero", 1), ("Nonnegative", assets), ("SecondOrder", assets + 1)]
        return np.zeros((assets, assets)), -returns, rows, sides, cones

    x0, returns = np.tile(ones / assets, (count, 1)), rng.normal(0.08, 0.03, (count, assets))
    problem = _problem(algebra, 0.0)
    return Family("portfolio", problem, x0, None, returns, conic, algebra, lower=0.0)


def control(count: int, horizon: int = 10) -> Family:
    """A double integrator steered to rest with bounded force, each from its own state.

    The variables are the positions, velocities and forces, and the dynamics are equalities.
    """
    dt, eye, back = 0.3, np.eye(horizon), np.eye(horizon, k=-1)
    dynamics = np.block(
        [[eye - back, -dt * back, -(dt**2) / 2 * eye], [0 * eye, eye - back, -dt * eye]]
    )
    entry = np.zeros((2 * horizon, 2))
    entry[0], entry[horizon] = (1, dt), (0, 1)
    weights = np.repeat([1.0, 0.5, 0.1], horizon)

    def algebra(x: Any, state: Any, dot: Any) -> tuple[Any, list[Any], list[Any]]:
        force = x[2 * horizon :]
        return dot(x, weights * x), [force - 1, -force - 1], [dynamics @ x - entry @ state]

    def conic(state: np.ndarray) -> Conic:
        force = np.eye(3 * horizon)[2 * horizon :]
        rows, sides = np.vstack([dynamics, force, -force]), [entry @ state, np.ones(2 * horizon)]
        cones = [("Zero", 2 * horizon), ("Nonnegative", 2 * horizon)]
        return np.diag(2 * weights), 0 * weights, rows, np.concatenate(sides), cones

    states = np.random.default_rng(2).uniform(-1, 1, (count, 2))
    x0, problem = np.zeros((count, 3 * horizon)), _problem(algebra, None)
    return Family("control", problem, x0, None, states, conic, algebra)


def _problem(algebra: Any, lower: float | None) -> ap.Problem:
    parts = [lambda x, params, k=k: algebra(x, params, jnp.dot)[k] for k in range(3)]
    return ap.Problem(*parts, lower=lower)
