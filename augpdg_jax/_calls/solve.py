"""`solve` and `solve_batch`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._compiler.native import machine
from .._core import settings
from .._core.arrays import PyTree, cast, is_traced, positive_scalar, scalar, whole_number
from .._core.lanes import split
from .._core.problem import Problem
from .._core.solution import Multipliers, Solution
from .._methods.auto import Auto
from .._methods.method import Method, settings_in
from .._plan import placement
from .._plan.analysis import Use, analysed
from .._problem.model import Model
from .._recover import implicit
from .._run import log, solving
from .._run.call import Call
from .._run.progress import check_progress
from . import batch_inputs, inputs

_AUTO = Auto()
_SHARED: Any = False, False, False  # the method, `tol` and `max_steps` are those of every lane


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
        verbose: Whether to print what was found and chosen, and then a line a step.

    Example:
        >>> problem = ap.Problem(lambda x, b: (x - 2) ** 2, inequality=lambda x, b: x - b)
        >>> solution = ap.solve(problem, 0.0, 1.0)
        >>> print(f"{solution.x:.3f} {solution.multipliers.inequality:.3f} {solution.success}")
        1.000 2.000 True
    """
    _check_verbose(verbose)
    call = _call(*inputs.prepare(problem, x0, params, multipliers), method, tol, max_steps)
    if call.method.sparse and not placement.on_accelerator(call):
        shared = [False] * len(call.model.numbers())
        use = Use(solving.is_for_later(call), isinstance(method, Auto))
        call = call._replace(model=analysed(call.model, shared, use))
    call.method.stages(call.model)  # which refuses what cannot fit
    run = solving.one_logged if verbose else solving.one
    return inputs.like_start(implicit.differentiable(run, call, None), x0)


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
        in_axes: `vmap`'s, for `(x0, params)`.
        multipliers: With the batch axis first.
        devices: Where to run. By default where the inputs are sharded, or on all local devices.
        progress: Whether to show a bar. By default long batches do, if output is interactive.
        verbose: Whether to print what was found and chosen, and the counts by status.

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
    call = _call(given.model, given.start, method, tol, max_steps)
    varies, start_varies = given.batched
    where = placement.choose(devices, *split(call, Call(varies, start_varies, *_SHARED))[::-1])
    if call.method.sparse and not where.accelerator:
        call = call._replace(
            model=analysed(call.model, varies.numbers(), Use(True, isinstance(method, Auto)))
        )
        varies = jax.tree.map(lambda _: False, call.model).with_numbers(varies.numbers())
    call.method.stages(call.model)  # which refuses what cannot fit

    def run(call: Call) -> Solution:
        return solving.many(*split(call, Call(varies, start_varies, *_SHARED)), where, progress)

    many = implicit.Lanes(tuple(jax.tree.leaves(varies)), where)
    solutions = implicit.differentiable(run, call, many)
    if verbose:
        log.batch(call.model, call.method, solutions)
    return inputs.like_start(solutions, x0)


def _check_verbose(verbose: Any) -> None:
    if not isinstance(verbose, bool | np.bool_):
        raise TypeError(f"verbose must be True or False, and static under jit, got {verbose!r}")


@settings.own()
def _call(
    model: Model,
    start: inputs.Start,
    method: Method,
    tol: ArrayLike | None,
    max_steps: ArrayLike | None,
) -> Call:
    method = settings_in(model.dtype, method)
    tol = (1e-8 if model.dtype == np.float64 else 1e-4) if tol is None else tol
    limit: Any = method.default_steps if max_steps is None else max_steps
    if is_traced(limit):
        limit = scalar(limit, "max_steps").astype(jnp.int32)
    else:
        limit = np.int32(min(whole_number(limit, "max_steps", 0), np.iinfo(np.int32).max))
    return Call(model, start, method, cast(positive_scalar(tol, "tol"), model.dtype), limit)
