"""Takes a checked batch through its plan, its run and its derivative rule."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
from jax import Array

from .._core.lanes import split
from .._core.solution import Solution
from .._kinks.course import Request
from .._methods.method import Method
from .._plan import placement, planner, widths
from .._plan.planner import Use
from .._recover import implicit
from .._run import log, solving
from .._run.call import Call
from . import batch_inputs, rounds
from .rounds import Rounds


def solve(
    given: batch_inputs.Batch,
    method: Method,
    tol: Array,
    max_steps: Array,
    devices: Sequence[Any] | None,
    progress: bool | None,
    verbose: bool,
) -> Solution:
    model, lifting = rounds.examine(given.model, method)
    asked = Request(model, given.start, tol, max_steps)
    # All lanes share the settings.
    varies: Any = replace(given.batched[0], program=model.program), given.batched[1], False, False
    shared, own = split((tuple(asked), method), (varies, False))
    where = placement.choose(devices, own, shared)
    batch = widths.Batch(-(-given.size // where.count), widths.bytes_of_one(own))
    use = Use(where, batch, varies[0].numbers(), repeated=True)

    def run(call: Call, flags: Any, *_: Any) -> Solution:
        return solving.many(*split(call, flags), progress, skips=lifting is not None)

    if lifting is None:
        call = Call(model, given.start, method, tol, max_steps, planner.plan(model, method, use))
        flags, many = Call(*varies, False, False), tuple(jax.tree.leaves(varies[0]))  # type: ignore[call-arg]
        solutions = implicit.differentiable(lambda call: run(call, flags), call, many)
        plans = [str(call.plan)]
    else:
        kinked = Rounds(lifting, use, (given.size,), Request(*varies))
        job = kinked.job(asked, method)
        solutions = kinked.solution(job, functools.partial(kinked.search, run=run))
        pairs = zip(job.plans, (model, lifting.model(model, lifting.blank_modes())), strict=True)
        plans = [log.plan(plan, solved, model) for plan, solved in pairs if plan]
    if verbose:
        log.batch("\n".join([log.summary(model, lifting), *plans]), solutions)
    return solutions
