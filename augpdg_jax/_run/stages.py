"""Runs a method's stages in turn, each only on the problems that the last left unfinished."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import is_readable, select
from .._core.solution import Solution, Status
from .._methods.auto import Auto
from .._methods.method import Method, TileMethod
from .._termination.check import Goal
from .._termination.convergence import worst
from . import loop
from .call import Call, as_solution, flatten


@dataclass(frozen=True)
class Stage:
    """The function that runs one stage. Equal stages share their compiled code."""

    method: Method | None  # or the call's own, whose settings may be traced
    cap: int | None
    beats: tuple[Status, ...] = ()  # if any, the only statuses that replace the previous result
    verbose: bool = False

    def __call__(self, call: Call, previous: Solution | None) -> Solution:
        model = call.model
        x0, y0 = call.start.packed(model)
        x, y = (x0, y0) if previous is None else flatten(model, previous)
        steps = jnp.int32(0) if previous is None else previous.steps
        start = loop.unstarted(model, x, y, call.refusal(y0), steps)
        goal = Goal(call.tol, isinstance(call.method, Auto), _saddle_level(previous, call.tol))
        method = self.method or call.method
        feasible = None if previous is None else previous.residuals.feasibility <= call.tol
        with jax.default_matmul_precision("highest"):
            end = loop.run(
                model, method, x0, start, goal, call.max_steps, self.cap, self.verbose, feasible
            )
        found = as_solution(model, end)
        if not self.beats:
            return found
        return select(jnp.isin(found.status, np.array(self.beats, np.int32)), found, previous)


def _saddle_level(previous: Solution | None, tol: Array) -> Array:
    """The objective that a solution must get below, if the last stage refused a KKT point."""
    if previous is None:
        return jnp.full_like(tol, jnp.inf)
    refused = (previous.status == Status.STALLED) & (worst(previous.residuals) <= tol)
    return jnp.where(refused, previous.objective, jnp.inf)


def _unfinished(solution: Solution, wanted: Any, max_steps: Any) -> Any:
    values = solution.status, solution.steps, wanted, max_steps
    status, steps, wanted, max_steps = (
        map(np.asarray, values) if all(map(is_readable, values)) else values
    )
    hopeful = (status == int(Status.MAX_STEPS)) | (status == int(Status.STALLED))
    hopeful |= (status == int(Status.NONFINITE)) & (steps > 0)
    return wanted & hopeful & (steps < max_steps)


def run(
    apply: Callable[[Stage, Array, Solution | None], Solution],
    methods: list[tuple[Method, int | None]],
    wanted: Any,
    max_steps: Array,
    linear: bool,
) -> Solution:
    """`apply(stage, wanted, previous)` runs a stage. One that is not needed is not compiled.

    `linear` says whether the constraints are known to be.
    """
    leading, *later = (Stage(None if jax.tree.leaves(m) else m, cap) for m, cap in methods)
    solution = apply(leading, wanted, None)
    for stage in later:
        if isinstance(leading.method, TileMethod):
            # That is a complete method, so only a proof overrules its failure.
            stage = replace(stage, beats=(Status.SOLVED, *[Status.INFEASIBLE] * linear))
        wanted = _unfinished(solution, wanted, max_steps)
        if not isinstance(wanted, np.ndarray | np.bool_) or wanted.any():
            solution = apply(stage, wanted, solution)
    return solution
