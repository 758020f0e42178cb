"""Decides how a solve runs: alone or as a batch, now or as part of the user's compiled program."""

import functools
from contextlib import AbstractContextManager
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.native import threads
from .._compiler.native.function import LANES
from .._compiler.tracing.cache import compiled
from .._core import settings
from .._core.arrays import PyTree, is_traced
from .._core.lanes import Shared, split
from .._core.solution import Solution
from .._methods.method import Method, TileMethod, without_fallback
from .._plan.placement import Placement, is_staging
from .._problem.model import Model
from . import chunks, deferred, lanes, lockstep, log, queue, stages, xla_cpu
from .call import Call

_NUMBERS_A_CHUNK = 2**16  # variables and constraints in one call on a CPU, to stay in the cache
_BYTES_A_CHUNK = 2**22  # of the lanes' own arguments, likewise
# For tiles, in numbers of workspace. More hides Python's time and XLA's; less balances the cores.
_WORK_A_CHUNK, _FEWEST_TILES, _WORK_A_VISIT = 2**23, 8, 2**18
_TILES_A_CORE = 4  # in one call under `jit`: more balance the cores, fewer waste less on padding
_TILE_BYTES, _DENSE_TILE_BYTES = 2**28, 2**22  # the most for a sparse tile, and for a dense one


def is_for_later(arguments: PyTree) -> bool:
    """Whether a call becomes part of the user's program, and does not run now."""
    return is_traced(arguments) or is_staging()


def _now() -> AbstractContextManager[None]:
    """Steps out of any `vmap` that maps none of the arguments, as in `jacfwd`."""
    return jax.core.eval_context()


def one(call: Call) -> Solution:
    if is_for_later(call):
        found = _deferred(*split(call, False), jnp.ones(1, bool))
        return jax.tree.map(lambda a: a[0], found)
    methods = call.method.stages(call.model)
    top_level, native = xla_cpu.is_top_level(call), call.model.structure or call.model.dense

    def apply(stage: stages.Stage, wanted: Array, previous: Solution | None) -> Solution:
        if isinstance(stage.method, TileMethod):
            options = xla_cpu.around_native_code(call.model) if top_level and native else ()
            return compiled(_tile_of_one, stage.method, options=options)(call)
        options = xla_cpu.quick_compilation(call.model) if top_level else ()
        return lanes.on_one(stage, _plain(call), wanted, previous, options)

    with _now():
        return stages.run(apply, methods, np.True_, call.max_steps, _is_linear(call.model))


def _tile_of_one(method: TileMethod, call: Call) -> Solution:
    return jax.tree.map(
        lambda a: a[0], queue.solve(method, 1, False, *split(call, False), jnp.ones(1, bool))
    )


@settings.own()
def one_logged(call: Call) -> Solution:
    """As `one`, and prints the log. Under `vmap`, the lanes take turns."""
    if is_for_later(call):
        return jax.custom_batching.sequential_vmap(functools.partial(_logged, True))(call)
    with _now():
        solution = _logged(False, call)
    jax.effects_barrier()
    return solution


def _logged(staged: bool, call: Call) -> Solution:
    def apply(stage: stages.Stage, wanted: Array, previous: Solution | None) -> Solution:
        if isinstance(stage.method, TileMethod):
            return compiled(_logged_tile, stage.method)(call)
        return lanes.on_one(replace(stage, verbose=True), _plain(call), wanted, previous)

    log.header(call.model, call.method)
    methods = _methods(call, staged)
    solution = stages.run(apply, methods, np.True_, call.max_steps, _is_linear(call.model))
    log.footer(solution)
    return solution


def _logged_tile(method: TileMethod, call: Call) -> Solution:
    outcome = lockstep.run_logged(method, lockstep.tile(*split(call, False), jnp.ones(1, bool)))
    return jax.tree.map(lambda a: a[0], lockstep.solutions(call.model, outcome))


def _methods(call: Call, staged: bool) -> list[tuple[Method, int | None]]:
    """In a compiled program, a fallback would be compiled whether or not it is needed."""
    methods = call.method.stages(call.model)
    return without_fallback(methods) if staged else methods


def _shapes_of(model: Model) -> Model:
    return Model(model.program, {}, {}, [])


def _is_linear(model: Model) -> bool:
    return any(known.linear for known in (model.structure, model.dense) if known)


def _plain(call: Call) -> Call:
    return call._replace(model=call.model.without_structure())


