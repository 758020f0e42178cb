"""The public calls `solve` and `solve_batch`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from .._compiler.native import machine
from .._core.arrays import PyTree
from .._core.problem import Problem
from .._core.solution import Multipliers, Solution
from .._methods.auto import Auto
from .._methods.method import Method
from .._run.progress import check_progress
from . import batch_inputs, batched, inputs, single

_AUTO = Auto()


@machine.with_fallback
def solve(
    problem: Problem,
    x0: PyTree,
    params: PyTree = None,
    *,
    multipliers: Multipliers | None = None,
    method: Method = _AUTO,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    verbose: bool = False,
) -> Solution:
    """Solves a problem, or says by its status why not.

    It is a pure function, and works under `jit`, `vmap`, `scan` and `grad`. Derivatives with
    respect to `params` and closed-over values come from the KKT conditions.

    Args:
        problem: The `Problem`.
        x0: The start, any pytree of arrays. Work happens in its floating dtype.
        params: Any pytree of arrays, passed to the problem's functions.
        multipliers: Starting `Multipliers`, for a warm start.
        method: `Auto()`, `InteriorPoint()`, `Adaptive()`, `Newton()` or `AugPDG(alpha, rho)`.
        tol: The bound on the `Residuals`: by default 1e-8 in float64 and 1e-4 in float32.
        max_steps: By default 3,400 for `Auto`, 2,000 for `InteriorPoint`, 50,000 for `Adaptive`,
            3,000 for `Newton` and 100,000 for `AugPDG`.
        verbose: Whether to print the plan with its reasons, and then a line for each step.

    Example:
        >>> problem = ap.Problem(lambda x, b: (x - 2) ** 2, inequality=lambda x, b: x - b)
        >>> solution = ap.solve(problem, 0.0, 1.0)
        >>> print(f"{solution.x:.3f} {solution.multipliers.inequality:.3f} {solution.success}")
        1.000 2.000 True
    """
    _check_verbose(verbose)
    model, start = inputs.prepare(problem, x0, params, multipliers)
    found = single.solve(model, start, *inputs.settled(model, method, tol, max_steps), verbose)
    return inputs.like_start(found, x0)


@machine.with_fallback
def solve_batch(
    problem: Problem,
    x0: PyTree,
    params: PyTree = None,
    *,
    in_axes: Any = (0, None),
    multipliers: Multipliers | None = None,
    method: Method = _AUTO,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    verbose: bool = False,
) -> Solution:
    """Returns what `vmap` of `solve` returns, faster and in bounded memory.

    Args:
        in_axes: The batch axes of `(x0, params)`, in the form that `vmap` takes.
        multipliers: Starting `Multipliers`, with the batch axis first.
        devices: Where to run. By default where the inputs are sharded, or on all local devices.
        progress: Whether to show a bar. By default a long batch shows one if output is interactive.
        verbose: Whether to print the plan with its reasons, and the counts by status.

    The other arguments are those of `solve`.

    Example:
        >>> problem = ap.Problem(lambda x, b: (x - 2) ** 2, inequality=lambda x, b: x - b)
        >>> solutions = ap.solve_batch(problem, 0.0, [0.5, 1.0, 3.0], in_axes=(None, 0))
        >>> [round(x, 3) for x in solutions.x.tolist()]
        [0.5, 1.0, 2.0]
    """
    check_progress(progress)
    _check_verbose(verbose)
    given = batch_inputs.prepare(problem, x0, params, multipliers, in_axes)
    settled = inputs.settled(given.model, method, tol, max_steps)
    return inputs.like_start(batched.solve(given, *settled, devices, progress, verbose), x0)


def _check_verbose(verbose: Any) -> None:
    if not isinstance(verbose, bool | np.bool_):
        raise TypeError(f"verbose must be True or False, and static under jit, got {verbose!r}")
