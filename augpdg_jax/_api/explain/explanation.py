"""What `explain` returns, and the user's names for the entries of flat vectors."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from ..._core.arrays import Layout
from ..._problem.model import Model

# The count of the entries that a list leaves out names at most this many leaves.
_LEAVES_SHOWN = 4


@dataclass(frozen=True, repr=False)
class Explanation:
    """What `explain` found. It prints as its text, whose wording may change between releases.

    Attributes:
        text: The report.
        names: The constraints, bounds, variables and parameters that it lists, in order.

    Example:
        >>> problem = ap.Problem(lambda x: (x - 2) ** 2, inequality=lambda x: x - 1)
        >>> ap.explain(problem, ap.solve(problem, 0.0)).names
        ('inequality',)
    """

    text: str
    names: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return self.text


def joined(parts: Iterable[Explanation | str]) -> Explanation:
    whole = [Explanation(part) if isinstance(part, str) else part for part in parts]
    return Explanation(
        "\n".join(part.text for part in whole if part.text),
        tuple(name for part in whole for name in part.names),
    )


class Names:
    """Names the entries of some pytrees, laid end to end, as the user would index them."""

    def __init__(self, *trees: tuple[str, Layout]) -> None:
        self.leaves = [
            root + jax.tree_util.keystr(path)
            for root, layout in trees
            for path, _ in jax.tree.leaves_with_path(layout.tree(range(len(layout.shapes))))
        ]
        self.shapes = [shape for _, layout in trees for shape in layout.shapes]
        self.starts = np.cumsum([0, *map(math.prod, self.shapes)])

    def __getitem__(self, index: int) -> str:
        leaf = int(self.leaf(index))
        place = np.unravel_index(index - self.starts[leaf], self.shapes[leaf])
        return self.leaves[leaf] + (f"[{', '.join(map(str, place))}]" if place else "")

    def leaf(self, indices: np.ndarray | int) -> np.ndarray:
        return np.searchsorted(self.starts, indices, side="right") - 1

    def table(
        self, heading: str, indices: np.ndarray, note: Callable[[int], str], limit: int
    ) -> Explanation:
        """A line for each of the first `limit` entries, and a count of the rest.

        Each leaf's first entry is chosen before any other, so that a long array cannot crowd out
        the names of the others. Without any entries, the table is empty.
        """
        if not len(indices):
            return Explanation("")
        leaves = self.leaf(indices)
        later = np.ones(len(indices), bool)
        later[np.unique(leaves, return_index=True)[1]] = False
        order = np.argsort(later, kind="stable")
        shown, rest = indices[np.sort(order[:limit])].tolist(), leaves[order[limit:]]
        names = tuple(self[index] for index in shown)
        width = max(map(len, names))
        lines = [f"  {name:{width}}  {note(i)}" for name, i in zip(names, shown, strict=True)]
        if rest.size:
            counts = np.bincount(rest)
            fullest = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
            places = [f"{counts[leaf]:,} in {self.leaves[leaf]}" for leaf in fullest]
            where = (
                f": {some(places, _LEAVES_SHOWN)}" if places[1:] else f" in {self.leaves[rest[0]]}"
            )
            lines.append(f"  and {rest.size:,} more{where}")
        return Explanation("\n".join([heading, *lines]), names)


def direction(multiplier: float) -> str:
    """The way in which an equality with this multiplier is relaxed."""
    return f"(by letting it be {'above' if multiplier > 0 else 'below'} 0)"


def some(items: Sequence[object], most: int) -> str:
    return ", ".join([*map(str, items[:most]), *["..."] * (len(items) > most)])


def variable_names(model: Model) -> Names:
    return Names(("x", model.program.variables))


def constraint_names(model: Model) -> Names:
    """The names of the inequalities, the equalities, the lower bounds and the upper bounds."""
    program = model.program
    kinds = [(kind, program.layout(kind)) for kind in ("inequality", "equality")]
    sides = [(f"{side} bound of x", program.variables) for side in ("lower", "upper")]
    return Names(*kinds, *sides)
