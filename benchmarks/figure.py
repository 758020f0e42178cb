"""Draws the figure of `throughput.py`."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import StrMethodFormatter

# The colours are Okabe and Ito's. Each solver also has a shape, so that the figure reads in grey,
# and a height within its family's band, so that equal times do not hide each other.
_STYLES = {
    "augpdg-jax": ("#D55E00", "o", 0.0),
    "IPOPT": ("#0072B2", "s", 0.0),
    "POUNCE": ("#E69F00", "p", -0.27),
    "fatrop": ("#56B4E9", "D", 0.27),
    "Moreau": ("#000000", "X", -0.27),
    "Clarabel": ("#777777", "P", 0.27),
    "PIQP": ("#009E73", "^", 0.0),
    "DAQP": ("#CC79A7", "v", 0.27),
}
# A run counts as using several cores if it kept more than this many busy on average.
_SEVERAL_CORES = 1.2


def _mark(colour: str, shape: str, filled: bool) -> dict[str, Any]:
    face = colour if filled else "white"
    return {"color": colour, "marker": shape, "markerfacecolor": face, "ms": 8, "linestyle": ""}


def draw(results: dict[str, dict[str, tuple[float, float]]], file: Path) -> None:
    """`results[family][solver]` holds the seconds of one problem and the cores that were busy."""
    figure = Figure(figsize=(8, 1.6 + 0.45 * len(results)), layout="constrained")
    ax = figure.subplots()
    for k, row in enumerate(results.values()):
        if k % 2 == 0:
            ax.axhspan(k - 0.5, k + 0.5, color="0.95", linewidth=0, zorder=0)
        for solver, (seconds, cores) in row.items():
            colour, shape, height = _STYLES[solver]
            ax.plot(1e6 * seconds, k + height, **_mark(colour, shape, cores > _SEVERAL_CORES))
    ax.set(xscale="log", ylim=(len(results) - 0.5, -0.5), axisbelow=True)
    ax.set_xlabel(
        "microseconds a problem, in elapsed time\n"
        "A filled mark kept more than one core busy, and a hollow mark used one core."
    )
    ax.set_yticks(range(len(results)), list(results))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="0.85")
    ax.spines[["top", "right", "left"]].set_visible(False)
    handles = []
    for solver, (colour, shape, _) in _STYLES.items():
        if used := [row[solver][1] for row in results.values() if solver in row]:
            mark = _mark(colour, shape, max(used) > _SEVERAL_CORES)
            handles.append(Line2D([], [], label=solver, **mark))
    spacing = {"handletextpad": 0, "columnspacing": 0.6}
    figure.legend(
        handles=handles, loc="outside upper center", ncols=len(handles), frameon=False, **spacing
    )
    figure.savefig(file, dpi=110)
