"""Runs a plan's stages in turn, each only on the problems that the last left unfinished."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from .._compiler.tracing.cache import Options
from .._core.arrays import is_readable
from .._core.lanes import Shared
from .._core.solution import Solution, Status
from .._plan.plan import Route, Stage
from . import narrowing, queue, slices, xla_cpu
from .call import Call, blank_solutions
from .lanes import EachLane
from .lockstep import Lockstep, Relay
from .loop import Beginning, Pausing, Steps
from .slices import Program
from .straight_solves import StraightSteps

# If one problem's variables, constraints and data total at most this many numbers, XLA takes longer
# to optimise a method's steps than that ever saves.
_SMALL = 2000

#: It runs a stage on the wanted lanes, from the last stage's solutions if there are any.
Apply = Callable[[Stage, Any, Solution | None], Solution]


def in_turn(apply: Apply, call: Call, wanted: Any) -> Solution:
    """A stage that is known not to be needed is not compiled."""
    leading, *later = call.plan.stages
    solution = apply(leading, wanted, None)
    for stage in later:
        wanted = _unfinished(solution, wanted, call.max_steps)
        if not isinstance(wanted, np.ndarray | np.bool_) or wanted.any():
            solution = apply(stage, wanted, solution)
    return solution


def _unfinished(solution: Solution, wanted: Any, max_steps: Any) -> Any:
    values = solution.status, solution.steps, wanted, max_steps
    status, steps, wanted, max_steps = (
        map(np.asarray, values) if all(map(is_readable, values)) else values
    )
    hopeful = (status == int(Status.MAX_STEPS)) | (status == int(Status.STALLED))
    hopeful |= (status == int(Status.NONFINITE)) & (steps > 0)
    return wanted & hopeful & (steps < max_steps)


def worker(
    stage: Stage, slots: int, pausing: Pausing, threaded: bool = False, library: bool = True
) -> Any:
    """The `queue.Worker` that takes this stage's route."""
    if stage.route is Route.STRAIGHT:
        return StraightSteps(Steps(stage, Pausing.CHECKS_ALONE), slots, False, library, threaded)
    if stage.route in (Route.ONE_BY_ONE, Route.SIDE_BY_SIDE):
        return EachLane(Steps(stage, pausing), slots, stage.route is Route.SIDE_BY_SIDE, library)
    return (Relay if stage.route is Route.RELAY else Lockstep)(stage.method, slots, threaded)


def program(stage: Stage, shared: Shared, own: list[Array], wanted: Any) -> Program:
    """For a stage that runs now."""
    accelerator = shared.fill(own).plan.placement.accelerator
    lane: list[Any] = [jax.ShapeDtypeStruct(array.shape[1:], array.dtype) for array in own]
    options = _options(stage, shared, lane, bool(wanted.ndim))
    # The steps between two checks of a small lane take no time that anyone would notice. But on an
    # accelerator, all the finished lanes would take those steps too.
    cheap = wanted.ndim and xla_cpu.is_at_most(shared.fill(lane).model, _SMALL)
    pausing = Pausing.AT_CHECKS if cheap and not accelerator else Pausing.AT_STEPS
    library = xla_cpu.allows_library(options)
    return Program(worker(stage, stage.visit, pausing, library=library), options)


def _options(stage: Stage, shared: Shared, lane: list[Any], is_batch: bool) -> Options:
    """What to ask of XLA. `lane` has the shapes of one lane's own arrays."""
    call: Call = shared.fill(lane)
    model, native, taped = call.model, call.plan.backend is not None, stage.route is Route.NATIVE
    if call.plan.placement.accelerator or stage.route is Route.LOCKSTEP:
        return ()
    if not is_batch:
        optimised = native or not xla_cpu.is_at_most(model, _SMALL)
        return xla_cpu.quick_compilation(model, optimised, taped)
    if native:
        return xla_cpu.around_native_tiles(model, taped)
    options = xla_cpu.without_library((shared, lane))
    if stage.route is Route.STRAIGHT:  # XLA compiles only the checks, which seldom run.
        return options + xla_cpu.quick_compilation(model, True)
    return options


def now(shared: Shared, own: list[Array], wanted: Any) -> Solution:
    """Solves one call, or one chunk of a batch, before it returns."""
    call = shared.fill(own)

    def apply(stage: Stage, wanted: Any, previous: Solution | None) -> Solution:
        chosen = program(stage, shared, own, wanted)
        if call.plan.placement.accelerator and wanted.ndim:
            return narrowing.run(chosen, call.plan.placement, shared, own, wanted, previous)
        opener, steps = None, chosen.worker
        # One lane of a method that XLA compiles is begun apart, so that two compilations overlap.
        if isinstance(steps, EachLane) and not wanted.ndim:
            opener = EachLane(Beginning(steps.task), 1, steps.accelerator)
            chosen = chosen._replace(worker=replace(steps, task=replace(steps.task, begins=False)))
        return slices.run(chosen, call.plan.placement, shared, own, wanted, previous, opener)

    return in_turn(apply, call, wanted)


def staged(shared: Shared, own: list[Array], wanted: Array) -> Solution:
    """Solves one device's lanes, as part of the user's own program."""
    call = shared.fill(own)

    def apply(stage: Stage, wanted: Array, previous: Solution | None) -> Solution:
        results = blank_solutions(call.model, wanted.shape) if previous is None else previous
        runner = worker(stage, stage.staged_visit(wanted.size), Pausing.AT_CHECKS, threaded=True)
        return queue.finish(runner, shared, own, wanted, results)

    return in_turn(apply, call, wanted)
