"""Runs a plan's stages in turn, each only on the problems that the last left unfinished."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._compiler.tracing.cache import Options
from .._core.arrays import is_readable
from .._core.lanes import Shared
from .._core.solution import Solution, Status
from .._plan.plan import Route, Stage
from . import queue, slices, xla_cpu
from .call import Call, blank_solutions
from .lanes import EachLane
from .lockstep import Lockstep, Relay
from .loop import Steps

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


def worker(stage: Stage, slots: int, threaded: bool = False, library: bool = True) -> Any:
    """The `queue.Worker` that takes this stage's route."""
    if stage.route in (Route.ONE_BY_ONE, Route.SIDE_BY_SIDE):
        return EachLane(Steps(stage), slots, stage.route is Route.SIDE_BY_SIDE, library)
    return (Relay if stage.route is Route.RELAY else Lockstep)(stage.method, slots, threaded)


def options(stage: Stage, shared: Shared, own: list[Array], wanted: Any) -> Options:
    """What to ask of XLA, for a stage that runs now."""
    call = shared.fill(own)
    if call.plan.placement.accelerator or stage.route is Route.LOCKSTEP:
        return ()
    if not wanted.ndim:
        quick = xla_cpu.around_native_code if call.plan.native else xla_cpu.quick_compilation
        return quick(call.model)
    lane = [jax.ShapeDtypeStruct(array.shape[1:], array.dtype) for array in own]
    return () if call.plan.native else xla_cpu.without_library((shared, lane))


def now(shared: Shared, own: list[Array], wanted: Any) -> Solution:
    """Solves one call, or one chunk of a batch, before it returns."""
    call = shared.fill(own)

    def apply(stage: Stage, wanted: Any, previous: Solution | None) -> Solution:
        asked = options(stage, shared, own, wanted)
        runner = worker(stage, stage.visit, library=not asked)
        return slices.run(runner, call.plan.placement, asked, shared, own, wanted, previous)

    return in_turn(apply, call, wanted)


def staged(shared: Shared, own: list[Array], wanted: Array) -> Solution:
    """Solves one device's lanes, as part of the user's own program."""
    call = shared.fill(own)

    def apply(stage: Stage, wanted: Array, previous: Solution | None) -> Solution:
        results = blank_solutions(call.model, wanted.shape) if previous is None else previous
        runner = worker(stage, stage.staged_visit(wanted.size), threaded=True)
        return queue.finish(runner, shared, own, wanted, results)

    return in_turn(apply, call, wanted)
