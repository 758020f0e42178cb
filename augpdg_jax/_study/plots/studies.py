"""Figures of a Monte-Carlo study."""

from typing import TYPE_CHECKING

import numpy as np

from ..._methods.augpdg import AugPDG
from ..summary import Study, label, quantile
from .style import COLOUR_MAP, COLOURS, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 20  # More runs than this are drawn as a median and a band.
_HEADROOM = 300  # A run leaves the picture at so many times the distance of the farthest start.
_BAR_WIDTH = 0.9  # A bar for all the starts takes this share of its cell.
_MOST_LABELS = 150  # A basin with more cells than this has no room for a number in each.


def convergence(study: Study, method: int = 0, *, ax: "Axes | None" = None) -> "Axes":
    """The distance from the solution against the step, in one colour for each starting distance.

    Many runs become a median and a band from the 10th to the 90th percentile. A cross marks where
    a diverging run leaves the picture, and a dashed line has the predicted slope.

    Args:
        study: From `monte_carlo`.
        method: Which of `study.methods` to draw.
        ax: Where to draw; by default in a new figure.

    Example:
        >>> problem = ap.Problem(lambda x: x**2, lambda x: 1 - x)
        >>> study = ap.monte_carlo(problem, 0.0, distances=[1, 10], alphas=[0.1], rho=1)
        >>> ap.plots.convergence(study).get_xlabel()
        'step $k$'
    """
    if not -len(study.methods) <= method < len(study.methods):
        raise ValueError(
            f"method must index the study's {len(study.methods)} methods, got {method}"
        )
    ax = axes(ax)
    step, top, bottom = study.step, _HEADROOM * study.distances.max(), study.tol / 100
    end, anchor = step[min(1, len(step) - 1)], None
    for i, distance in enumerate(study.distances):
        colour, curves = COLOURS[i % len(COLOURS)], study.curves[i, method]
        lost = study.blew_up[i, method, : len(curves)]
        kept = np.maximum(curves[~lost], bottom / 10)
        name = f"$d_0 = {distance:g}\\,\\|z^*\\|$"
        if lost.any():
            name += f": {study.blew_up[i, method].sum()} of {study.steps.shape[-1]} diverge"
        ax.plot([], [], color=colour, marker="x" if lost.any() else "", label=name)
        if len(kept) > _MOST_CURVES:
            low, middle, high = (quantile(kept, share, 0) for share in (0.1, 0.5, 0.9))
            ax.fill_between(step, low, high, color=colour, alpha=0.25, linewidth=0)
            ax.plot(step, middle, color=colour)
        elif len(kept):
            ax.plot(step, kept.T, color=colour, linewidth=0.8)
        for curve in curves[lost][:_MOST_CURVES]:
            out = int(np.argmax(~(curve < top) | (step == step[-1])))
            ax.plot(step[: out + 1], [*curve[:out], top], color=colour, linewidth=0.6)
            ax.plot(step[out], top, "x", color=colour, markersize=9 - 2 * (i % 3), clip_on=False)
            end = max(end, step[out])
        if len(kept):
            end = max(end, step[np.flatnonzero(quantile(kept, 0.9, 0) > bottom).max(initial=0)])
        if anchor is None and study.converged[i, method] > 0:
            anchor = study.median_steps[i, method]

    rate = study.predicted_rate[method]
    if anchor is not None and 0 < rate < 1:
        heights = np.array([study.distances.min(), bottom])
        # The line is drawn just above the curves.
        steps = anchor + np.log(heights / (4 * study.tol)) / np.log(rate)
        ax.plot(steps, heights, "k--", linewidth=1, label=f"predicted rate {rate:.6f}")
    ax.set(yscale="log", ylim=(bottom, top), xlim=(-0.02 * end, 1.05 * end))
    ax.set(xlabel="step $k$", ylabel="$\\|z_k - z^*\\| \\,/\\, \\|z^*\\|$")
    ax.set_title(label(study.methods[method]), pad=10)
    ax.grid(alpha=0.3)
    ax.legend(loc="upper right")
    return ax


def basin(study: Study, *, ax: "Axes | None" = None) -> "Axes":
    """The share of starts that converged, over distance and step size.

    A bar at the foot of each cell divides the other starts into those that diverged, and those that
    were only too slow for the study's steps.

    Example:
        >>> problem = ap.Problem(lambda x: x**2, lambda x: 1 - x)
        >>> study = ap.monte_carlo(problem, 0.0, distances=[1, 10], alphas=[0.1, 0.9], rho=1)
        >>> ap.plots.basin(study).get_ylabel()
        'step size $\\\\alpha$'
    """
    ax = axes(ax)
    shares = study.converged.T
    image = ax.imshow(shares, origin="lower", aspect="auto", cmap=COLOUR_MAP, vmin=0, vmax=1)
    _mark_failures(ax, study.diverged.T, np.maximum(1 - shares - study.diverged.T, 0))
    if shares.size <= _MOST_LABELS:
        for (j, i), share in np.ndenumerate(shares):
            ink = "black" if share > 0.55 else "white"
            ax.text(i, j + 0.1, f"{share:.0%}", ha="center", va="center", color=ink, fontsize=8)
    fixed = [method for method in study.methods if isinstance(method, AugPDG)]
    several_penalties = len({float(np.asarray(method.rho)) for method in fixed}) > 1
    name = "{0.alpha:.3g}, {0.rho:.3g}" if several_penalties else "{0.alpha:.3g}"
    names = [name.format(m) if isinstance(m, AugPDG) else label(m) for m in study.methods]
    ax.set_xticks(range(len(study.distances)), [f"{d:.3g}" for d in study.distances])
    ax.set_yticks(range(len(names)), names)
    ylabel = "step size $\\alpha$" + (", penalty $\\rho$" if several_penalties else "")
    ax.set(xlabel="starting distance $d_0 \\,/\\, \\|z^*\\|$", ylabel=ylabel)
    ax.figure.colorbar(image, ax=ax, label=f"share converged in {study.step[-1]:,} steps")
    return ax


def _mark_failures(ax: "Axes", diverged: np.ndarray, slow: np.ndarray) -> None:
    """Draws a stacked bar at the foot of each cell, and a legend above the axes."""
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    rows, columns = np.indices(diverged.shape).reshape(2, -1)
    widths = _BAR_WIDTH * diverged.ravel(), _BAR_WIDTH * slow.ravel()
    left, foot = columns - _BAR_WIDTH / 2, rows - 0.33
    ax.barh(foot, widths[0], 0.2, left, color=COLOURS[1], label="diverged")
    ax.barh(foot, widths[1], 0.2, left + widths[0], color=COLOURS[5], label="too slow")
    ax.set(**limits)
    ax.legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
