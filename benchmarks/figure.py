"""The figure of `throughput.py`."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

# Each solver has one of Okabe and Ito's colours, and its own marker for printing in grey.
_STYLES = {
    "augpdg-jax": ("#D55E00", "o"),
    "IPOPT": ("#0072B2", "s"),
    "fatrop": ("#56B4E9", "D"),
    "PIQP": ("#009E73", "^"),
    "DAQP": ("#CC79A7", "v"),
    "Clarabel": ("#555555", "P"),
}


def draw(seconds: dict[str, dict[str, float]], file: Path) -> None:
    """`seconds[family][solver]` is the time of one problem."""
    figure = Figure(figsize=(8, 1.3 + 0.32 * len(seconds)), layout="constrained")
    ax = figure.subplots()
    for solver, (colour, marker) in _STYLES.items():
        dots = [(1e6 * row[solver], k) for k, row in enumerate(seconds.values()) if solver in row]
        if dots:
            ours = solver == "augpdg-jax"
            style = {"color": colour, "marker": marker, "edgecolors": "white", "linewidths": 0.5}
            ax.scatter(*zip(*dots, strict=True), 110 if ours else 60, label=solver, **style)
    ax.set(xscale="log", ylim=(len(seconds) - 0.5, -0.5), axisbelow=True)
    ax.set_xlabel("microseconds a problem (augpdg-jax on all cores, each peer on one)")
    ax.set_yticks(range(len(seconds)), list(seconds))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    ax.tick_params(axis="y", length=0)
    ax.grid(color="0.9")
    ax.spines[["top", "right", "left"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=len(_STYLES), frameon=False, handletextpad=0)
    figure.savefig(file, dpi=110)
