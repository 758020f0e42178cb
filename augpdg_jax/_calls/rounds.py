"""Runs a solve with kinks in rounds, each of which solves one form of the user's program."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.tracing.cache import Cache, Compiled, compiled
from .._core import settings
from .._core.arrays import PyTree, is_readable
from .._core.lanes import Shared, select_lanes, split
from .._core.solution import Residuals, Solution, Status
from .._kinks import course, forms, lifting
from .._kinks.forms import Form
from .._kinks.lifting import Lifting, Modes
from .._kinks.sight import start_scales
from .._kinks.state import Course, Request, Round, blank_course
from .._methods.method import LaneMethod, Method
from .._plan import planner
from .._plan.placement import Placement
from .._plan.plan import Plan
from .._plan.planner import Use
from .._problem.model import Model
from .._problem.scales import FirstScales
from .._problem.start import Start
from .._recover import implicit
from .._run import chunks, solving, xla_cpu
from .._run.call import Call
from .._run.watching import View

_NUMBERS_AT_ONCE = 2**15  # The lanes that are reviewed together have about so many rows in all.
# In a batch's flags, this says that each lane has modes of its own.
_EACH_LANE = Modes(True, True, True)  # type: ignore[arg-type]
_prepared: Cache[None] = Cache(48)  # Its keys are the compilations that have been begun.

#: A runner solves one round's call, and skips a lane whose limit is negative.
#: For a batch, it is also told which parts have the lanes' axis.
Runner = Callable[[Call, Call | None, View], Solution]


def examine(model: Model, method: Method) -> tuple[Model, Lifting | None]:
    """As `lifting.examine`. The methods that step one lane take the functions as they are."""
    return (model, None) if isinstance(method, LaneMethod) else lifting.examine(model)


class Job(NamedTuple):
    """The arrays of a solve with kinks. A plan is missing until a round needs it."""

    asked: Request
    method: Method
    plans: list[Plan | None]  # There is one for each possible `Form`.


@dataclass(frozen=True)
class Rounds:
    """All that is known of a solve with kinks before it runs."""

    lifting: Lifting
    use: Use
    warm: bool  # Whether the user has given multipliers.
    lanes: tuple[int, ...] = ()
    varies: Request | None = None  # For a batch, this says which parts have the lanes' axis.

    def job(self, asked: Request, method: Method) -> Job:
        """Under a transformation all plans are made now, while the data can still be read."""
        possible = forms.possible(self.lifting)
        job = Job(asked, method, [None] * len(possible))
        if solving.is_for_later(job):
            for form in possible:
                self._plan(job, form)
        return job

    def call(self, job: Job, now: Course, form: Form) -> Call:
        written, given, tol, _ = job.asked
        model = forms.model(self.lifting, form, written, now.modes, now.widths)
        start = forms.start(self.lifting, form, given, now.start)
        rough = now.rough if form == Form.WRITTEN else None
        return Call(model, start, job.method, tol, now.limits[form], self._plan(job, form), rough)

    def _plan(self, job: Job, form: Form) -> Plan:
        if (plan := job.plans[form]) is None:
            # A norm's floor is data, which the plan must not count on being absent.
            modes, flags = self.lifting.blank_modes(self.lanes), self._flags(form)
            model = forms.model(self.lifting, form, job.asked.model, modes, modes.side)
            use = self.use._replace(varies=flags.model.numbers() if flags else ())
            plan = job.plans[form] = planner.plan(model, job.method, use)
        return plan

    @settings.own()
    def search(self, job: Job, run: Runner) -> Course:
        """Runs rounds until every lane is done."""
        later, now = solving.is_for_later(job), blank_course(self.lifting, self.lanes)
        asked, model, possible = job.asked, job.asked.model, forms.possible(self.lifting)
        found = [now.lifted if form == Form.LIFTED else now.answer for form in possible]
        each_lane = functools.partial(self._each_lane, model, later)
        # A first call mostly waits for XLA, which can compile while Python plans. A batch that is
        # placed on devices would be compiled again for them.
        overlaps = not later and (self.varies is None or self.use.placement == Placement(False))

        def solved(now: Course, form: Form) -> Solution:
            view = View(model, now.answer.steps, form)
            return run(self.call(job, now, form), self._flags(form), view)

        # A function that may be smooth is solved first, so that it need not pay for a review.
        if self.lifting.is_doubtful and not self.warm:
            now = _as_written(now, asked.max_steps)
            if overlaps:
                self._prepare(model, course.needs_review, asked, found[0])
            found[0] = solved(now, Form.WRITTEN)
            doubted = each_lane(course.needs_review, asked, found[0])
            if later:
                now = _done_unless(doubted, now, found[0])
            elif not _any(doubted, lambda a: a):
                return now._replace(answer=found[0])
        if overlaps:
            sizes: Any = np.zeros((*self.lanes, model.program.variables.size), model.dtype)
            self._prepare(model, course.review, asked, FirstScales(sizes, now.level), now, *found)
            self._prepare(model, start_scales, model, asked.start)
            if not self.lifting.is_doubtful:
                self._plan(job, Form.LIFTED)
        # Under `jit` the scales are found inside the loop, so that they too are skipped with it.
        scales: Callable[[], Any] = functools.partial(each_lane, start_scales, model, asked.start)
        scales = scales if later else functools.cache(scales)

        def one_round(carry: tuple[Course, list[Solution]]) -> tuple[Course, list[Solution]]:
            now = each_lane(course.review, asked, scales(), carry[0], *carry[1])
            due = [later or _any(limit, lambda a: a >= 0) for limit in now.limits]
            return now, [solved(now, form) if due[form] else carry[1][form] for form in possible]

        def goes_on(carry: tuple[Course, list[Solution]]) -> Any:
            rounds, done = carry[0].round, int(Round.DONE)
            return jnp.any(rounds != done) if later else _any(rounds, lambda a: a != done)

        carry = now, found
        if later:
            return jax.lax.while_loop(goes_on, one_round, carry)[0]
        while goes_on(carry):
            carry = one_round(carry)
        return carry[0]

    @settings.own()
    def solution(self, job: Job, search: Callable[[Job], Course]) -> Solution:
        """The answer of `search`. Each lane has the derivative of the program that it solved."""
        if not solving.is_for_later(job):
            return search(job).answer
        end = implicit.constant(search, job)
        answer, results = end.answer, []
        lifted = forms.with_own_part(end.lifted, answer)
        for form, solved in ((Form.WRITTEN, answer), (Form.LIFTED, lifted)):
            mine = end.by_lifting == (form == Form.LIFTED)
            if is_readable(mine) and not mine.any():
                results.append(solved)
                continue
            # A failed solve has derivative zero, so that status leaves out the other lanes.
            solved = replace(solved, status=jnp.where(mine, solved.status, int(Status.STALLED)))
            flags = self._flags(form)
            many = flags and tuple(jax.tree.leaves(flags.model))
            results.append(implicit.attached(solved, self.call(job, end, form), many))

        return select_lanes(
            end.by_lifting, forms.own_part(results[Form.LIFTED]), results[Form.WRITTEN]
        )

    def _flags(self, form: Form) -> Any:
        """For a batch, a `Call` that says which parts have the lanes' axis."""
        if self.varies is None:
            return None
        model = forms.model(self.lifting, form, self.varies.model, _EACH_LANE, True, False)
        start = self.varies.start if form == Form.WRITTEN else True
        rough = True if form == Form.WRITTEN else None
        return Call(model, start, False, False, True, False, rough)  # type: ignore[arg-type]

    def _compiled(self, function: Callable[..., Any], model: Model, later: bool) -> Compiled:
        plain = later or self.use.placement.accelerator
        if self.varies is None:
            options = () if plain else xla_cpu.quick_compilation(model, False)
            return compiled(function, self.lifting, options=options)
        options = () if plain else xla_cpu.around_native_tiles(model, False)
        return compiled(_mapped, function, self.lifting, options=options)

    def _each_lane(
        self, model: Model, later: bool, function: Callable[..., Any], *arguments: PyTree
    ) -> Any:
        """`function(lifting, *arguments)`, compiled. `model` is the user's."""
        job = self._compiled(function, model, later)
        if self.varies is None:
            return job(*arguments)
        width = self._width(model)
        return chunks.run(job, *self._split(arguments), self.use.placement, width, width, False)

    def _prepare(self, model: Model, function: Callable[..., Any], *arguments: PyTree) -> None:
        """Starts to compile what `_each_lane` will call, unless an earlier call has done so."""

        def begin() -> None:
            operands = arguments
            if self.varies is not None:
                (shared, own), width = self._split(arguments), self._width(model)
                chunk = [jax.ShapeDtypeStruct((width, *a.shape[1:]), a.dtype) for a in own]
                operands = shared, chunk, np.zeros(width, bool)
            self._compiled(function, model, False).prepare(*operands)

        _prepared.get((self.lifting, function, tuple(jax.tree.leaves(self.varies))), begin)

    def _split(self, arguments: tuple[PyTree, ...]) -> tuple[Shared, list[Array]]:
        """The user's request and its parts vary as they were given. The rest is each lane's own."""
        assert self.varies is not None
        given = {Request: self.varies, Model: self.varies.model, Start: self.varies.start}
        flags = tuple(given.get(type(argument), True) for argument in arguments)
        return split((np.zeros(self.lanes, bool), arguments), (True, flags))

    def _width(self, model: Model) -> int:
        return max(1, _NUMBERS_AT_ONCE // (self.lifting.rows.size + model.size))


def _as_written(blank: Course, max_steps: Array) -> Course:
    """The course whose first round solves the problem as it was written."""
    count, unknown = blank.round, blank.level + np.nan
    return blank._replace(
        round=count + int(Round.WRITTEN),
        limits=(count + max_steps, *(limit - 1 for limit in blank.limits[1:])),
        answer=replace(blank.answer, residuals=Residuals(unknown, unknown, unknown)),
        level=blank.level + np.inf,
        turned_at=blank.level + np.inf,
    )


def _done_unless(doubted: Array, now: Course, written: Solution) -> Course:
    """Ends the lanes whose solution of the problem as written needs no review."""
    skip = (now.round * 0 - 1,) * len(now.limits)
    done = now._replace(round=now.round * 0 + int(Round.DONE), limits=skip, answer=written)
    return select_lanes(doubted, now, done)


def _mapped(
    function: Callable[..., Any], lifting: Lifting, shared: Shared, own: list[Array], _: Array
) -> PyTree:
    def on_lane(lane: list[Array]) -> PyTree:
        _, arguments = shared.fill(lane)  # The first leaf only ensures that there are lanes.
        return function(lifting, *arguments)

    return jax.vmap(on_lane)(own)


def _any(array: Array, test: Callable[[Any], Any]) -> bool:
    """On the host where that is possible, since JAX would compile even this."""
    return bool(test(np.asarray(array) if is_readable(array) else array).any())
