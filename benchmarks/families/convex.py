"""Convex families without dynamics."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import augpdg_jax as ap

from .family import Conic, Family


def section4(count: int, distance: float = 5.0) -> Family:
    """The paper's problem. Each lane has its own `S`, and starts `distance * |z*|` from `z*`."""
    capacities = np.random.default_rng(0).uniform(0.5, 1.5, (count, 10))
    capacities *= np.array(ap.examples.PAPER_CAPACITIES)

    def start(key: Array, s: Array) -> Any:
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

    exact = np.hstack([np.sqrt(capacities), 0 * capacities])
    return Family(ap.examples.section4(), x0, capacities, "convex", multipliers, conic, exact=exact)


def portfolio(count: int, assets: int = 30) -> Family:
    """The best long-only return at a capped variance. Each lane has its own expected returns."""
    rng = np.random.default_rng(1)
    loadings = 0.1 * rng.normal(0.5, 1, (assets, 4))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.3, assets) ** 2)
    # The cap is the variance of the portfolio with equal weights.
    cap, ones = covariance.mean(), np.ones(assets)

    def conic(returns: np.ndarray) -> Conic:
        rows = np.vstack([ones, -np.eye(assets), 0 * ones, -np.linalg.cholesky(covariance).T])
        sides = np.concatenate([[1], 0 * ones, [np.sqrt(cap)], 0 * ones])
        cones = [("Zero", 1), ("Nonnegative", assets), ("SecondOrder", assets + 1)]
        return np.zeros((assets, assets)), -returns, rows, sides, cones

    problem = ap.Problem(
        objective=lambda w, returns: -jnp.dot(returns, w),
        inequality=lambda w, _: jnp.dot(w, covariance @ w) - cap,
        equality=lambda w, _: jnp.sum(w) - 1,
        lower=0.0,
    )
    x0, returns = np.tile(ones / assets, (count, 1)), rng.normal(0.08, 0.03, (count, assets))
    return Family(problem, x0, returns, "convex", conic=conic)


def equilibrium(count: int) -> Family:
    """The moles of ten gases that minimise Gibbs energy, for each lane's supply of elements.

    A lane also multiplies the potentials by 1 to 2.5, as cooling would, which leaves mere traces
    of the radicals.
    """
    # The gases come from burning hydrazine: H, H2, H2O, N, N2, NH, NO, O, O2 and OH.
    potentials = -np.array(
        [6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179]
    )
    atoms = np.array(
        [
            [1.0, 2, 2, 0, 0, 1, 0, 0, 0, 1],
            [0, 0, 0, 1, 2, 1, 1, 0, 0, 0],
            [0, 0, 1, 0, 0, 0, 1, 1, 2, 1],
        ]
    )

    def gibbs(moles: Array, params: Array) -> Array:
        return jnp.sum(moles * (params[3] * potentials + jnp.log(moles / moles.sum())))

    problem = ap.Problem(gibbs, equality=lambda moles, p: atoms @ moles - p[:3], lower=0.0)
    params = np.random.default_rng(2).uniform([1, 0.5, 0.5, 1], [3, 1.5, 1.5, 2.5], (count, 4))
    return Family(problem, np.full((count, 10), 0.1), params, "convex")


def qp_layer(count: int, variables: int = 16, constraints: int = 24) -> Family:
    """A dense quadratic program, as in a network's layer: no two lanes share any data."""
    rng, n = np.random.default_rng(3), variables
    roots = rng.normal(0, n**-0.5, (count, n, n))
    hessians = np.einsum("lik,ljk->lij", roots, roots) + 0.01 * np.eye(n)
    slopes = rng.normal(size=(count, n))
    normals = rng.normal(size=(count, constraints * n))
    offsets = rng.uniform(0.1, 1, (count, constraints))

    def cost(x: Array, data: Array) -> Array:
        hessian, slope = data[: n * n].reshape(n, n), data[n * n : n * n + n]
        return 0.5 * jnp.dot(x, hessian @ x) + jnp.dot(slope, x)

    def half_spaces(x: Array, data: Array) -> Array:
        return data[n * n + n : -constraints].reshape(constraints, n) @ x - data[-constraints:]

    params = np.hstack([hessians.reshape(count, -1), slopes, normals, offsets])
    return Family(ap.Problem(cost, half_spaces), np.zeros((count, n)), params, "quadratic")


def transport(count: int, sources: int = 8, sinks: int = 10) -> Family:
    """Quadratically regularised transport. Each lane has its own supplies and demands.

    Both sets of marginals are stated in full, so one equality depends on the others.
    """
    rng = np.random.default_rng(4)
    ends = rng.uniform(size=(sources, 1, 2)), rng.uniform(size=(1, sinks, 2))
    distances = np.linalg.norm(ends[0] - ends[1], axis=2).ravel()

    def marginals(x: Array, totals: Array) -> Array:
        plan = x.reshape(sources, sinks)
        return jnp.concatenate([plan.sum(axis=1), plan.sum(axis=0)]) - totals

    problem = ap.Problem(
        lambda x, _: jnp.sum(distances * x + 0.25 * x**2), equality=marginals, lower=0.0
    )
    params = sinks * np.hstack([rng.dirichlet(np.full(k, 5.0), count) for k in (sources, sinks)])
    return Family(problem, np.full((count, sources * sinks), 1 / sources), params, "quadratic")
