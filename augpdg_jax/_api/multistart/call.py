"""`multistart`, and the checks of its own arguments."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._calls import inputs
from ..._calls.solve import solve_batch
from ..._compiler.tracing.cache import compiled
from ..._core import settings
from ..._core.arrays import PyTree, cast, is_readable, whole_number
from ..._core.leaves import numeric
from ..._core.problem import Problem
from ..._core.solution import Multipliers
from ..._methods.auto import Auto
from ..._methods.method import Method
from ..._problem.model import Model
from .minima import Merged, merge
from .result import MultistartResult
from .starts import draw

_AUTO = Auto()


def multistart(
    problem: Problem,
    x0: PyTree,
    params: PyTree = None,
    *,
    key: Array | None = None,
    count: int = 256,
    starts: PyTree = None,
    multipliers: Multipliers | None = None,
    method: Method = _AUTO,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    verbose: bool = False,
) -> MultistartResult:
    """Solves a problem from many starts, and returns the best and all distinct minima found.

    The first start is `x0`. The others are a scrambled Sobol sample of the box that the bounds
    form. A variable that lacks a bound is spread around its value in `x0`. The call works under
    `jit`, `vmap` and `grad`.

    Args:
        key: A PRNG key, such as `jax.random.key(0)`.
        count: How many starts to draw.
        starts: Your own starts, shaped like `x0` with a batch axis first. They replace `key` and
            `count`, and `x0` then gives only the structure and the dtype.

    The other arguments are those of `solve_batch`.

    Example:
        >>> wells = ap.Problem(lambda x: (x**2 - 1) ** 2 + x / 4, lower=-2, upper=2)
        >>> found = ap.multistart(wells, 1.0, key=jax.random.key(0))
        >>> print(f"{found.best.x:.2f}, the best of {len(found.counts)}")
        -1.03, the best of 2
    """
    model, start = inputs.prepare(problem, x0, params, None)
    with settings.own():
        if starts is None:
            leaves = draw(model, start.x, _checked(key), whole_number(count, "count", 1))
        else:
            leaves = _given(model, starts)
    starts = numeric(x0)[1](model.program.variables.tree(leaves))
    solutions = solve_batch(
        problem,
        starts,
        params,
        multipliers=multipliers,
        method=method,
        tol=tol,
        max_steps=max_steps,
        devices=devices,
        progress=progress,
        verbose=verbose,
    )
    merged = _trimmed(compiled(merge)(model, leaves, numeric(solutions)[0]))
    best, minima = (inputs.like_start(solution, x0) for solution in merged[:2])
    return MultistartResult(best, minima, merged.counts, merged.reached, starts, solutions)


def _checked(key: Any) -> Array:
    if key is None:
        raise TypeError("multistart needs a key, such as jax.random.key(0), or else starts")
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (typed or dtype == np.uint32) or key.ndim != (0 if typed else 1):
        raise TypeError(f"key must be one PRNG key, such as jax.random.key(0), got {key!r}")
    return key


def _given(model: Model, starts: PyTree) -> list[Array]:
    variables, numbers = model.program.variables, numeric(starts)[0]
    try:
        count = len(variables.structure.flatten_up_to(numbers)[0])
    except (TypeError, ValueError):
        count = 0
    if not count:
        shapes = variables.tree([f"(count, {str(shape)[1:]}" for shape in variables.shapes])
        raise ValueError(
            f"starts must be like x0 with a batch axis first, of shape {shapes} with a count of "
            f"at least 1, got {jax.tree.map(np.shape, numbers)}"
        )
    return [cast(leaf, model.dtype) for leaf in variables.conform(numbers, "starts", (count,))]


@settings.own()
def _trimmed(merged: Merged) -> Merged:
    """Drops the spare entries of `minima` and `counts`, unless their number is traced."""
    if not is_readable(merged.counts):
        return merged
    size = np.count_nonzero(np.asarray(merged.counts))

    def cut(array: Array) -> Array:
        """Slices on the host, since JAX would compile a slice for each new number of minima."""
        return jax.device_put(np.asarray(array)[:size]) if is_readable(array) else array[:size]

    return merged._replace(minima=jax.tree.map(cut, merged.minima), counts=cut(merged.counts))
