"""Runs a chunk of lanes on an accelerator, and moves its stragglers to a narrower program.

On an accelerator, a lane that has finished costs as much in every pass as one that runs. But a
narrower program must be compiled, so the stragglers move only once they have kept the others
waiting for a while. The rule counts passes and reads no clock, so that a batch always takes the
same course.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.tracing.cache import compiled
from .._core.lanes import Shared
from .._core.packing import Packed
from .._core.solution import Solution
from .._plan.placement import Placement
from . import queue, slices
from .slices import Program

# This maps each narrower width to a factor. The stragglers move to a width once the count of passes
# has grown by that factor since they first fitted in the width. The factor for 256 is large because
# most batches have a tail of some hundred lanes, which is not worth compiling for.
_PATIENCE = {4: 1.4, 256: 4.0}
_LEAST_GAIN = 4  # A narrower program must have this many times fewer lanes.
# The running lanes are first counted after `_FIRST_COUNT` passes, and then whenever the count of
# passes has grown by the factor `_COUNT_GROWTH`.
_FIRST_COUNT, _COUNT_GROWTH = 8, 1.2


class _Lanes(NamedTuple):
    own: list[Array]
    wanted: Array
    state: queue.State


@slices.quietly()
def run(
    program: Program,
    where: Placement,
    shared: Shared,
    own: list[Array],
    wanted: Array,
    previous: Solution | None,
) -> Solution:
    """Returns the wanted lanes' solutions. The other lanes keep `previous`, or else have zeros."""
    passes = 0
    # This maps a width to the pass at which the running lanes first fitted in it.
    fitted: dict[int, int] = {}

    def finish(program: Program, lanes: _Lanes) -> Solution:
        nonlocal passes
        widths = [width for width in _PATIENCE if _LEAST_GAIN * width <= program.worker.slots]
        while True:
            due = max(_FIRST_COUNT, math.ceil(_COUNT_GROWTH * passes))
            limit = due - passes if widths else math.inf
            state, running = slices.advance(program, where, shared, *lanes, limit)
            lanes, passes = lanes._replace(state=state), due
            if not running:
                return state.results
            for width in (width for width in widths if running <= width):
                if passes >= _PATIENCE[width] * fitted.setdefault(width, passes):
                    return narrowed(program, width, lanes)

    def narrowed(program: Program, width: int, lanes: _Lanes) -> Solution:
        stragglers, places = compiled(_stragglers, where, width)(lanes)
        narrow = program._replace(worker=replace(program.worker, slots=width))  # type: ignore[type-var]
        found = lanes.state.results, places, finish(narrow, stragglers)
        return compiled(_merged, where)(*found)

    state = slices.first_state(program.worker, where, shared, own, wanted, previous)
    return finish(program, _Lanes(own, wanted, state))


def _stragglers(where: Placement, width: int, lanes: _Lanes) -> tuple[_Lanes, Array]:
    """Each device's running lanes as a batch of this width, and their places in the old batch."""
    return where.per_device(lambda _, local: _gathered(width, local))(None, lanes)


def _gathered(width: int, lanes: _Lanes) -> tuple[_Lanes, Array]:
    old, index = lanes.state, jnp.arange(width, dtype=jnp.int32)
    slots, count = jnp.nonzero(old.busy, size=width)[0], jnp.sum(old.busy, dtype=jnp.int32)
    places, busy = old.lanes[slots], index < count

    def in_slots(part: Array | Packed) -> Array | Packed:
        if isinstance(part, Packed):  # An accelerator's lanes are all in one tile.
            return replace(part, array=part.array[..., slots])
        return part[slots]

    memory = jax.tree.map(in_slots, old.memory, is_leaf=lambda part: isinstance(part, Packed))
    own, results = jax.tree.map(lambda array: array[places], (lanes.own, old.results))
    state = queue.State(busy, index, count[None], memory, results)
    return _Lanes(own, busy, state), jnp.where(busy, places, len(lanes.wanted))


def _merged(where: Placement, results: Solution, places: Array, found: Solution) -> Solution:
    def merge(_: None, local: tuple[Solution, Array, Solution]) -> Solution:
        results, places, found = local
        return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), results, found)

    return where.per_device(merge)(None, (results, places, found))
