"""Runs one solve for those who follow it as it goes: the log, and a callback."""

import functools
from typing import NamedTuple

import jax

from .._core.solution import Solution
from .._kinks.state import Course
from .._plan.plan import Stage
from .._run import log, solving, watching
from .._run.call import Call, blank_solutions
from .._run.watching import Sight, View, Watcher
from .rounds import Job, Rounds


class Audience(NamedTuple):
    """A method's `staged` says whether the solve is being traced into the user's program."""

    heading: str  # The log begins with this. If it is empty, there is no log.
    watcher: Watcher | None

    def solve(self, call: Call) -> Solution:
        def run(staged: bool, call: Call) -> Solution:
            self._open()
            return self._close(self._watch(staged, call))

        return solving.in_order(run, call)

    def search(self, kinked: Rounds, job: Job) -> Course:
        """As `solve`, for a problem with kinks."""

        def run(staged: bool, job: Job) -> Course:
            self._open()
            found = kinked.search(job, functools.partial(self._round, staged))
            self._close(found.answer)
            return found

        return solving.in_order(run, job)

    def _open(self) -> None:
        if self.heading:
            log.heading(self.heading)

    def _close(self, solution: Solution) -> Solution:
        if self.heading:
            log.footer(solution)
        return solution

    def _round(self, staged: bool, call: Call, _: Call | None, view: View) -> Solution:
        run = functools.partial(self._watch, staged, call, view)
        if not staged:
            return run()
        return jax.lax.cond(call.max_steps >= 0, run, lambda: blank_solutions(call.model, ()))

    def _watch(self, staged: bool, call: Call, view: View | None = None) -> Solution:
        def show(stage: Stage, sight: Sight) -> None:
            if self.heading:
                log.step(call, stage, sight)
            if self.watcher:
                self.watcher(stage, sight)

        if self.heading:
            log.heading(log.plan(call.plan, view))
        return watching.run(call, show, staged, view)
