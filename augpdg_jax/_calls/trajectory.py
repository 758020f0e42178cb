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
from .._methods.method import LaneMethod, Method, settings_in
from .._plan import placement, widths
from .._problem.model import Model
from .._run import chunks, scan, tiles, xla_cpu
from .._run.progress import check_progress
from . import batch_inputs, inputs

Record = Callable[[PyTree, Multipliers], PyTree]

_WIDEST_TILE = 64  # lanes; wider spreads XLA's cost per operation, narrower stays in cache
_TILE_NUMBERS = 2**14  # variables and constraints in a tile, likewise
_CHUNK_BYTES = 2**24  # of arguments and results in one call
_CHUNK_WORK = 2**24  # numbers stepped in one call, which is some tens of milliseconds
_LONGEST_CHUNK = 2048  # lanes in one call; more leaves threads and the progress bar waiting
_OVERHEAD = 50  # steps that a lane costs before it has taken any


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
    return inputs.like_start(per_shard(compiled(scan.one, schedule), call), x0)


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
        fits = widths.on_accelerator(
            lane_bytes + call.method.workspace(model) * model.dtype.itemsize
        )
        chunk = width = min(fits, widths.covering(-(-given.size // where.count)))
    else:
        room = _CHUNK_BYTES / (lane_bytes + widths.bytes_of_one(own))
        width = widths.power_of_two(min(_TILE_NUMBERS / model.size, room), _WIDEST_TILE)
        chunk = max(
            width,
            widths.power_of_two(
                min(room, _CHUNK_WORK / model.size / (steps + _OVERHEAD)), _LONGEST_CHUNK
            ),
        )
    options = xla_cpu.wide_vectors(model) if xla_cpu.is_top_level(call) else ()
    if options and call.method.leafwise:
        schedule = replace(schedule, repeat=xla_cpu.repeat)
    job = compiled(tiles.run, schedule, where, width, options=options)

    def run(shared: Shared, own: list[jax.Array]) -> Trajectory:
        return chunks.run(job, shared, own, where, chunk, width, progress)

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
    code = None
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
    return scan.Schedule(steps // every, every, code), scan.Call(model, start, method, recorded)


def _lane_bytes(model: Model, schedule: scan.Schedule) -> int:
    entry = model.size * model.dtype.itemsize
    if schedule.record:
        entry = sum(v.aval.size * v.aval.dtype.itemsize for v in schedule.record.body.jaxpr.outvars)
    return (schedule.entries + 1) * (entry + 4)


def _require_memory(size: float) -> None:
    advice = "Keep fewer entries with every=, or only what you need with record=."
    memory.require(size, "The trajectory", advice)
