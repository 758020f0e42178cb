"""Takes a fixed number of steps and records them.

Both loops have static lengths, so reverse mode passes through them, and a GPU need not ask the host
whether to go on.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.tracing.code import Code
from .._core.arrays import PyTree
from .._core.solution import Multipliers, Trajectory
from .._methods.method import LaneMethod
from .._problem.local_scaling import local_scaling
from .._problem.model import Model
from .._problem.start import Start
from .._problem.variable_scales import first_scales


class Call(NamedTuple):
    """The arguments of one trajectory."""

    model: Model
    start: Start
    method: LaneMethod
    recorded: list[Array]  # what the recording function closes over


def repeat(step: Callable[[PyTree], PyTree], count: int, state: PyTree) -> PyTree:
    return jax.lax.fori_loop(0, count, lambda _, state: step(state), state)


@dataclass(frozen=True)
class Schedule:
    entries: int  # after the start
    every: int
    record: Code | None
    repeat: Callable[..., PyTree] = repeat  # or a form of it that suits the backend


def _model(call: Call) -> Model:
    return replace(call.model, leafwise=call.method.leafwise)


def _begin(call: Call) -> Any:
    return call.method.init(_model(call), *call.start.packed(_model(call)))


def _advance(call: Call, state: Any) -> Any:
    model, method = _model(call), call.method
    if not method.leafwise:

        def rescale() -> Any:
            tol = model.eps**0.5  # there is no stopping test to take one from
            x0 = model.project(call.start.packed(model)[0])
            fixed, x0, x, y = jax.lax.stop_gradient((model, x0, state.x, state.multipliers))
            local = local_scaling(fixed, x, y, tol, first_scales(fixed, x0))
            return method.rescale(model, state, local)

        state = jax.lax.cond(method.signals(model, state).rescale, rescale, lambda: state)
    return method.step(model, state)


def _observe(record: Code | None, call: Call, state: Any) -> PyTree:
    model, program = _model(call), call.model.program
    x, lam = call.start.packed(model) if state is None else (state.x, state.multipliers)
    x, lam = model.unpack(x, program.variables), model.unpack(lam, program.rows)
    if record is None:
        return program.variables.tree(x), Multipliers(*program.rows.tree(lam))
    return record.output.tree(record(call.recorded, *x, *lam))


def observations(schedule: Schedule, lift: Callable[..., Callable[..., PyTree]]) -> PyTree:
    """The stacked observations. `lift(f)` supplies `f`'s call, for one lane or for a tile."""
    advance, observe = lift(_advance), lift(functools.partial(_observe, schedule.record))

    def entry(state: Any, _: None) -> tuple[Any, PyTree]:
        state = schedule.repeat(advance, schedule.every, state)
        return state, observe(state)

    later = jax.lax.scan(entry, lift(_begin)(), length=schedule.entries)[1]
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), observe(None), later)


def as_trajectory(schedule: Schedule, observed: PyTree, lead: tuple[int, ...]) -> Trajectory:
    step = schedule.every * jnp.arange(schedule.entries + 1, dtype=jnp.int32)
    step = jnp.broadcast_to(step, (*lead, len(step)))
    return Trajectory(step, values=observed) if schedule.record else Trajectory(step, *observed)


def one(schedule: Schedule, call: Call) -> Trajectory:
    return as_trajectory(schedule, observations(schedule, lambda f: functools.partial(f, call)), ())
