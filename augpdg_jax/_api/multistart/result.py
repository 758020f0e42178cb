"""What `multistart` returns, and its table."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from ..._core.arrays import PyTree
from ..._core.leaves import numeric
from ..._core.solution import Solution, Status, result_type

# The printed table shows at most this many minima, and this many variables of each.
_MINIMA_SHOWN, _VARIABLES_SHOWN = 10, 4


@result_type
@dataclass(frozen=True, repr=False)
class MultistartResult:
    """The minima that many starts found. It prints as a table.

    Under `jit` or `vmap`, shapes cannot depend on values. `minima` and `counts` then have an entry
    for each start, and the spare ones repeat `best` with a count of 0.

    Attributes:
        best: The solved `Solution` with the lowest objective. If no start was solved, it is the
            least infeasible one, with its failing status.
        minima: A batched `Solution` of the distinct minima, best first.
        counts: How many starts reached each minimum.
        reached: For each start, the index of its minimum, or -1 if it failed.
        starts: Every start, like `x0` with a batch axis first.
        solutions: Every start's `Solution`.

    Example:
        >>> wells = ap.Problem(lambda x: (x**2 - 1) ** 2 + x / 4, lower=-2, upper=2)
        >>> found = ap.multistart(wells, 0.0, starts=[0.9, -1.1, 1.1])
        >>> found.counts.tolist(), found.reached.tolist()
        ([1, 2], [1, 0, 1])
    """

    best: Solution
    minima: Solution
    counts: Array
    reached: Array
    starts: PyTree
    solutions: Solution

    def __repr__(self) -> str:
        try:
            counts, status = np.asarray(self.counts, int), np.asarray(self.solutions.status, int)
            objectives, points = np.asarray(self.minima.objective), coordinates(self.minima.x)
            (total,) = status.shape
        except (TypeError, ValueError, RuntimeError):
            # The leaves are traced, have an axis from `vmap`, or are not arrays at all.
            return f"MultistartResult(counts={self.counts!r})"
        counts = counts[counts > 0]

        def line(name: object, objective: str, count: int, x: str = "") -> str:
            return f"{name:>12}  {objective:>15}  {count:>7}  {count / total:>6.1%}  {x}".rstrip()

        kind = "minimum" if len(counts) == 1 else "minima"
        lines = [
            f"{len(counts) or 'No'} {kind} from {total} start{'s' * (total > 1)}",
            f"{'minimum':>12}  {'objective':>15}  {'starts':>7}  {'share':>6}  x",
        ]
        digits = 8 if objectives.itemsize == 8 else 6
        for k, count in enumerate(counts[:_MINIMA_SHOWN]):
            lines.append(line(k, f"{objectives[k]:.{digits}g}", count, _abridged(points[k])))
        if len(counts) > _MINIMA_SHOWN:
            rest, last = counts[_MINIMA_SHOWN:], objectives[len(counts) - 1]
            lines.append(line(f"{len(rest)} more", f"to {last:.6g}", rest.sum()))
        for failure, count in enumerate(np.bincount(status)):
            if count and failure != Status.SOLVED:
                lines.append(line(Status(failure).name, "", count))
        if not len(counts):
            lines.append(f"The least infeasible {self.best!r}")
        return "\n".join(lines)


def coordinates(batch: PyTree) -> np.ndarray:
    """A matrix with a flat `x` for each lane."""
    leaves = map(np.asarray, jax.tree.leaves(numeric(batch)[0]))
    return np.hstack([a.reshape(len(a), np.prod(a.shape[1:], dtype=int)) for a in leaves])


def _abridged(x: np.ndarray) -> str:
    shown = [f"{value:.5g}" for value in x[:_VARIABLES_SHOWN]]
    return ", ".join(shown + ["..."] * (len(x) > _VARIABLES_SHOWN))
