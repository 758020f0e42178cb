"""The figure of which start went to which minimum."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._api.multistart.result import MultistartResult, coordinates
from .style import COLOURS, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED = 6  # So many minima have a colour of their own, which is the palette without its black.


def minima(
    found: MultistartResult, *, variables: Sequence[int] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Each start, in the colour of the minimum that it reached. Stars are the minima.

    Args:
        found: What `multistart` returned.
        variables: One or two indices into the flattened `x`; by default the first two. One is
            drawn against the objective reached.

    Example:
        >>> wells = ap.Problem(lambda x: (x**2 - 1) ** 2 + x / 4, lower=-2, upper=2)
        >>> ap.plots.minima(ap.multistart(wells, 1.0, key=jax.random.key(0))).get_ylabel()
        'objective reached'
    """
    if not isinstance(found, MultistartResult):
        raise TypeError(f"found must be what multistart returns, got {type(found).__name__}")
    reached, counts = np.asarray(found.reached), np.asarray(found.counts)
    if reached.ndim != 1:
        raise ValueError(f"found must be of one problem, got a batch of shape {reached.shape[:-1]}")
    starts, ends = coordinates(found.starts), coordinates(found.minima.x)
    size, objectives = starts.shape[1], np.asarray(found.minima.objective)
    shown: list[Any] = list(range(min(size, 2)) if variables is None else np.ravel(variables))
    if len(shown) not in (1, 2) or not all(
        isinstance(k, int | np.integer) and 0 <= k < size for k in shown
    ):
        raise ValueError(f"variables must be one or two indices below {size}, got {variables}")
    starts, ends, names = starts[:, shown], ends[:, shown], [f"x[{k}]" for k in shown]
    if len(shown) == 1:
        starts = np.column_stack([starts, np.asarray(found.solutions.objective)])
        ends, names = np.column_stack([ends, objectives]), [*names, "objective reached"]

    ax = axes(ax)

    def scatter(lanes: np.ndarray, name: str, marker: str, colour: str) -> None:
        if lanes.any():
            label = f"{name} ({lanes.mean():.1%})"
            ax.plot(*starts[lanes].T, marker, color=colour, markersize=4.5, label=label)

    total = int(np.count_nonzero(counts))
    for k in range(min(total, _NAMED)):
        scatter(reached == k, f"{k}: {objectives[k]:.6g}", "o", COLOURS[k])
        ax.plot(*ends[k], "*", color=COLOURS[k], markersize=17, mec="k", zorder=4)
    scatter(reached >= _NAMED, f"{total - _NAMED} more", "o", "0.7")
    ax.plot(*ends[_NAMED:total].T, "*", color="0.7", markersize=9, mec="k", mew=0.5, zorder=3)
    scatter(reached < 0, "failed", "x", "k")
    ax.set(xlabel=names[0], ylabel=names[1])
    title = "minimum: objective (starts)"
    ax.legend(title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax
