"""The worker for code that takes one lane at a time, with loops and branches of its own."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.tracing import walk
from .._compiler.tracing.code import trace
from .._core.arrays import Layout, PyTree
from .._core.lanes import Shared
from .._methods.method import Line
from . import xla_cpu
from .queue import Progress, Slots

# A part of a task takes one lane's arguments, its slot and its memory.
_Part = Callable[[PyTree, Slots, PyTree], PyTree]


@dataclass(frozen=True)
class Once:
    """The task that computes `function(arguments)` in one pass."""

    function: Callable[[PyTree], PyTree]

    def memory(self, arguments: PyTree) -> PyTree:
        return ()

    def advance(self, arguments: PyTree, slot: Slots, memory: PyTree) -> Progress:
        return Progress((), self.function(arguments), jnp.bool(False), jnp.int32(1))


@dataclass(frozen=True)
class EachLane:
    """On a CPU the slots take turns, so that each lane has its own branches and trip counts.

    An accelerator runs them side by side.
    """

    task: Any  # It has `memory` and `advance` as a worker does, for one lane with no axis.
    slots: int
    accelerator: bool
    library: bool = True  # Whether XLA may call its library of kernels.

    def memory(self, shared: Shared, own: list[Array]) -> PyTree:
        shapes = self.task.memory(shared.fill([array[0] for array in own]))
        return jax.tree.map(lambda a: jnp.zeros((self.slots, *a.shape), a.dtype), shapes)

    def advance(self, shared: Shared, own: list[Array], slots: Slots, memory: PyTree) -> Progress:
        found = self.each(self.task.advance, shared, own, slots, memory)
        return found._replace(passes=jnp.max(found.passes))

    def each(
        self, part: _Part, shared: Shared, own: list[Array], slots: Slots, memory: PyTree
    ) -> PyTree:
        """Applies one part of the task to every slot."""

        def one(shared: Shared, limits: tuple[Array, Array], lane: PyTree) -> PyTree:
            own, slot, memory = lane
            return part(shared.fill(own), Slots._make((*slot, *limits)), memory)

        common, lanes = (shared, slots[3:]), (own, slots[:3], memory)
        first = jax.tree.map(lambda array: array[0], lanes)
        if self.accelerator and self.slots > 1:
            code = trace(one, *common, first)
            return jax.vmap(
                lambda lane: _branchless(code.body, code.output, *jax.tree.leaves((common, lane)))
            )(lanes)
        with jax.default_matmul_precision("highest"):
            if self.slots == 1:
                return jax.tree.map(lambda array: array[None], one(*common, first))
            return jax.lax.map(functools.partial(one, *common), lanes)

    def loop(self, function: Callable[..., PyTree], data: PyTree, carry: PyTree) -> PyTree:
        if self.accelerator:
            return function(data, carry)
        return xla_cpu.fused(function, data, carry, self.library)

    def line(self, call: PyTree, before: PyTree, after: PyTree) -> Line:
        """For one lane of a task that is a method's steps."""
        return self.task.line(call, jax.tree.map(lambda array: array[0], after))


def _branchless(body: walk.Body, output: Layout | None, *arguments: Array) -> PyTree:
    """Takes every branch and selects, as `vmap` would, but with no copy of shared data a lane."""

    def rule(equation: Any, inputs: list[Array]) -> Sequence[Array]:
        functions = [functools.partial(_branchless, b, None) for b in walk.bodies(equation)]
        if not functions:
            return walk.bind(equation, inputs)
        if equation.primitive.name != "cond":
            return walk.rebuild(equation, inputs, functions)
        results = (function(*inputs[1:]) for function in functions)
        return [jax.lax.select_n(inputs[0], *cases) for cases in zip(*results, strict=True)]

    results = walk.evaluate(body, arguments, rule)
    return output.tree(results) if output else results
