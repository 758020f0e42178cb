"""Takes one checked problem through its plan, its run and its derivative rule."""

import functools

import jax
from jax import Array

from .._core.solution import Solution
from .._kinks.course import Course, Request
from .._methods.method import Method
from .._plan import placement, planner
from .._plan.plan import Stage
from .._plan.planner import Use
from .._problem.model import Model
from .._problem.start import Start
from .._recover import implicit
from .._run import log, solving, watching
from .._run.call import Call, blank_solutions
from .._run.watching import Sight, View, Watcher
from . import rounds
from .rounds import Job, Rounds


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

    def watched(staged: bool, call: Call, view: View | None = None) -> Solution:
        def watch(stage: Stage, sight: Sight) -> None:
            if verbose:
                log.step(call, stage, sight)
            if watcher:
                watcher(stage, sight)

        if verbose:
            log.heading(log.plan(call.plan, call.model, view.model if view else None))
        return watching.run(call, watch, staged, view)

    def watched_round(staged: bool, call: Call, _: None, view: View) -> Solution:
        if not staged:
            return watched(staged, call, view)
        run, blank = functools.partial(watched, staged, call, view), blank_solutions(call.model, ())
        return jax.lax.cond(call.max_steps >= 0, run, lambda: blank)

    def logged(staged: bool, work: Call | Job) -> Solution | Course:
        if verbose:
            log.heading(log.summary(model, lifting))
        if isinstance(work, Call):
            found = solution = watched(staged, work)
        else:
            found = kinked.search(work, functools.partial(watched_round, staged))  # type: ignore[assignment]
            solution = found.answer  # type: ignore[attr-defined]
        if verbose:
            log.footer(solution)
        return found

    shown = functools.partial(solving.in_order, logged) if verbose or watcher else None
    if lifting is None:
        call = Call(*given, planner.plan(model, method, use))
        return implicit.differentiable(shown or solving.one, call, None)
    kinked = Rounds(lifting, use)
    quiet = functools.partial(kinked.search, run=lambda call, *_: solving.one(call, skips=True))
    return kinked.solution(
        kinked.job(Request(model, start, tol, max_steps), method), shown or quiet
    )
