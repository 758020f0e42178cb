"""The iteration's Jacobian at a solution: its rate, its stability limit and its best setting.

Near a solution, a step multiplies the error by `I - alpha M`. On the free variables and the active
constraints, `M = [[H + rho J'J, J'], [-J, 0]]`. On an inactive constraint's multiplier,
`M = 1 / rho`. This analysis is not in the paper, which has only the global bound.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core import settings
from .._core.arrays import PyTree, flat, positive_scalar
from .._core.problem import Problem
from .._core.solution import Solution
from .._methods.augpdg import AugPDG
from .._problem.lagrangian import kkt_operator
from .._problem.model import Model
from .optimum import Optimum

# `tune` searches this many decades either side of the penalty that balances `H` and `J'J`.
_DECADES = 6
# Each search has a number of points and a number of rounds. The penalty's has fewer rounds, because
# each penalty costs an eigenvalue decomposition.
_STEP_GRID, _PENALTY_GRID = (33, 6), (49, 4)
# An eigenvalue's real part counts as zero if it is below this share of the largest eigenvalue.
_ROUNDING = 1e-14


class _Linearisation:
    @settings.own()
    def __init__(self, problem: Problem, solution: Solution, params: PyTree) -> None:
        at = Optimum.of(problem, solution, params)
        free = np.ones(at.x.size, bool)
        for side in (solution.multipliers.lower, solution.multipliers.upper):
            if side is not None:
                free &= np.asarray(flat(side, at.model.dtype) == 0)
        self.active = np.asarray((at.y > 0) | (at.model.floor < 0))
        self.hessian = np.asarray(_hessian(at.model, at.x, at.y), float)[np.ix_(free, free)]
        self.jacobian = at.jacobian[np.ix_(self.active, free)]

    def spectrum(self, rho: float) -> np.ndarray:
        """The eigenvalues of `M`."""
        h, j = self.hessian, self.jacobian
        matrix = np.block([[h + rho * j.T @ j, j.T], [-j, np.zeros((len(j), len(j)))]])
        return np.append(np.linalg.eigvals(matrix), [] if self.active.all() else [1 / rho])


@jax.jit
def _hessian(model: Model, x: Array, y: Array) -> Array:
    operator = kkt_operator(model, x, y)
    return jax.vmap(lambda v: operator(v, jnp.zeros_like(y))[0])(jnp.eye(x.size, dtype=x.dtype))


def _radius(spectrum: np.ndarray, alpha: Any) -> Any:
    return np.abs(1 - np.multiply.outer(alpha, spectrum)).max(axis=-1, initial=0)


def _limit(spectrum: np.ndarray) -> float:
    if (spectrum.real <= _ROUNDING * np.abs(spectrum).max(initial=0)).any():
        return 0.0
    return float((2 * spectrum.real / np.abs(spectrum) ** 2).min(initial=np.inf))


def local_rate(
    problem: Problem, solution: Solution, params: PyTree = None, *, alpha: ArrayLike, rho: ArrayLike
) -> Any:
    """The factor by which `AugPDG(alpha, rho)` shrinks the error each step, near the solution.

    It is the spectral radius of the iteration's Jacobian; above 1 the solution repels. Arrays of
    `alpha` and `rho` broadcast. An active constraint with multiplier zero counts as inactive.

    Example:
        >>> problem, solution = ap.examples.section4(), ap.examples.section4_solution()
        >>> print(f"{ap.theory.local_rate(problem, solution, alpha=0.1, rho=0.1):.4f}")
        0.9416
    """
    alphas, rhos = np.broadcast_arrays(np.asarray(alpha, float), np.asarray(rho, float))
    for name, values in (("rho", rhos), ("alpha", alphas)):
        for value in np.unique(values):
            positive_scalar(value, name)
    linear, rates = _Linearisation(problem, solution, params), np.empty(alphas.shape)
    for value in np.unique(rhos):
        rates[rhos == value] = _radius(linear.spectrum(value), alphas[rhos == value])
    return rates if rates.ndim else float(rates)


def max_stable_step(
    problem: Problem, solution: Solution, params: PyTree = None, *, rho: float
) -> float:
    """The `alpha` at which the local rate reaches 1; zero if no step is stable.

    It may exceed `rho`, which is the most that `AugPDG` admits.

    Example:
        >>> problem, solution = ap.examples.section4(), ap.examples.section4_solution()
        >>> print(f"{ap.theory.max_stable_step(problem, solution, rho=0.1):.4f}")
        0.1490
    """
    rho = float(positive_scalar(rho, "rho"))
    return _limit(_Linearisation(problem, solution, params).spectrum(rho))


def tune(problem: Problem, solution: Solution, params: PyTree = None) -> AugPDG:
    """The `AugPDG`, with `alpha <= rho`, that has the best local rate.

    The choice is local: far starts may need a shorter step.

    Example:
        >>> problem, solution = ap.examples.section4(), ap.examples.section4_solution()
        >>> best = ap.theory.tune(problem, solution)
        >>> ap.theory.local_rate(problem, solution, alpha=best.alpha, rho=best.rho) < 0.93
        True
    """
    linear = _Linearisation(problem, solution, params)

    def best_step(rho: float) -> tuple[float, float]:
        spectrum = linear.spectrum(rho)
        longest = min(rho, _limit(spectrum))
        alpha = _minimise(lambda alphas: _radius(spectrum, alphas), 0, longest, *_STEP_GRID)
        return alpha, _radius(spectrum, alpha)

    curvature, slope = (np.linalg.norm(a) or 1.0 for a in (linear.hessian, linear.jacobian))
    centres = np.log10([curvature / slope**2, 1 / curvature])
    low, high = centres.min() - _DECADES, centres.max() + _DECADES
    rates = np.vectorize(lambda exponent: best_step(10**exponent)[1])
    rho = 10 ** _minimise(rates, low, high, *_PENALTY_GRID)
    alpha, rate = best_step(rho)
    if not rate < 1:
        raise ValueError(
            "no step is stable at this solution: the active constraints' gradients are dependent "
            "(no LICQ), or it is not a strict minimum"
        )
    return AugPDG(alpha, rho)


def _minimise(
    function: Callable[[np.ndarray], np.ndarray], low: float, high: float, points: int, rounds: int
) -> float:
    """Minimises on grids that close in on their best point, since a spectral radius has kinks."""
    for _ in range(rounds):
        grid = np.linspace(low, high, points)
        best = int(np.argmin(function(grid)))
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, points - 1)]
    return float(grid[best])
