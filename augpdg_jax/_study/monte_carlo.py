"""Runs a problem over distances, step sizes and random starts."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._calls.solve import solve
from .._calls.trajectory import trajectory_batch
from .._core import settings
from .._core.arrays import PyTree, positive_scalar, whole_number
from .._core.leaves import numeric
from .._core.problem import Problem
from .._core.solution import Multipliers, Solution
from .._methods.augpdg import AugPDG
from .._methods.method import Method
from .local import local_rate
from .optimum import require_solved
from .sampling import sample_starts
from .summary import Study

_MEASUREMENTS = 1000  # By default a run is measured so many times, which resolves its step count.
_KEPT = 1000  # So many curves are kept for each distance and method, which bounds the memory.
_AT_ONCE = 8192  # So many starts run in one call. More would take fewer calls, and more memory.
_TOL = 1e-6, 1e-3  # These defaults for float64 and float32 lie well above the solution's own error.
_ZERO = 1e-8, 1e-4  # In float64 and float32, a smaller `|z*|` is only error, and gives no scale.
# The solution is found to a `tol` of so many `eps`, since less would stall, but to this at worst.
_TIGHT, _LOOSEST = 1e3, 1e-5
# A predicted rate needs a dense spectrum, so a problem with more unknowns than this gets none.
_LARGEST_PREDICTION = 2000
# A rate is measured from so many times `tol` down to `tol`. A wider window would average more
# steps, but take in the transient.
_RATE_WINDOW = 1e3
_BLOWN_UP = 1e3  # A run has diverged if it ends so many times further away than it began.


@settings.own()
def monte_carlo(
    problem: Problem,
    solution: Solution | PyTree,
    params: PyTree = None,
    *,
    distances: Sequence[float],
    alphas: Sequence[float] = (),
    rho: float | Sequence[float] | None = None,
    methods: Sequence[Method] = (),
    starts: int = 100,
    steps: int = 1000,
    every: int | None = None,
    tol: float | None = None,
    key: Array | None = None,
) -> Study:
    """Runs each method from the same random starts at each distance from the solution.

    Args:
        solution: A `Solution`; or a point `x0`, from which the problem is solved first.
        distances: In multiples of `|z*|`, the norm of the solution's `x` and multipliers (or of 1,
            if that is zero).
        alphas: Step sizes, each run as `AugPDG(alpha, rho)`.
        rho: One penalty or several. Each penalty in turn is run with all the step sizes that do
            not exceed it.
        methods: Further methods, such as `Adaptive()`.
        starts: How many at each distance, from `sample_starts`.
        steps: The length of each run.
        every: Steps between measurements; by default about a thousandth of `steps`.
        tol: The distance that counts as converged, in multiples of `|z*|`. By default it is 1e-6 in
            float64 and 1e-3 in float32.
        key: For the starts; by default `jax.random.key(0)`.

    Example:
        >>> problem, solution = ap.examples.section4(), ap.examples.section4_solution()
        >>> study = ap.monte_carlo(problem, solution, distances=[0.1, 5], alphas=[0.1], rho=0.1)
        >>> study.converged.tolist()
        [[1.0], [0.0]]
    """
    radii = np.array([positive_scalar(d, "each of distances") for d in np.ravel(distances)], float)
    methods = _methods(alphas, rho, methods)
    starts, steps = whole_number(starts, "starts", 1), whole_number(steps, "steps", 1)
    every = max(1, steps // _MEASUREMENTS) if every is None else whole_number(every, "every", 1)
    if not radii.size:
        raise ValueError("distances must hold at least one distance, got none")
    if not isinstance(solution, Solution):
        solution = _solve_closely(problem, solution, params)
    require_solved(solution)

    centre = _pair(solution.x, solution.multipliers)
    norm = float(jnp.sqrt(sum(jnp.sum(a**2) for a in centre)))
    single = bool(centre[0].dtype == np.float32)
    scale = norm if norm > _ZERO[single] else 1.0
    tol = float(positive_scalar(_TOL[single] if tol is None else tol, "tol"))
    step = every * np.arange(steps // every + 1)

    def distance(x: PyTree, multipliers: Multipliers) -> Array:
        pairs = zip(_pair(x, multipliers), centre, strict=True)
        return jnp.sqrt(sum(jnp.sum((a - b) ** 2) for a, b in pairs)) / scale

    cells = len(radii), len(methods)
    curves = np.empty((*cells, min(starts, _KEPT), len(step)))
    counts, rates = np.empty((2, *cells, starts))
    blew_up = np.empty((*cells, starts), bool)
    keys = jax.random.split(jax.random.key(0) if key is None else key, len(radii))
    for i, radius in enumerate(radii):
        drawn, restore = numeric(sample_starts(keys[i], solution, radius * scale, starts))
        drawn = jax.device_get(drawn)
        for j, block in np.ndindex(len(methods), -(-starts // _AT_ONCE)):
            part = slice(block * _AT_ONCE, (block + 1) * _AT_ONCE)
            x0, lam = restore(jax.tree.map(lambda a, part=part: a[part], drawn))
            run: dict[str, Any] = {"steps": steps, "every": every, "method": methods[j]}
            path = trajectory_batch(problem, x0, params, multipliers=lam, record=distance, **run)
            values = np.asarray(path.values, float)
            counts[i, j, part], rates[i, j, part], blew_up[i, j, part] = _measure(values, step, tol)
            if block == 0:
                curves[i, j] = values[:_KEPT]

    predicted = np.full(len(methods), np.nan)
    for j, method in enumerate(methods):
        if isinstance(method, AugPDG) and sum(a.size for a in centre) <= _LARGEST_PREDICTION:
            predicted[j] = local_rate(problem, solution, params, alpha=method.alpha, rho=method.rho)
    return Study(solution, radii, methods, tol, step, curves, counts, rates, blew_up, predicted)


def _pair(x: PyTree, multipliers: Multipliers) -> list[Array]:
    return jax.tree.leaves((numeric(x)[0], multipliers.inequality, multipliers.equality))


def _fixed_steps(alphas: Any, rhos: Any) -> list[AugPDG]:
    """A method for each admissible pair. Every value must be in at least one such pair."""
    if not np.size(alphas):
        return []
    if rhos is None or not np.size(rhos):
        raise ValueError(f"rho must be given with alphas, got {rhos}")
    alphas, rhos = (
        [positive_scalar(value, name).item() for value in np.ravel(values)]
        for values, name in ((alphas, "each of alphas"), (rhos, "each rho"))
    )
    # A value that is in no admissible pair is left in, so that `AugPDG` says what is wrong with it.
    return [
        AugPDG(alpha, rho)
        for rho, alpha in itertools.product(rhos, alphas)
        if alpha <= rho or alpha > max(rhos) or rho < min(alphas)
    ]


def _methods(alphas: Any, rhos: Any, others: Sequence[Method]) -> tuple[Method, ...]:
    fixed = _fixed_steps(alphas, rhos)
    methods = (*fixed, *([others] if isinstance(others, Method) else others))
    if not methods:
        raise ValueError("alphas or methods must name at least one method, got none")
    return methods


def _solve_closely(problem: Problem, x0: PyTree, params: PyTree) -> Solution:
    """The solution's own error would put a floor under every curve, so it is pushed down."""
    first = solve(problem, x0, params)
    tight = min(_TIGHT * float(jnp.finfo(first.objective.dtype).eps), _LOOSEST)
    closer = solve(problem, first.x, params, multipliers=first.multipliers, tol=tight)
    return closer if closer.success else first


def _measure(curves: np.ndarray, step: np.ndarray, tol: float) -> tuple[np.ndarray, ...]:
    """For each curve: the steps to `tol`, the rate on the way there, and whether it diverged."""
    runs = np.arange(len(curves))
    converged = curves[:, -1] <= tol
    last = np.argmax(curves <= tol, axis=1)
    first = np.minimum(np.argmax(curves <= _RATE_WINDOW * tol, axis=1), np.maximum(last - 1, 0))
    with np.errstate(all="ignore"):
        rates = (curves[runs, last] / curves[runs, first]) ** (1 / (step[last] - step[first]))
    return (
        np.where(converged, step[last], np.nan),
        np.where(converged & (last > 0), rates, np.nan),
        ~(curves[:, -1] <= _BLOWN_UP * np.maximum(curves[:, 0], 1)),
    )
