"""Takes a checked batch through its plan, its run and its derivative rule."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
from jax import Array

from .._core.lanes import split
from .._core.solution import Solution
from .._kinks.state import Request
from .._methods.method import Method
from .._plan import hosting, placement, planner, widths
from .._plan.hosting import Venue
from .._plan.planner import Use
from .._recover import implicit
from .._run import log, on_host, solving
from .._run.call import Call
from .._run.watching import View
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
    venue = Venue(Use(where, batch, varies[0].numbers(), repeated=True))
    if devices is None:
        venue = hosting.choose(model, method, venue.use, given.start.x, (shared, own), given.size)
    elif where.accelerator:
        venue = venue._replace(reason="the accelerator, as asked")
    plans: list[str] = []  # For the log, these describe the plans that have been run.

    def run(call: Call, flags: Any, view: View | None = None) -> Solution:
        if verbose:
            plans.append(log.plan(call.plan, view))
        return solving.many(*split(call, flags), progress, skips=lifting is not None)

    if lifting is None:
        plan = planner.plan(model, method, venue.use)
        call = Call(model, given.start, method, tol, max_steps, plan)
        flags, many = Call(*varies, False, False), tuple(jax.tree.leaves(varies[0]))  # type: ignore[call-arg]
        solve_all = on_host.moved(venue.move, functools.partial(run, flags=flags))
        solutions = implicit.differentiable(solve_all, call, many)
    else:
        kinked = Rounds(lifting, venue.use, bool(given.start.warm), (given.size,), Request(*varies))
        search = on_host.moved(venue.move, functools.partial(kinked.search, run=run))
        solutions = kinked.solution(kinked.job(asked, method), search)
    if verbose:
        lines = log.summary(model, lifting, venue.reason), *dict.fromkeys(plans)
        log.batch("\n".join(lines), solutions)
    return solutions
