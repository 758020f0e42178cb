"""Figures of a problem itself."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..._calls import inputs
from ..._core import settings
from ..._core.arrays import PyTree
from ..._core.leaves import numeric
from ..._core.problem import Problem
from ..._core.solution import Solution, Trajectory
from ..local import local_rate, tune
from .style import COLOUR_MAP, COLOURS, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 300  # A picture of the plane has this many points along each side.


def rates(
    problem: Problem,
    solution: Solution,
    params: PyTree = None,
    *,
    alphas: Sequence[float] | None = None,
    rhos: Sequence[float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The local rate over `alpha` and `rho`, by default around the tuned pair, which is marked.

    Unstable settings, and those with `alpha > rho`, are left blank.

    Example:
        >>> problem, solution = ap.examples.section4(), ap.examples.section4_solution()
        >>> ap.plots.rates(problem, solution).get_xlabel()
        'penalty $\\\\rho$'
    """
    best: Any = tune(problem, solution, params)
    across = np.asarray(best.rho * np.geomspace(0.1, 20, 150) if rhos is None else rhos)
    up = np.asarray(best.alpha * np.geomspace(0.03, 2, 150) if alphas is None else alphas)
    rate = local_rate(problem, solution, params, alpha=up[:, None], rho=across)
    shown = np.ma.masked_where((rate >= 1) | (up[:, None] > across), rate)
    ax = axes(ax)
    mesh = ax.pcolormesh(across, up, shown, cmap=f"{COLOUR_MAP}_r", vmax=1, rasterized=True)
    ax.set(xscale="log", yscale="log", xlim=(across.min(), across.max()), ylim=(up.min(), up.max()))
    ax.plot(across, across, "k:", label="$\\alpha = \\rho$")
    name = f"tuned: $\\alpha$ = {best.alpha:.3g}, $\\rho$ = {best.rho:.3g}"
    ax.plot(best.rho, best.alpha, "*", color=COLOURS[1], markersize=14, mec="k", label=name)
    ax.set(xlabel="penalty $\\rho$", ylabel="step size $\\alpha$")
    ax.figure.colorbar(mesh, ax=ax, label="local rate (blank: unstable or inadmissible)")
    ax.legend(loc="lower right")
    return ax


@settings.own()
def paths(
    problem: Problem,
    path: Trajectory,
    params: PyTree = None,
    *,
    limits: tuple[tuple[float, float], tuple[float, float]] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The paths of a two-variable problem, over its feasible set and its objective's contours.

    Args:
        path: A trajectory, or a batch of them over starts.
        limits: The ranges of the two variables; by default those of the paths.

    Example:
        >>> problem = ap.Problem(lambda x: x[0] + x[1], lambda x: x @ x - 1)
        >>> path = ap.trajectory(problem, [2.0, 0.0], steps=50, method=ap.AugPDG(0.1, 1))
        >>> ap.plots.paths(problem, path).get_xlabel()
        '$x_1$'
    """
    if not isinstance(path, Trajectory) or path.x is None:
        raise ValueError("path must be a Trajectory with its iterates, made without record=")
    times, lead, (x, restore) = path.step.shape[-1], path.step.ndim, numeric(path.x)
    leaves = [np.asarray(a).reshape(path.step.size // times, times, -1) for a in jax.tree.leaves(x)]
    points = np.concatenate(leaves, axis=-1)
    if points.shape[-1] != 2:
        raise ValueError(f"path must be of a problem with two variables, got {points.shape[-1]}")
    x0 = restore(jax.tree.map(lambda a: a[(0,) * lead], x))
    model, _ = inputs.prepare(problem, x0, params, None)

    sides = [np.linspace(*side, _GRID) for side in (limits or _limits(points))]
    grid = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2).astype(model.dtype)
    values, rows = map(np.asarray, jax.vmap(lambda x: (model.objective(x), model.rows(x)))(grid))
    equal = np.asarray(model.floor < 0)
    outside = [
        rows[:, ~equal],
        model.bound("lower")[None] - grid,
        grid - model.bound("upper")[None],
    ]
    worst = np.clip(np.concatenate(outside, axis=1).max(axis=1), -1e30, 1e30).reshape(_GRID, _GRID)

    ax = axes(ax)
    ax.contourf(*sides, worst, levels=[-2e30, 0], colors=[COLOURS[5]], alpha=0.35)
    ax.fill([], [], color=COLOURS[5], alpha=0.35, label="inequalities and bounds hold")
    ax.contour(*sides, values.reshape(_GRID, _GRID), levels=14, colors="0.7", linewidths=0.6)
    for row in rows[:, equal].T:
        ax.contour(*sides, row.reshape(_GRID, _GRID), levels=[0], colors=[COLOURS[0]])
    if equal.any():
        ax.plot([], [], color=COLOURS[0], label="an equality holds")
    ax.plot(points[..., 0].T, points[..., 1].T, color=COLOURS[1], linewidth=1)
    ax.plot(*points[:, 0].T, "o", color=COLOURS[1], markersize=4, label="start")
    ax.plot(*points[:, -1].T, "k*", markersize=10, label="end")
    ax.set(xlim=sides[0][[0, -1]], ylim=sides[1][[0, -1]], xlabel="$x_1$", ylabel="$x_2$")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, fontsize="small", frameon=False)
    return ax


def _limits(points: np.ndarray) -> list[tuple[float, float]]:
    """A box around the starts and those paths that do not run away."""
    starts = points[:, 0]
    tame = (np.abs(points) <= 100 * (1 + np.abs(starts).max())).all(axis=(1, 2))
    shown = np.concatenate([starts, points[tame].reshape(-1, 2)])
    low, high = shown.min(axis=0), shown.max(axis=0)
    margin = 0.15 * (high - low).max() or 1.0
    return list(zip(low - margin, high + margin, strict=True))
