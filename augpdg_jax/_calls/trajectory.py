"""`trajectory` and `trajectory_batch`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax

from .._compiler.tracing.cache import compiled
from .._compiler.tracing.capture import capture
from .._compiler.tracing.varying import per_shard
from .._core import memory
from .._core.arrays import PyTree, whole_number
from .._core.lanes import Shared, split
from .._core.leaves import numeric
from .._core.problem import Problem
from .._core.solution import Multipliers, Trajectory
from .._methods.augpdg import AugPDG
from .._methods.method import LaneMethod, Method, settings_in
from .._plan import fixed_steps, placement, widths
from .._problem.model import Model
from .._run import chunks, scan, solving, tiles
from .._run.progress import check_progress
from . import batch_inputs, inputs

Record = Callable[[PyTree, Multipliers], PyTree]

# These limit a tile of the array code, in lanes and in all its lanes' variables and constraints.
# A wider tile spreads XLA's cost for each operation, and a narrower one stays in the cache.
_WIDEST_TILE, _TILE_NUMBERS = 64, 2**14
# A CPU takes a batch in chunks. Too long a chunk leaves threads and the progress bar waiting.
_LONGEST_CHUNK = 4096  # This counts lanes.
_CHUNK_BYTES = 2**24  # This counts arguments and results.
_CHUNK_WORK = 2**24  # This counts numbers times steps, and takes some tens of milliseconds.
_STRAIGHT_SPEED = 8  # Straight-line code does up to so many times more work in that time.
_OVERHEAD = 50  # Setting up a lane costs about as much as this many steps.


def trajectory(
    problem: Problem,
    x0: PyTree,
    params: PyTree = None,
    *,
    steps: int,
    method: Method,
    multipliers: Multipliers | None = None,
    every: int = 1,
    record: Record | None = None,
) -> Trajectory:
    """Takes `steps` steps, with no stopping test, and returns the iterates.

    It is a pure function, and differentiates through its steps, `alpha` and `rho` included.

    Args:
        steps: How many steps to take.
        method: `AugPDG(alpha, rho)` or `Adaptive()`.
        every: Keeps every so many steps: `steps // every + 1` entries, the first being the start.
        record: Keeps `record(x, multipliers)` as `.values`, in place of the iterates.

    The other arguments are those of `solve`.

    Example:
        >>> problem = ap.Problem(lambda x: x**2, inequality=lambda x: 1 - x)
        >>> path = ap.trajectory(
        ...     problem, 0.0, steps=400, every=200, method=ap.AugPDG(0.1, 1.0),
        ...     record=lambda x, multipliers: multipliers.inequality,
        ... )
        >>> [round(value, 2) for value in path.values.tolist()]
        [0.0, 2.0, 2.0]
    """
    model, start = inputs.prepare(problem, x0, params, multipliers)
    schedule, call = _prepare(model, start, method, steps, every, record, x0)
    _require_memory(_lane_bytes(model, schedule))
    if not placement.of_one(call).accelerator:
        schedule = _for_a_cpu(schedule, call, ())
    return inputs.like_start(per_shard(compiled(tiles.one, schedule), call), x0)


def trajectory_batch(
    problem: Problem,
    x0: PyTree,
    params: PyTree = None,
    *,
    in_axes: Any = (0, None),
    steps: int,
    method: Method,
    multipliers: Multipliers | None = None,
    every: int = 1,
    record: Record | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Trajectory:
    """Returns what `vmap` of `trajectory` returns, faster and in bounded memory.

    `in_axes`, `multipliers`, `devices` and `progress` are as in `solve_batch`.

    Example:
        >>> problem = ap.Problem(lambda x: x**2, inequality=lambda x: 1 - x)
        >>> starts = jnp.linspace(-5, 5, 7)
        >>> ap.trajectory_batch(problem, starts, steps=50, method=ap.AugPDG(0.1, 1.0)).x.shape
        (7, 51)
    """
    check_progress(progress)
    given = batch_inputs.prepare(problem, x0, params, multipliers, in_axes)
    model = given.model
    schedule, call = _prepare(model, given.start, method, steps, every, record, x0)
    shared, own = split(call, scan.Call(*given.batched, False, False))  # type: ignore[arg-type]
    where = placement.choose(devices, own, shared)
    lane_bytes = _lane_bytes(model, schedule)
    _require_memory(given.size * lane_bytes / (where.count if where.accelerator else 1))

    if where.accelerator:
        workspace = call.method.workspace(model) * model.dtype.itemsize
        fits = widths.on_accelerator(lane_bytes + workspace)
        chunk = grain = min(fits, widths.covering(-(-given.size // where.count)))
        schedule = replace(schedule, width=chunk)
    else:
        schedule = _for_a_cpu(schedule, call, given.batched[0].numbers())
        schedule = replace(schedule, threaded=solving.is_for_later(call))
        room = _CHUNK_BYTES / (lane_bytes + widths.bytes_of_one(own))
        grain = widths.power_of_two(room, schedule.width)
        work = _CHUNK_WORK * (_STRAIGHT_SPEED if schedule.recurrence else 1)
        affordable = min(room, work / model.size / (steps + _OVERHEAD))
        chunk = max(grain, widths.power_of_two(affordable, _LONGEST_CHUNK))
        schedule = replace(schedule, width=grain)
    job = compiled(tiles.many, schedule, where)

    def run(shared: Shared, own: list[jax.Array]) -> Trajectory:
        return chunks.run(job, shared, own, where, chunk, grain, progress)

    return inputs.like_start(per_shard(run, shared, own), x0)


def _prepare(
    model: Model,
    start: inputs.Start,
    method: Method,
    steps: int,
    every: int,
    record: Record | None,
    x0: PyTree,
) -> tuple[scan.Schedule, scan.Call]:
    steps, every = whole_number(steps, "steps", 0), whole_number(every, "every", 1)
    method = settings_in(model.dtype, method)
    if not (isinstance(method, LaneMethod) and method.in_trajectory):
        raise ValueError(f"method must be AugPDG(alpha, rho) or Adaptive() here, got {method!r}")
    code, width = None, widths.power_of_two(_TILE_NUMBERS / model.size, _WIDEST_TILE)
    recorded: list[jax.Array] = []
    if record is not None:
        if not callable(record):
            raise TypeError(f"record must be a function of (x, multipliers), got {record!r}")
        x, rows = (
            layout.tree([jax.ShapeDtypeStruct(shape, model.dtype) for shape in layout.shapes])
            for layout in (model.program.variables, model.program.rows)
        )
        shapes = x, Multipliers(*rows)
        code, recorded = capture(lambda x, m: record(numeric(x0)[1](x), m), *shapes)
    schedule = scan.Schedule(steps // every, every, code, width)
    return schedule, scan.Call(model, start, method, recorded)


def _for_a_cpu(schedule: scan.Schedule, call: scan.Call, varies: Sequence[Any]) -> scan.Schedule:
    """With the paper's step as straight-line code, if that suits the problem."""
    if not isinstance(call.method, AugPDG):
        return schedule
    found = fixed_steps.for_trajectory(call.model, varies, schedule.record, call.recorded)
    return replace(schedule, recurrence=found)


def _lane_bytes(model: Model, schedule: scan.Schedule) -> int:
    entry = model.size * model.dtype.itemsize
    if schedule.record:
        entry = sum(v.aval.size * v.aval.dtype.itemsize for v in schedule.record.body.jaxpr.outvars)
    return (schedule.entries + 1) * (entry + 4)


def _require_memory(size: float) -> None:
    advice = "Keep fewer entries with every=, or only what you need with record=."
    memory.require(size, "The trajectory", advice)