def many(shared: Shared, own: list[Array], where: Placement, progress: bool | None) -> Solution:
    if is_for_later((shared, own)):

        def job(shared: Shared, own: list[Array], wanted: Array) -> Solution:
            return where.per_device(lambda s, local: _deferred(s, *local))(shared, (own, wanted))

        return chunks.whole(job, shared, own, where)

    call = shared.fill(own)
    method = call.method.stages(call.model)[0][0]
    grain = width(method, call.model, where.accelerator)
    lane_bytes = lanes.bytes_of_one(own) + 1
    chunk = lanes.power_of_two(_BYTES_A_CHUNK / lane_bytes, 2048)
    if where.accelerator:
        chunk = grain = min(grain, lanes.covering(-(-len(own[0]) // where.count)))
    elif isinstance(method, TileMethod):
        worthwhile = max(_FEWEST_TILES * grain, _WORK_A_CHUNK / method.workspace(call.model))
        chunk = max(grain, lanes.power_of_two(worthwhile, chunk))
        grain = min(chunk, visit_width(method, call.model, False))
    else:
        chunk = lanes.power_of_two(_NUMBERS_A_CHUNK / call.model.size, chunk)
    job = functools.partial(_stages, where, chunk, False)
    with _now():
        return chunks.run(job, shared, own, where, chunk, grain, progress)


def width(method: Method, model: Model, accelerator: bool) -> int:
    """How many lanes take a method's steps together."""
    size = method.workspace(model) * model.dtype.itemsize
    if accelerator:
        return lanes.device_width(size)
    if not isinstance(method, TileMethod):
        return 1
    if model.structure:
        return LANES if LANES * size <= _TILE_BYTES else 1
    return lanes.power_of_two(_DENSE_TILE_BYTES / size, LANES)


def visit_width(method: Method, model: Model, accelerator: bool) -> int:
    """How many lanes leave the queue at once. Small tiles go several at a time."""
    found = width(method, model, accelerator)
    if found == LANES and model.structure:
        return max(found, lanes.power_of_two(_WORK_A_VISIT / method.workspace(model), 2048))
    return found


def staged_width(method: Method, model: Model, accelerator: bool, count: int) -> int:
    """For this many lanes inside a compiled program, where only a native call can use the cores."""
    found = width(method, model, accelerator)
    if count > 1 and model.structure and isinstance(method, TileMethod):
        return (
            found * min(_TILES_A_CORE * threads.available(), -(-count // found)) if found > 1 else 1
        )
    return min(found, count)


def _stages(
    where: Placement, most: int, staged: bool, shared: Shared, own: list[Array], wanted: Array
) -> Solution:
    call = shared.fill(own)
    methods = _methods(call, staged)

    def apply(stage: stages.Stage, wanted: Array, previous: Solution | None) -> Solution:
        plan = stage.method or call.method, call.model, where.accelerator
        across = staged_width(*plan, len(wanted)) if staged else min(visit_width(*plan), most)
        if isinstance(stage.method, TileMethod):
            return compiled(_tiles, stage.method, across, staged, where)(shared, own, wanted)
        plain, mine = shared.part(_plain, own)
        if mine or len(wanted) > 1:
            return lanes.map_lanes(stage, where, across, plain, mine, wanted, previous)
        previous = jax.tree.map(lambda a: a[0], previous)
        return jax.tree.map(
            lambda a: a[None], lanes.on_one(stage, plain.fill([]), wanted[0], previous)
        )

    return stages.run(apply, methods, wanted, call.max_steps, _is_linear(call.model))


def _tiles(
    method: TileMethod,
    across: int,
    threaded: bool,
    where: Placement,
    shared: Shared,
    own: list[Array],
    wanted: Array,
) -> Solution:
    run = where.per_device(
        lambda shared, local: queue.solve(method, across, threaded, shared, *local)
    )
    return run(shared, (own, wanted))


def _deferred(shared: Shared, own: list[Array], wanted: Array) -> Solution:
    model = _shapes_of(shared.fill(own).model)
    like = jax.eval_shape(lambda: lockstep.blank_solutions(model, 1))
    return deferred.call(_lowered, (), shared, own, wanted, like)


def _lowered(target: deferred.Target, shared: Shared, own: list[Array], wanted: Array) -> PyTree:
    if not target.native:
        shared, own = shared.part(_plain, own)
    if not len(wanted):
        return lockstep.blank_solutions(shared.fill(own).model, 0)
    return _stages(Placement(target.accelerator), len(wanted), True, shared, own, wanted)
