"""The workers for a method that takes a tile of lanes through each pass together."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import PyTree, is_floating, select
from .._core.lanes import Shared
from .._core.packing import Packed
from .._core.solution import RUNNING, Outcome, Solution, Status
from .._kkt.system import System, padded
from .._methods.method import Line, TileMethod
from .call import Call, as_solution
from .queue import Progress, Slots

# A tile takes new lanes once at most one in `_STRAGGLERS` of its lanes is running, and those lanes
# have had `_GRACE_PASSES` more passes. New lanes are not taken sooner, since lanes that are out of
# step with the rest make each pass cost more.
_STRAGGLERS, _GRACE_PASSES = 4, 2


class _HasStatus(Protocol):
    """A method's state of a tile, or its outcome. Nothing but the status is read here."""

    @property
    def status(self) -> Array: ...


class _Settings(NamedTuple):
    """The starts and limits of a tile, with the lanes last."""

    fresh: Array
    x: Array
    y: Array
    warm: Array
    rough: Array
    refusal: Array
    tol: Array
    max_steps: Array


@dataclass(frozen=True)
class Lockstep:
    """A worker that takes all the passes of a visit in one call of the system."""

    method: TileMethod
    slots: int
    threaded: bool

    def memory(self, shared: Shared, own: list[Array]) -> PyTree:
        call = shared.fill(own)
        backend, dtype = call.plan.backend, call.plan.backend.dtype(call.model)
        like = _state_shapes(self.method, *backend.sizes(call.model), dtype)
        return Packed.zeros(like, dtype, self.slots, backend.together(self.slots))

    def advance(self, shared: Shared, own: list[Array], slots: Slots, memory: PyTree) -> Progress:
        system, settings = self._tile(shared, own, slots)
        few_running = jnp.where(slots.waiting, jnp.int32(memory.width // _STRAGGLERS), 0)
        (outcome, passes), memory = system.call(
            _passes, (self.method,), settings, few_running, slots.passes, memory=memory
        )
        return _progress(shared.fill(own), memory, outcome, jnp.max(passes))

    def loop(self, function: Callable[..., PyTree], data: PyTree, carry: PyTree) -> PyTree:
        return function(data, carry)

    def line(self, call: Call, before: PyTree, after: PyTree) -> Line:
        """Returns a single lane's line of the log, from its memory before and after one pass."""
        line, program = self.method.line(before.unpacked(), after.unpacked()), call.model.program
        x, y = line.x[: program.variables.size, 0], line.y[: program.rows.size, 0]
        line = jax.tree.map(lambda a: a[0, 0], line._replace(x=None, y=None))
        return line._replace(x=x.astype(program.dtype), y=y.astype(program.dtype))

    def _tile(self, shared: Shared, own: list[Array], slots: Slots) -> tuple[Any, _Settings]:
        backend = shared.fill(own).plan.backend

        def lane(own: list[Array], real: Array, fresh: Array) -> _Settings:
            call: Call = shared.fill(own)
            (x, y), (n, m) = call.start.packed(call.model), backend.sizes(call.model)
            refusal = jnp.where(real, call.refusal(y), jnp.int32(Status.STALLED))
            x, y, tol = (a.astype(backend.dtype(call.model)) for a in (x, y, call.tol))
            warm = call.start.warm | (call.max_steps == 0)
            rough = call.model.program.rough if call.rough is None else call.rough
            scalars = warm, rough, refusal, tol, call.max_steps
            vectors = padded(x, n), padded(y, m)
            return _Settings(fresh[None], *vectors, *(jnp.reshape(a, 1) for a in scalars))

        system = backend.system(*_models(shared, own), self.slots, self.threaded)
        return system, jax.vmap(lane, out_axes=1)(own, slots.real, slots.fresh)


class Relay(Lockstep):
    """XLA's evaluations of the functions alternate with the method's native passes.

    This is reverse communication, as in L-BFGS-B: a pass ends by naming the point at which it wants
    the functions next. So XLA compiles only the user's derivatives, and never the method. The
    memory also holds the matrices that a later pass may use again.
    """

    def memory(self, shared: Shared, own: list[Array]) -> PyTree:
        call = shared.fill(own)
        return super().memory(shared, own), call.plan.backend.nothing_kept(call.model, self.slots)

    def advance(self, shared: Shared, own: list[Array], slots: Slots, memory: PyTree) -> Progress:
        call, models, (packed, kept) = shared.fill(own), _models(shared, own), memory
        backend, (system, settings) = call.plan.backend, self._tile(shared, own, slots)
        few_running = jnp.where(slots.waiting, self.slots // _STRAGGLERS, 0)

        def one_pass(carry: PyTree) -> PyTree:
            (request, outcome), packed, count, kept = carry
            refuses = functools.partial(self._refuses, settings.tol, packed)
            given, kept = backend.evaluated(system, *models, kept, request, refuses)
            limits = settings.tol, settings.max_steps
            new = given.call(_one_pass, (self.method,), *limits, memory=packed)
            return *new, count.after(outcome, few_running), kept

        begun = system.call(_first_request, (self.method,), settings, memory=packed)
        first: PyTree = *begun, _Count.zero(), backend.renewed(*models, kept, slots.fresh)
        (_, outcome), packed, count, kept = jax.lax.while_loop(
            lambda c: c[2].goes_on(c[0][1], slots.passes), one_pass, first
        )
        return _progress(call, (packed, kept), outcome, count.passes)

    def line(self, call: Call, before: PyTree, after: PyTree) -> Line:
        return super().line(call, before[0], after[0])

    def _refuses(self, tol: Array, packed: Packed, given: System) -> Array:
        found, _ = given.call(_refusal, (self.method,), tol, memory=packed)
        return found[0, 0] > 0


def _models(shared: Shared, own: list[Array]) -> tuple[Shared, list[Array]]:
    return shared.part(lambda call: call.model, own)


@functools.lru_cache(32)
def _state_shapes(method: TileMethod, variables: int, rows: int, dtype: np.dtype) -> PyTree:
    def begin(x: Array, y: Array, flag: Array, refusal: Array) -> Any:
        bounds: Any = SimpleNamespace(lower=x, upper=x)
        return method.begin(bounds, x, y, flag, flag, refusal)

    kinds = (variables, dtype), (rows, dtype), (1, bool), (1, np.int32)
    return jax.eval_shape(begin, *(jax.ShapeDtypeStruct((size, 1), kind) for size, kind in kinds))


class _Count(NamedTuple):
    """Counts the passes of a visit."""

    passes: Array
    for_stragglers: Array  # This many passes had only a few lanes running.

    @classmethod
    def zero(cls) -> "_Count":
        return cls(jnp.int32(0), jnp.int32(0))

    def after(self, state: _HasStatus, few: Array) -> "_Count":
        running = jnp.sum(state.status == RUNNING, dtype=jnp.int32)
        return _Count(self.passes + 1, self.for_stragglers + (running <= few))

    def goes_on(self, state: _HasStatus, most: Array) -> Array:
        has_passes_left = (self.passes < most) & (self.for_stragglers < _GRACE_PASSES)
        return jnp.any(state.status == RUNNING) & has_passes_left


def _resumed(
    method: TileMethod, system: System, settings: _Settings, stored: _HasStatus
) -> _HasStatus:
    fresh, x, y, warm, rough, refusal, *_ = settings
    # The stored state has left the cache by now, so it is not read unless a lane needs it.
    branches = [lambda first: select(fresh, first, stored), lambda first: first]
    skips = (~jnp.any(~fresh)).astype(jnp.int32)
    return jax.lax.switch(skips, branches, method.begin(system, x, y, warm, rough, refusal))


def _passes(
    method: TileMethod,
    system: System,
    settings: _Settings,
    few_running: Array,
    most: Array,
    stored: _HasStatus,
) -> PyTree:
    """Advances until the tile is ready for new lanes, or for `most` passes."""

    def one_pass(carry: PyTree) -> PyTree:
        matrices, state, count = carry
        matrices, new = method.advance(system, settings.tol, settings.max_steps, matrices, state)
        return matrices, new, count.after(state, few_running)

    first = system.blank(), _resumed(method, system, settings, stored), _Count.zero()
    _, state, count = jax.lax.while_loop(lambda c: c[2].goes_on(c[1], most), one_pass, first)
    paused = jnp.any(state.status == RUNNING) | (count.passes >= most)
    return (method.outcome(state), count.passes), state, paused


def _first_request(
    method: TileMethod, system: System, settings: _Settings, stored: _HasStatus
) -> PyTree:
    state = _resumed(method, system, settings, stored)
    return (method.request(state), method.outcome(state)), state, True


def _refusal(method: TileMethod, system: System, tol: Array, state: _HasStatus) -> PyTree:
    return method.refuses(system, tol, system.blank(), state).astype(tol.dtype), state, False


def _one_pass(
    method: TileMethod, system: System, tol: Array, max_steps: Array, old: _HasStatus
) -> PyTree:
    _, state = method.advance(system, tol, max_steps, system.blank(), old)
    return (method.request(state), method.outcome(state)), state, True


def _progress(call: Call, memory: PyTree, outcome: Outcome, passes: Array) -> Progress:
    model = call.model
    n, m = model.program.variables.size, model.program.rows.size
    real = outcome._replace(
        x=outcome.x[:n], y=outcome.y[:m], bound_multipliers=outcome.bound_multipliers[:n]
    )
    real = jax.tree.map(lambda a: a.astype(model.dtype) if is_floating(a) else a, real)
    solutions: Solution = jax.vmap(lambda lane: as_solution(model, lane), in_axes=-1)(real)
    return Progress(memory, solutions, solutions.status == RUNNING, passes)
