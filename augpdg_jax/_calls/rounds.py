"""Runs a solve with kinks in rounds, each of which solves the user's program or the smooth one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.tracing.cache import compiled
from .._core import settings
from .._core.arrays import PyTree, is_readable
from .._core.lanes import Shared, split
from .._core.solution import Multipliers, Residuals, Solution, Status
from .._kinks import course, lifting
from .._kinks.course import Course, Request, Round
from .._kinks.lifting import Lifting, Modes
from .._methods.method import LaneMethod, Method
from .._plan import planner
from .._plan.plan import Plan
from .._plan.planner import Use
from .._problem.model import Model
from .._problem.program import Program
from .._problem.start import Start
from .._recover import implicit
from .._run import chunks, solving, xla_cpu
from .._run.call import Call
from .._run.watching import View

_NUMBERS_AT_ONCE = 2**15  # The lanes that are reviewed together have about so many rows in all.

#: It solves one round's call, and skips a lane whose limit is negative.
#: For a batch, it is also told which parts have the lanes' axis.
Runner = Callable[[Call, Call | None, View], Solution]


def examine(model: Model, method: Method) -> tuple[Model, Lifting | None]:
    """As `lifting.examine`. The methods that step one lane take the functions as they are."""
    return (model, None) if isinstance(method, LaneMethod) else lifting.examine(model)


class Job(NamedTuple):
    """The arrays of a solve with kinks. A plan is missing until a round needs it."""

    asked: Request
    method: Method
    plans: list[Plan | None]  # These are for the user's program, and for the smooth one.


@dataclass(frozen=True)
class Rounds:
    """All that is known of a solve with kinks before it runs."""

    lifting: Lifting
    use: Use
    lanes: tuple[int, ...] = ()
    varies: Request | None = None  # For a batch, this says which parts have the lanes' axis.

    def job(self, asked: Request, method: Method) -> Job:
        """Under a transformation both plans are made now, while the data can still be read."""
        job = Job(asked, method, [None, None])
        if solving.is_for_later(job):
            for which in (0, 1):
                self.call(job, self._blank(), which)
        return job

    def call(self, job: Job, now: Course, which: int) -> Call:
        """That of the user's program if `which` is 0, and of the smooth one if it is 1."""
        model, start, tol, _ = job.asked
        if which:
            model, start = self.lifting.model(model, now.modes), now.start
        if job.plans[which] is None:
            flags = self._flags(which)
            # A norm's floor is data, which the plan must not count on being absent.
            planned = self.lifting.model(job.asked.model, self._blank().modes) if which else model
            use = self.use._replace(varies=flags.model.numbers() if flags else ())
            job.plans[which] = planner.plan(planned, job.method, use)
        return Call(model, start, job.method, tol, now.limits[which], job.plans[which])  # type: ignore[arg-type]

    @settings.own()
    def search(self, job: Job, run: Runner) -> Course:
        """Runs rounds until every lane is done."""
        later = solving.is_for_later(job)

        def one_round(carry: tuple[Course, list[Solution]]) -> tuple[Course, list[Solution]]:
            now, found = self._review(job, *carry), list(carry[1])
            for which, limit in enumerate(now.limits):
                if later or _any(limit, lambda a: a >= 0):
                    view = View(job.asked.model, now.answer.steps)
                    found[which] = run(self.call(job, now, which), self._flags(which), view)
            return now, found

        now = self._blank()
        carry = now, [now.answer, now.lifted]
        if later:
            return jax.lax.while_loop(
                lambda c: jnp.any(c[0].round != Round.DONE), one_round, carry
            )[0]
        while _any(carry[0].round, lambda a: a != int(Round.DONE)):
            carry = one_round(carry)
        return carry[0]

    @settings.own()
    def solution(self, job: Job, search: Callable[[Job], Course]) -> Solution:
        """The answer of `search`. Each lane has the derivative of the program that it solved."""
        if not solving.is_for_later(job):
            return search(job).answer
        end = implicit.constant(search, job)
        answer, results = end.answer, []
        for which, solved in enumerate((answer, course.with_own_part(end.lifted, answer))):
            mine = end.by_lifting == bool(which)
            if is_readable(mine) and not mine.any():
                results.append(solved)
                continue
            # A failed solve has derivative zero, so that status leaves out the other lanes.
            solved = replace(solved, status=jnp.where(mine, solved.status, int(Status.STALLED)))
            flags = self._flags(which)
            many = flags and tuple(jax.tree.leaves(flags.model))
            results.append(implicit.attached(solved, self.call(job, end, which), many))

        def chosen(written: Array, lifted: Array) -> Array:
            mask = jnp.expand_dims(end.by_lifting, range(len(self.lanes), written.ndim))
            return jnp.where(mask, lifted, written)

        return jax.tree.map(chosen, results[0], course.own_part(results[1]))

    def _flags(self, which: int) -> Any:
        """For a batch, a `Call` that says which parts have the lanes' axis."""
        if self.varies is None:
            return None
        model, start, *_ = self.varies
        if which:
            model, start = self.lifting.model(model, Modes(True, True, True), False), True  # type: ignore[arg-type,assignment]
        return Call(model, start, False, False, True, False)  # type: ignore[arg-type]

    def _review(self, job: Job, now: Course, found: list[Solution]) -> Course:
        arguments, later = (job.asked, now, *found), solving.is_for_later((job, now))
        where = self.use.placement
        if self.varies is None:
            plain = later or where.accelerator
            options = () if plain else xla_cpu.quick_compilation(job.asked.model, False)
            return compiled(course.review, self.lifting, options=options)(*arguments)  # type: ignore[no-any-return]
        width = max(1, _NUMBERS_AT_ONCE // (len(self.lifting.owner) + job.asked.model.size))
        shared, own = split(arguments, (self.varies, True, True, True))
        review = compiled(_review_lanes, self.lifting)
        return chunks.run(review, shared, own, where, width, width, False)  # type: ignore[no-any-return]

    def _blank(self) -> Course:
        lifting, dtype = self.lifting, self.lifting.written.dtype

        def zeros(shape: tuple[int, ...] = (), kind: Any = dtype) -> Any:
            return np.zeros((*self.lanes, *shape), kind)

        def solution(x: PyTree, inequality: PyTree) -> Solution:
            multipliers = Multipliers(inequality, equality, x, x)
            return Solution(x, number, multipliers, count, count, Residuals(*[number] * 3))

        program: Program = lifting.written
        layouts = program.variables, program.layout("inequality"), program.layout("equality")
        x, inequality, equality = (a.tree(list(map(zeros, a.shapes))) for a in layouts)
        number, count, no, modes = (
            zeros(),
            zeros((), np.int32),
            zeros((), bool),
            lifting.blank_modes(self.lanes),
        )
        t = zeros((lifting.entries.size - lifting.cones,)), modes.floor
        answer, lifted = solution(x, inequality), solution((x, *t), (inequality, modes.penalty))
        rows = jax.tree.leaves((lifted.multipliers.inequality, equality))
        start = Start(jax.tree.leaves(lifted.x), rows, no)
        return Course(count, (count, count), modes, start, count, no, answer, lifted, no, number)


def _review_lanes(lifting: Lifting, shared: Shared, own: list[Array], _: Array) -> Course:
    return jax.vmap(lambda lane: course.review(lifting, *shared.fill(lane)))(own)


def _any(array: Array, test: Callable[[Any], Any]) -> bool:
    """On the host where that is possible, since JAX would compile even this."""
    return bool(test(np.asarray(array) if is_readable(array) else array).any())
