"""Takes a fixed number of steps and records them, for one start or for tiles of starts."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._methods.method import Method
from .._model.arrays import PyTree
from .._model.inputs import Start
from .._model.model import Model
from .._model.program import Code
from .._model.solution import Multipliers, Trajectory
from .._model.survey import survey
from . import lanes_last, xla_cpu
from .batch import Shared
from .pieces import in_chunks
from .placement import Placement


class Call(NamedTuple):
    """The arguments of one trajectory."""

    model: Model
    start: Start
    method: Method
    recorded: list[Array]  # what the recording function closes over


@dataclass(frozen=True)
class Schedule:
    entries: int  # after the start
    every: int
    record: Code | None
    tuned: bool = False  # whether `xla_cpu.repeat` may be used


def _model(call: Call) -> Model:
    return replace(call.model, leafwise=call.method.leafwise)


def _begin(call: Call) -> Any:
    return call.method.init(_model(call), *call.start.packed(_model(call)))


def _advance(call: Call, state: Any) -> Any:
    model, method = _model(call), call.method
    if not method.leafwise:

        def review() -> Any:
            point = jax.lax.stop_gradient((model, state.x, state.multipliers))
            return method.review(model, state, survey(*point, model.eps**0.5))

        state = jax.lax.cond(method.signals(model, state).review, review, lambda: state)
    return method.step(model, state)


def _observe(record: Code | None, call: Call, state: Any) -> PyTree:
    model, program = _model(call), call.model.program
    x, lam = call.start.packed(model) if state is None else (state.x, state.multipliers)
    x, lam = model.unpack(x, program.variables), model.unpack(lam, program.rows)
    if record is None:
        return program.variables.tree(x), Multipliers(*program.rows.tree(lam))
    return record.output.tree(record(call.recorded, *x, *lam))


def _run(schedule: Schedule, lift: Callable[..., Callable[..., PyTree]]) -> PyTree:
    """The stacked observations. `lift(f)` supplies `f`'s call, for one lane or for a tile."""
    advance, observe = lift(_advance), lift(functools.partial(_observe, schedule.record))

    def entry(state: Any, _: None) -> tuple[Any, PyTree]:
        if schedule.tuned:
            state = xla_cpu.repeat(advance, schedule.every, state)
        else:
            state = jax.lax.fori_loop(0, schedule.every, lambda _, state: advance(state), state)
        return state, observe(state)

    later = jax.lax.scan(entry, lift(_begin)(), length=schedule.entries)[1]
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), observe(None), later)


def _trajectory(schedule: Schedule, observed: PyTree, lead: tuple[int, ...]) -> Trajectory:
    step = schedule.every * jnp.arange(schedule.entries + 1, dtype=jnp.int32)
    step = jnp.broadcast_to(step, (*lead, len(step)))
    return Trajectory(step, values=observed) if schedule.record else Trajectory(step, *observed)


@functools.partial(jax.jit, static_argnums=0)
def one(schedule: Schedule, call: Call) -> Trajectory:
    return _trajectory(schedule, _run(schedule, lambda f: functools.partial(f, call)), ())


def tiles(
    schedule: Schedule,
    placement: Placement,
    width: int,
    shared: Shared,
    lanes: list[Array],
    wanted: Array,
) -> Trajectory:
    """Runs `width` lanes at a time. With the batch axis last, each operation is a vector loop."""

    def on_device(shared: Shared, local: tuple[list[Array], Array]) -> Trajectory:
        size = len(local[1])
        across = min(width, size)

        def tile(lanes: list[Array]) -> PyTree:
            lanes = [jnp.moveaxis(a, 0, -1) for a in lanes]

            def lift(f: Callable[..., PyTree]) -> Callable[..., PyTree]:
                def on_lane(lane: list[Array], *state: Any) -> PyTree:
                    return f(shared.fill(lane), *state)

                return functools.partial(lanes_last.apply, on_lane, across, lanes)

            return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), _run(schedule, lift))

        def if_wanted(arguments: tuple[list[Array], Array]) -> PyTree:
            lanes, wanted = arguments
            run = jax.jit(tile)
            skip = functools.partial(jax.tree.map, jnp.zeros_like, jax.eval_shape(run, lanes))
            return jax.lax.cond(wanted[0], lambda: run(lanes), skip)

        return _trajectory(schedule, in_chunks(if_wanted, local, across), (size,))

    return placement.per_device(on_device)(shared, (lanes, wanted))
