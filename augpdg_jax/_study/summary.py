"""The result of a Monte-Carlo study, and its table."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.solution import Solution
from .._methods.augpdg import AugPDG
from .._methods.method import Method


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """What `monte_carlo` found, as NumPy arrays whose first axes are (distance, method).

    Distances are those of the pair `(x, multipliers)` from the solution's, over `|z*|`.

    Attributes:
        solution: The distances are measured from this solution.
        distances: The starts' distances.
        methods: The methods run.
        tol: The distance that counts as converged.
        step: The steps at which distances were measured.
        curves: The distance at each such step, for the first 1,000 starts.
        steps: For each start, the steps to `tol`; NaN if it did not converge.
        rates: For each start, the factor a step over the last three decades above `tol`.
        blew_up: For each start, whether it diverged.
        predicted_rate: For each method, `theory.local_rate`; NaN where there is none.

    Example:
        >>> problem = ap.Problem(lambda x: x**2, lambda x: 1 - x)
        >>> study = ap.monte_carlo(problem, 0.0, distances=[1], alphas=[0.1, 0.9], rho=1, starts=8)
        >>> study.converged.tolist(), study.steps.shape
        ([[1.0, 0.0]], (1, 2, 8))
    """

    solution: Solution
    distances: np.ndarray
    methods: tuple[Method, ...]
    tol: float
    step: np.ndarray
    curves: np.ndarray
    steps: np.ndarray
    rates: np.ndarray
    blew_up: np.ndarray
    predicted_rate: np.ndarray

    @property
    def converged(self) -> np.ndarray:
        """The share of starts that ended within `tol`."""
        return np.isfinite(self.steps).mean(axis=-1)

    @property
    def diverged(self) -> np.ndarray:
        """The share of starts that diverged. The rest ran out of steps."""
        return self.blew_up.mean(axis=-1)

    @property
    def median_steps(self) -> np.ndarray:
        """The median of the steps to `tol`, over the starts that converged."""
        return quantile(self.steps, 0.5, -1)

    @property
    def rate(self) -> np.ndarray:
        """The median of the measured rates."""
        return quantile(self.rates, 0.5, -1)

    @property
    def rate_spread(self) -> np.ndarray:
        """The interquartile range of the measured rates."""
        return quantile(self.rates, 0.75, -1) - quantile(self.rates, 0.25, -1)

    def table(self) -> str:
        """A line for each method and distance."""
        return table([self])

    def __repr__(self) -> str:
        return self.table()


def quantile(values: np.ndarray, share: float, axis: int) -> np.ndarray:
    """The quantile of the values that are not NaN. It is NaN if there is none."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN slice")
        return np.nanquantile(values, share, axis=axis)


def label(method: Method) -> str:
    if isinstance(method, AugPDG):
        return f"AugPDG(alpha={method.alpha:.4g}, rho={method.rho:.4g})"
    return type(method).__name__


def table(studies: Sequence[Study]) -> str:
    def number(value: Any, style: str) -> str:
        return format(value, style) if np.isfinite(value) else "-"

    rows = [
        [
            "method",
            "d0/|z*|",
            "converged",
            "diverged",
            "median steps",
            "measured rate",
            "spread",
            "predicted",
        ]
    ]
    for study in studies:
        count = study.steps.shape[-1]
        shares = study.converged, study.diverged
        figures = (study.median_steps, ",.0f"), (study.rate, ".6f"), (study.rate_spread, ".0e")
        for j, i in np.ndindex(len(study.methods), len(study.distances)):
            rows.append(
                [label(study.methods[j]), f"{study.distances[i]:g}"]
                + [f"{round(share[i, j] * count)}/{count}" for share in shares]
                + [number(values[i, j], style) for values, style in figures]
                + [number(study.predicted_rate[j], ".6f")]
            )
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows
    )
