"""The worker that takes the paper's steps in straight-line machine code.

A visit first checks each lane, one after another, in XLA's code. The machine code then steps all
lanes in tiles, each until its next check is due.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.tape import straight
from .._compiler.tape.straight import Operand, Timing
from .._core.arrays import PyTree
from .._core.lanes import Shared
from .._core.solution import RUNNING
from .._methods.recurrences import Stretch
from .._plan import fixed_steps
from . import xla_cpu
from .call import Call
from .lanes import EachLane
from .loop import Carry
from .queue import Progress, Slots
from .straight_paths import operands

_MOST_STEPS = 2**24  # A float32 counts exactly up to this.


@dataclass(frozen=True)
class StraightSteps(EachLane):
    """Its task takes a lane's checks alone."""

    threaded: bool = False

    def advance(self, shared: Shared, own: list[Array], slots: Slots, memory: PyTree) -> Progress:
        def check(data: PyTree, old: Progress) -> Progress:
            return EachLane.advance(self, *data, old.memory)

        # An empty slot keeps its memory, in which no lane is running.
        data = shared, own, slots._replace(fresh=slots.fresh & slots.real)
        checked = Progress(memory, slots.previous, slots.real, slots.passes)
        if self.slots > 1:
            checked = xla_cpu.fused(check, data, checked, self.library)
        else:
            checked = check(data, checked)
        origin, carry = checked.memory
        new = self._steps(shared, own, carry, slots.passes)
        taken = jnp.max(new.best.steps - carry.best.steps)
        return checked._replace(memory=(origin, new), passes=taken)

    def loop(self, function: Callable[..., PyTree], data: PyTree, carry: PyTree) -> PyTree:
        return function(data, carry)

    def _steps(self, shared: Shared, own: list[Array], old: Carry, most: Array) -> Carry:
        call: Call = shared.fill(own)
        dtype, marked = call.model.dtype, operands(shared, own)
        allowed = jnp.minimum(call.max_steps - old.best.steps, _MOST_STEPS)
        halted = old.due | (old.best.status != RUNNING)
        first = Stretch(old.state, old.target, allowed.astype(dtype), halted.astype(dtype))
        observed = straight.run(
            self.task.stage.recurrence,
            fixed_steps.data(marked.model, marked.method, []),
            [Operand(leaf, True) for leaf in jax.tree.leaves(first)],
            jnp.ones(self.slots, bool),
            Timing(1, most, 0, halts=True),
            self.threaded,
        )
        last: Stretch = jax.tree.map(lambda array: array[:, 0], observed)
        steps = old.best.steps + allowed - last.steps_left.astype(jnp.int32)
        return old._replace(
            state=last.state, best=old.best._replace(steps=steps), due=last.halted != 0
        )
