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

from .._compiler.tape.recurrence import Recurrence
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
    recorded: list[Array]  # The recording function closes over these.


@dataclass(frozen=True)
class Schedule:
    """What is observed of a trajectory, and how its steps are carried out."""

    entries: int  # So many observations follow that of the start.
    every: int
    record: Code | None
    width: int  # The array code steps so many lanes together.
    recurrence: Recurrence | None = None  # If there is one, a CPU runs it as machine code.
    threaded: bool = True  # Whether that machine code may start threads of its own.


def _model(call: Call) -> Model:
    return replace(call.model, leafwise=call.method.leafwise)


def _begin(call: Call) -> Any:
    return call.method.init(_model(call), *call.start.packed(_model(call)))


def _advance(call: Call, state: Any) -> Any:
    model, method = _model(call), call.method
    if not method.leafwise:

        def rescale() -> Any:
            tol = model.eps**0.5  # A trajectory has no tolerance of its own.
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
    return (x, lam) if record is None else record(call.recorded, *x, *lam)


def observations(schedule: Schedule, lift: Callable[..., Callable[..., PyTree]]) -> PyTree:
    """The leaves of the stacked observations.

    `lift(f)` gives `f` its first argument, the call, for one lane or for a tile.
    """
    advance, observe = lift(_advance), lift(functools.partial(_observe, schedule.record))

    def entry(state: Any, _: None) -> tuple[Any, PyTree]:
        state = jax.lax.fori_loop(0, schedule.every, lambda _, state: advance(state), state)
        return state, observe(state)

    later = jax.lax.scan(entry, lift(_begin)(), length=schedule.entries)[1]
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), observe(None), later)


def as_trajectory(
    schedule: Schedule, call: Call, observed: PyTree, lead: tuple[int, ...]
) -> Trajectory:
    """`lead` is the shape of the axes before the steps' axis."""
    step = schedule.every * jnp.arange(schedule.entries + 1, dtype=jnp.int32)
    step = jnp.broadcast_to(step, (*lead, len(step)))
    if schedule.record:
        return Trajectory(step, values=schedule.record.output.tree(observed))
    (x, lam), program = observed, call.model.program
    return Trajectory(step, program.variables.tree(x), Multipliers(*program.rows.tree(lam)))
