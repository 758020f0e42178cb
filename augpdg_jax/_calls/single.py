"""Takes one checked problem through its plan, its run and its derivative rule."""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from .._core.solution import Solution
from .._kinks.state import Request
from .._methods.method import Method
from .._plan import hosting, placement, planner
from .._plan.planner import Use
from .._problem.model import Model
from .._problem.start import Start
from .._recover import implicit
from .._run import log, on_host, solving
from .._run.call import Call
from .._run.watching import Watcher
from . import rounds
from .audience import Audience
from .rounds import Rounds


def solve(
    model: Model,
    start: Start,
    method: Method,
    tol: Array,
    max_steps: Array,
    verbose: bool,
    watcher: Watcher | None = None,
) -> Solution:
    model, lifting = rounds.examine(model, method)
    given = model, start, method, tol, max_steps
    use = Use(placement.of_one(given), repeated=solving.is_for_later(given))
    use, venue, move = hosting.choose(model, method, use, start.x, given)
    audience = None
    if verbose or watcher:
        heading = log.summary(model, lifting, venue) if verbose else ""
        audience = Audience(heading, watcher and on_host.at_home(move, watcher))

    if lifting is None:
        call = Call(*given, planner.plan(model, method, use))
        run = audience.solve if audience else solving.one
        return implicit.differentiable(on_host.moved(move, run), call, None)
    kinked = Rounds(lifting, use, bool(start.warm))
    search: Callable[..., Any] = functools.partial(kinked.search, run=_quiet_round)
    if audience:
        search = functools.partial(audience.search, kinked)
    job = kinked.job(Request(model, start, tol, max_steps), method)
    return kinked.solution(job, on_host.moved(move, search))


def _quiet_round(call: Call, *_: object) -> Solution:
    return solving.one(call, skips=True)
