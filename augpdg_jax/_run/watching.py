"""Runs one solve a pass at a time, and shows each iterate to the log or to a callback."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.tracing.cache import compiled
from .._core.lanes import Shared, split
from .._core.solution import Solution
from .._kinks.forms import Form
from .._methods.method import Line
from .._plan.plan import Stage
from .._problem.model import Model
from .._problem.program import Program
from . import queue, slices, stages
from .call import Call, blank_solutions
from .loop import Pausing


class Sight(NamedTuple):
    """What a watcher sees after a pass. It has nothing to show if `line.step` is negative."""

    line: Line
    first: Array  # Whether this is the first line of its stage.
    length: Array  # This is the largest change of a variable since the line before, or NaN.


class _Carry(NamedTuple):
    state: queue.State
    last_x: Array
    last_step: Array
    passes: Array  # The next advance takes so many passes. The first takes none, to show the start.


Watcher = Callable[[Stage, Sight], None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class View:
    """For a call that is one round of the user's solve, and may have more variables than that."""

    model: Model  # This is the user's model.
    steps: Array  # Earlier rounds have taken so many steps.
    form: Form = field(metadata={"static": True})

    def of(self, line: Line, solved: Program) -> Line:
        program, x = self.model.program, line.x[: self.model.program.variables.size]
        rest = line.y[solved.layout("inequality").size :]
        y = jnp.concatenate([line.y[: program.layout("inequality").size], rest])
        step = jnp.where(line.step < 0, line.step, line.step + self.steps)
        return line._replace(step=step, x=x, y=y, objective=self.model.kept_inside().objective(x))


def run(call: Call, watcher: Watcher, staged: bool, view: View | None = None) -> Solution:
    """If `staged`, the watcher is traced, and the solve becomes part of the user's program."""
    shared, _ = split(call, False)

    def apply(stage: Stage, wanted: Any, previous: Solution | None) -> Solution:
        model, shown = call.model, view.model if view else call.model
        worker, options = (
            (stages.worker(stage, 1, Pausing.AT_STEPS), ())
            if staged
            else stages.program(stage, shared, [], wanted)
        )
        last_x = np.full(shown.program.variables.size, np.nan, model.dtype)
        if staged:
            results = blank_solutions(model, ()) if previous is None else previous
            state = queue.start(worker, shared, [], results)
        else:
            state = slices.first_state(worker, call.plan.placement, shared, [], wanted, previous)

        def one_pass(old: _Carry) -> _Carry:
            with slices.quietly():
                new, sight = compiled(_pass, worker, options=options)(shared, wanted, view, old)
            watcher(stage, sight)
            return new

        carry = _Carry(state, last_x, np.int32(-1), np.int32(0))  # type: ignore[arg-type]
        if staged:
            carry = jax.lax.while_loop(lambda c: c.state.running(wanted) > 0, one_pass, carry)
        else:
            while np.asarray((carry := one_pass(carry)).state.busy)[0]:
                pass
        return carry.state.results

    return stages.in_turn(apply, call, np.True_)


def _pass(
    worker: Any, shared: Shared, wanted: Array, view: View | None, old: _Carry
) -> tuple[_Carry, Sight]:
    state, _ = queue.advance(worker, shared, [], wanted, old.state, old.passes)
    line = worker.line(shared.fill([]), old.state.memory, state.memory)
    line = view.of(line, shared.fill([]).model.program) if view else line
    new = line.step > old.last_step
    length = jnp.max(jnp.abs(line.x - old.last_x))
    sight = Sight(line._replace(step=jnp.where(new, line.step, -1)), old.last_step < 0, length)
    last_x, last_step = jnp.where(new, line.x, old.last_x), jnp.maximum(line.step, old.last_step)
    return _Carry(state, last_x, last_step, jnp.int32(1)), sight
