"""A solve that shows each of its iterates to a Python function as it goes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._compiler.native import machine
from .._compiler.tracing.cache import compiled
from .._core import settings
from .._core.arrays import PyTree
from .._core.problem import Problem
from .._core.solution import Outcome, Solution, Status
from .._methods.method import Line, Method
from .._plan.plan import Stage
from .._problem.lagrangian import plain_gradient
from .._problem.model import Model
from .._run import watching
from .._run.call import as_solution
from . import inputs, single


@machine.with_fallback
def solve_watched(
    problem: Problem,
    x0: PyTree,
    callback: Callable[[Solution], None],
    *,
    method: Method,
    tol: float | None,
    max_steps: int,
    verbose: bool,
) -> Solution:
    """As `solve`, outside `jit`. After each step, `callback` gets the iterate as a `Solution`."""
    (model, start), last_step = inputs.prepare(problem, x0, None, None), 0

    def watcher(stage: Stage, sight: watching.Sight) -> None:
        nonlocal last_step
        with settings.own():
            step = int(jax.device_get(sight.line.step))
        if step > last_step:
            last_step = step
            callback(compiled(_as_solution)(model, sight.line))

    settled = inputs.settled(model, method, tol, max_steps)
    return single.solve(model, start, *settled, verbose, watcher)


def _as_solution(model: Model, line: Line) -> Solution:
    """A bound's multiplier is estimated as the part of a gradient step that the bound stops."""
    slope = plain_gradient(model, line.x, line.y)[0]
    stopped = model.project(line.x - slope) - (line.x - slope)
    status = jnp.int32(Status.MAX_STEPS)
    end = Outcome(line.x, line.y, stopped, line.objective, line.residuals, status, line.step)
    return as_solution(model, end)
