"""Runs a queue now, in slices of a fraction of a second, so that Ctrl-C is heard between them."""

import contextlib
import contextvars
import math
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.tracing.cache import Cache, Options, compiled, shapes_key
from .._core import settings
from .._core.arrays import PyTree
from .._core.lanes import Shared
from .._core.solution import Solution
from .._plan import placement
from .._plan.placement import Placement
from . import queue
from .call import blank_solutions
from .padding import aligned_zeros

# A slice aims to last this many seconds, which leaves room for unusually costly passes.
_SECONDS = 0.25
_GROWTH = 8  # A slice has at most this many times the passes of the slice before it.
_MOST_PASSES = 2**24  # A float32 counts exactly up to this.

_stop: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("stop", default=None)


class Program(NamedTuple):
    """A worker, and what to ask of XLA in compiling it."""

    worker: queue.Worker
    options: Options


class Stopped(Exception):
    """Another thread has asked this one to give up its lanes."""


@contextlib.contextmanager
def until(stop: threading.Event) -> Iterator[None]:
    """In this context, a run raises `Stopped` after the slice in which `stop` is set."""
    token = _stop.set(stop)
    try:
        yield
    finally:
        _stop.reset(token)


@dataclass
class _Pace:
    """What is kept from one call of a compiled program to the next."""

    first: queue.State  # This is the state before any pass, and its arrays are all zeros.
    passes: int = 1  # The next slice takes this many passes.

    def learn(self, used: int, seconds: float) -> None:
        if used:
            affordable = int(used * _SECONDS / max(seconds, 1e-9))
            self.passes = max(1, min(affordable, _GROWTH * self.passes, _MOST_PASSES))


_paces: Cache[_Pace] = Cache(48)


def run(
    program: Program,
    where: Placement,
    shared: Shared,
    own: list[Array],
    wanted: Array,
    previous: Solution | None,
    opener: queue.Worker | None = None,
) -> Solution:
    """The wanted lanes' solutions. The other lanes keep `previous`, or else have zeros.

    An `opener` gets the first visit. XLA compiles it while Python traces the program's own worker.
    """
    state = first_state(program.worker, where, shared, own, wanted, previous)
    if opener:
        operands = shared, own, wanted, state, np.int32(0)
        opening = compiled(_slice, opener, where, options=program.options)
        with quietly():
            compiled(_slice, program.worker, where, options=program.options).prepare(*operands)
            state, _ = opening(*operands)
    return advance(program, where, shared, own, wanted, state)[0].results


def advance(
    program: Program,
    where: Placement,
    shared: Shared,
    own: list[Array],
    wanted: Array,
    state: queue.State,
    passes: float = math.inf,
) -> tuple[queue.State, int]:
    """Advances by at most `passes`. Returns the state, and the most lanes that any device runs."""
    pace, stop = _pace(program.worker, where, shared, own, wanted), _stop.get()
    one_slice = compiled(_slice, program.worker, where, options=program.options)
    while True:
        began = time.perf_counter()
        with quietly():
            state, report = one_slice(
                shared, own, wanted, state, np.int32(min(pace.passes, passes))
            )
            used, running = np.asarray(report).tolist()
        pace.learn(used, time.perf_counter() - began)
        passes -= used
        if not running or passes <= 0:
            return state, running
        if stop is not None and stop.is_set():
            raise Stopped


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """A state holds NaN and infinity on purpose, which JAX's debugging aids must let pass."""
    with settings.own(), jax.debug_nans(False), jax.debug_infs(False):
        yield


def first_state(
    worker: queue.Worker,
    where: Placement,
    shared: Shared,
    own: list[Array],
    wanted: Array,
    previous: Solution | None,
) -> queue.State:
    """Returns the state before any pass.

    The state is placed where later states will lie, since another placement would compile again.
    """
    state = _pace(worker, where, shared, own, wanted).first
    with settings.own():
        if where.mesh is not None or where.device is not None:
            state = where.put(state, True)
        else:
            committed = placement.committed((shared, own))
            if committed is not None and len(committed.devices()) == 1:
                state = jax.device_put(state, committed.sharding)
    return state if previous is None else state._replace(results=previous)


def _pace(
    worker: queue.Worker, where: Placement, shared: Shared, own: list[Array], wanted: Array
) -> _Pace:
    def start(shared: Shared, local: tuple[list[Array], Array]) -> queue.State:
        results = blank_solutions(shared.fill(local[0]).model, local[1].shape)
        return queue.start(worker, shared, local[0], results)

    @settings.own()
    def build() -> _Pace:
        shapes = jax.eval_shape(where.per_device(start), shared, (own, wanted))
        return _Pace(jax.tree.map(lambda a: aligned_zeros(a.shape, a.dtype), shapes))

    return _paces.get((worker, where, shapes_key((shared, own, wanted))), build)


def _slice(
    worker: queue.Worker,
    where: Placement,
    shared: Shared,
    own: list[Array],
    wanted: Array,
    state: queue.State,
    passes: Array,
) -> tuple[queue.State, Array]:
    """The new state, and one array with the passes taken and the lanes still running."""

    def on_device(common: tuple[Shared, Array], local: PyTree) -> tuple[queue.State, Array]:
        (shared, passes), (own, wanted, state) = common, local
        state, used = queue.advance(worker, shared, own, wanted, state, passes)
        return state, jnp.stack([used, state.running(wanted)])[None]

    state, reports = where.per_device(on_device)((shared, passes), (own, wanted, state))
    return state, where.put(jnp.max(reports, axis=0), False) if where.mesh else reports[0]
