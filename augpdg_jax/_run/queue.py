"""Feeds lanes to a worker, which has a slot for each lane that it works on.

A lane keeps its slot until it has finished, and the next lane in the queue then takes that slot. So
a worker need not wait for its slowest lanes, and no lane starts twice. The `State` holds all that
is needed to resume, so a run can stop after any pass. A lane's result depends neither on the other
lanes nor on where the run has stopped.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import PyTree
from .._core.lanes import Shared, select_lanes

_NO_LIMIT = np.int32(np.iinfo(np.int32).max)


class Slots(NamedTuple):
    """What a worker is told in one visit. The first three fields have an entry for each slot."""

    real: Array  # Whether the slot holds a lane.
    # Whether to ignore the slot's memory, because the slot is empty or holds a new lane.
    fresh: Array
    previous: PyTree  # These are the lane's results before this run.
    passes: Array  # The worker stops after this many passes.
    waiting: Array  # Whether more lanes wait, so that the worker may stop before all have finished.


class Progress(NamedTuple):
    """What a worker returns from one visit."""

    memory: PyTree
    results: PyTree
    running: Array  # This is true for each slot whose lane has not finished.
    passes: Array  # The worker has taken this many passes.


class Worker(Hashable, Protocol):
    """A worker is a frozen dataclass. In `own` and in its results, the slots' axis is first."""

    @property
    def slots(self) -> int: ...

    def memory(self, shared: Shared, own: list[Array]) -> PyTree:
        """Zeros in the shapes of all that the worker keeps between visits."""

    def advance(
        self, shared: Shared, own: list[Array], slots: Slots, memory: PyTree
    ) -> Progress: ...

    def loop(self, function: Callable[..., PyTree], data: PyTree, carry: PyTree) -> PyTree:
        """Runs `function(data, carry)`, the loop over visits, in the form that compiles best."""


class State(NamedTuple):
    busy: Array  # Whether each slot holds a lane that has not finished.
    lanes: Array  # This is the number of the lane in each slot.
    # This many lanes have left the queue. The count has an axis, so that devices can stack it.
    taken: Array
    memory: PyTree
    results: PyTree  # These are the results of all lanes.

    def running(self, wanted: Array) -> Array:
        """Counts the running lanes. While any lane waits in the queue, all lanes are counted."""
        waiting = self.taken[0] < jnp.sum(wanted, dtype=jnp.int32)
        return jnp.where(waiting, wanted.size, jnp.sum(self.busy, dtype=jnp.int32))


def start(worker: Worker, shared: Shared, own: list[Array], results: PyTree) -> State:
    """Returns the state before any pass. A lane that is not wanted will keep these `results`."""
    lanes = jnp.zeros(worker.slots, jnp.int32)
    memory = worker.memory(shared, [_take(array, lanes) for array in own])
    return State(lanes > 0, lanes, lanes[:1], memory, results)


def finish(
    worker: Worker, shared: Shared, own: list[Array], wanted: Array, results: PyTree
) -> PyTree:
    """Runs all wanted lanes to their end, and returns the results."""
    return advance(worker, shared, own, wanted, start(worker, shared, own, results))[0].results


def advance(
    worker: Worker,
    shared: Shared,
    own: list[Array],
    wanted: Array,
    state: State,
    passes: Array | None = None,
) -> tuple[State, Array]:
    """Advances by at most `passes`, or to the end. Returns the state and the passes taken.

    A scalar `wanted` stands for one lane, whose results have no axis for lanes.
    """
    limit = jnp.asarray(_NO_LIMIT if passes is None else passes)
    if not wanted.ndim:
        return _advance_one(worker, shared, wanted, state, limit)
    if len(wanted) == worker.slots > 1:
        return _advance_all(worker, shared, own, wanted, state, limit)

    def visit(data: PyTree, carry: tuple[State, Array]) -> tuple[State, Array]:
        (shared, own, order, count, limit), (state, used) = data, carry
        free = ~state.busy
        place = state.taken + (jnp.cumsum(free, dtype=jnp.int32) - 1 if worker.slots > 1 else 0)
        entering = free & (place < count)
        lanes, real = jnp.where(entering, _take(order, place), state.lanes), entering | state.busy
        taken = state.taken + jnp.sum(entering, dtype=jnp.int32)
        own, previous = jax.tree.map(lambda array: _take(array, lanes), (own, state.results))
        slots = Slots(real, free, previous, limit - used, taken[0] < count)
        found = worker.advance(shared, own, slots, state.memory)
        results = jax.tree.map(lambda a, b: _put(a, lanes, real, b), state.results, found.results)
        used += 0 if passes is None else jnp.maximum(found.passes, 1)
        return State(real & found.running, lanes, taken, found.memory, results), used

    def visits(data: PyTree, carry: tuple[State, Array]) -> tuple[State, Array]:
        *_, count, limit = data
        return jax.lax.while_loop(
            lambda c: (jnp.any(c[0].busy) | (c[0].taken[0] < count)) & (c[1] < limit),
            lambda c: visit(data, c),
            carry,
        )

    order = jnp.nonzero(wanted, size=len(wanted))[0].astype(jnp.int32)
    data = shared, own, order, jnp.sum(wanted, dtype=jnp.int32), limit
    return worker.loop(visits, data, (state, jnp.int32(0)))


def _advance_one(
    worker: Worker, shared: Shared, wanted: Array, state: State, limit: Array
) -> tuple[State, Array]:
    """One lane needs no queue, and XLA compiles it sooner without one."""
    real, previous = wanted[None], jax.tree.map(lambda a: a[None], state.results)
    slots = Slots(real, ~state.busy, previous, limit, jnp.bool(False))
    found = worker.advance(shared, [], slots, state.memory)
    results = jax.tree.map(lambda a, b: jnp.where(wanted, a[0], b), found.results, state.results)
    taken = real.astype(jnp.int32)
    return State(real & found.running, state.lanes, taken, found.memory, results), found.passes


def _advance_all(
    worker: Worker, shared: Shared, own: list[Array], wanted: Array, state: State, limit: Array
) -> tuple[State, Array]:
    """Advances lanes that each have a slot, so that nothing is gathered or scattered."""
    real = state.busy | (wanted & (state.taken == 0))
    slots = Slots(real, ~state.busy, state.results, limit, jnp.bool(False))
    found = worker.advance(shared, own, slots, state.memory)
    results = select_lanes(real, found.results, state.results)
    lanes, taken = jnp.arange(len(real), dtype=jnp.int32), jnp.sum(wanted, dtype=jnp.int32)[None]
    return State(real & found.running, lanes, taken, found.memory, results), found.passes


# With one slot, `_take` and `_put` use slices, since XLA cannot fuse a loop that gathers.
def _take(array: Array, index: Array) -> Array:
    if len(index) == 1:
        return jax.lax.dynamic_slice_in_dim(array, index[0].astype(jnp.uint32), 1)
    return jnp.asarray(array).at[index].get(mode="clip")


def _put(array: Array, index: Array, real: Array, new: Array) -> Array:
    if len(index) == 1:  # The only slot always holds a lane during a visit.
        return jax.lax.dynamic_update_slice_in_dim(array, new, index[0].astype(jnp.uint32), 0)
    return jnp.asarray(array).at[jnp.where(real, index, len(array))].set(new, mode="drop")
