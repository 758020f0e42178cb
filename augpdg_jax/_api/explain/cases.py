"""Gives `explain` one solve at a time: a lane of a batch, with its own `params`."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._calls import batch_inputs, inputs
from ..._core.arrays import PyTree
from ..._core.leaves import numeric
from ..._core.problem import Problem
from ..._core.solution import Solution
from ..._problem import inspection
from ..._problem.model import Model
from .rough import rough_operations

# At most this many guesses are tried at which params are batched, because each costs a trace of the
# functions.
_MOST_GUESSES = 32

# The batch axis of each array in `params`, or `None` for an array that the lanes share.
Axes = list[int | None]


class Case(NamedTuple):
    """One solve, with its arrays on the host."""

    model: Model
    solution: Solution
    params: PyTree  # Only the numeric leaves of the user's `params`.
    x: np.ndarray
    y: np.ndarray
    limit: int  # The most entries to show in a list.
    rough_operations: Callable[[], list[str]]

    @property
    def default_tol(self) -> float:
        """The default `tol`, which stands in because a solution does not record its own."""
        return inputs.default_tol(self.model)


def flat(tree: PyTree, dtype: Any = np.float64) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(tree))]).astype(dtype)


class Cases:
    """The solves in a `Solution`, which has no batch axis, one, or several."""

    def __init__(self, problem: Problem, solution: Solution, params: PyTree, limit: int) -> None:
        self.problem, self.limit = problem, limit
        self.solution = jax.tree.map(np.asarray, numeric(solution)[0])
        self.shape = self.solution.status.shape
        (_, self.params), self.restore = inputs.convert(solution.x, params)

    def case(self, lane: tuple[int, ...], axes: Axes) -> Case:
        def pick(array: Any, axis: int | None) -> Any:
            return array if axis is None else array[(slice(None),) * axis + (*lane, ...)]

        solution = jax.tree.map(lambda array: pick(array, 0), self.solution)
        leaves, structure = jax.tree.flatten(self.params)
        params = jax.tree.unflatten(structure, map(pick, leaves, axes))
        x, shapes = jax.tree.map(inputs.describe, (solution.x, params))
        model = inputs.build(self.problem, x, shapes, self.restore)
        rough = functools.partial(rough_operations, self.problem, x, shapes, self.restore)
        found = solution.multipliers
        for kind in ("inequality", "equality"):
            try:
                layout = model.program.layout(kind)
                layout.conform(getattr(found, kind), f"solution.multipliers.{kind}", ())
            except ValueError as error:
                raise ValueError(f"solution is not of this problem and params: {error}") from None
        x, y = flat(solution.x, model.dtype), flat((found.inequality, found.equality), model.dtype)
        model = model.with_params(jax.tree.leaves(params))
        return Case(model, solution, params, x, y, self.limit, rough)

    def axes(self, in_axes: Any) -> Axes:
        """The batch axes of `params`, taken from `in_axes` or, without that, inferred."""
        leaves = jax.tree.leaves(self.params)
        if not self.shape or not leaves:
            return [None] * len(leaves)
        if in_axes is None:
            return self._inferred()
        if not isinstance(in_axes, tuple | list):
            in_axes = None, in_axes
        if len(in_axes) != 2:
            raise ValueError(
                f"in_axes must be the pair for (x0, params) given to solve_batch, got {in_axes}"
            )
        params = self.restore((numeric(self.solution.x)[0], self.params))[1]
        axes = batch_inputs._axes((None, in_axes[1]), (None, params))
        for leaf, axis in zip(leaves, axes, strict=True):
            if axis is not None and leaf.shape[axis : axis + len(self.shape)] != self.shape:
                raise ValueError(
                    f"in_axes={in_axes} must pick axes of the batch's shape {self.shape}, "
                    f"got axis {axis} of params of shape {leaf.shape}"
                )
        return axes

    def _guesses(self) -> Iterator[Axes]:
        """Guesses at the batch axes: first none, then all that fit, and then ever fewer."""
        shapes = [leaf.shape[: len(self.shape)] for leaf in jax.tree.leaves(self.params)]
        able = [index for index, shape in enumerate(shapes) if shape == self.shape]
        for count in (0, *range(len(able), 0, -1)):
            for batched in itertools.combinations(able, count):
                yield [0 if index in batched else None for index in range(len(shapes))]

    def _inferred(self) -> Axes:
        """The guess that reproduces a lane's objective. Shapes alone would let many through."""
        objectives = self.solution.objective
        # The last lane is used, because a function that takes `p[0]` of a whole batch would get the
        # first lane right by chance.
        known = np.argwhere(np.isfinite(objectives) | ~np.isfinite(objectives).any())
        lane = tuple(map(int, known[-1]))
        fits, refusal = [], None
        guesses = list(itertools.islice(self._guesses(), _MOST_GUESSES))
        for axes in guesses:
            try:
                case = self.case(lane, axes)
            except Exception as error:  # The user's functions may refuse a shape with any error.
                refusal = error
                continue
            values = inspection.values(case.model, case.x)
            fits.append(
                (np.nan_to_num(abs(values[0] - objectives[lane]), nan=np.inf), axes, values)
            )
        if fits:
            least, axes, values = min(fits, key=lambda fit: fit[0])
            rivals = (other for miss, _, other in fits if miss / 2 <= least)
            if all(np.array_equal(values, other, equal_nan=True) for other in rivals):
                return axes
        elif refusal and len(guesses) == 1:
            # No array could have been batched, so the error has another cause.
            raise refusal
        raise ValueError(
            "explain cannot tell which params have the batch axis; pass the in_axes that "
            "solve_batch was given"
        ) from (None if fits else refusal)
