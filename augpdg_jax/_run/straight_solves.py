"""The worker that takes the paper's steps in straight-line machine code.

A round first checks each lane, one after another, in XLA's code. The machine code then steps all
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
        """Takes one round if lanes wait for a slot, and otherwise as many as the passes allow."""

        def one_round(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
            old, _ = carry
            left = slots.passes - old.passes
            like = old._replace(passes=jnp.zeros(self.slots, jnp.int32))
            given = shared, own, slots._replace(passes=left)
            checked = self._fused(self.task.resumed, given, old.memory, like)
            origin, before = checked.memory
            after = self._steps(shared, own, before, left)
            taken = old.passes + jnp.max(after.best.steps - before.best.steps)
            return checked._replace(memory=(origin, after), passes=taken), jnp.bool(False)

        def goes_on(carry: tuple[Progress, Array]) -> Array:
            now, is_first = carry
            return is_first | (jnp.any(now.running) & ~slots.waiting & (now.passes < slots.passes))

        # An empty slot keeps its memory, in which no lane is running.
        entering = shared, own, slots._replace(fresh=slots.fresh & slots.real)
        memory = self._fused(self.task.entered, entering, memory, memory)
        first = Progress(memory, slots.previous, slots.real, jnp.int32(0))
        return jax.lax.while_loop(goes_on, one_round, (first, jnp.bool(True)))[0]

    def loop(self, function: Callable[..., PyTree], data: PyTree, carry: PyTree) -> PyTree:
        return function(data, carry)

    def _fused(
        self, part: Callable[..., PyTree], given: PyTree, memory: PyTree, like: PyTree
    ) -> PyTree:
        """Applies a part of the task to every slot. Its results have the shapes of `like`.

        Each part is a function of its own, since LLVM is quicker on two than on one long one.
        """

        def apply(data: PyTree, _: PyTree) -> PyTree:
            return self.each(part, *data)

        if self.slots == 1:  # One lane's checks are too few to repay the compilation of fused code.
            return apply((*given, memory), like)
        return xla_cpu.fused(apply, (*given, memory), like, self.library)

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
