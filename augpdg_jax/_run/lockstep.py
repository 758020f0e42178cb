"""Runs a tile of lanes in lockstep, for a method that works on whole tiles."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import is_floating
from .._core.lanes import Shared
from .._core.solution import RUNNING, Outcome, Residuals, Solution, Status
from .._kkt.lapack_system import ArrayEvaluator
from .._kkt.system import System, padded
from .._kkt.tile import evaluator_of, sizes, system_of, working_dtype
from .._methods.method import TileMethod
from .._problem.model import Model
from . import log
from .call import Call, Settings, as_solution
from .relay import Relay


class Tile(NamedTuple):
    """Some calls, with the lanes last."""

    system: System | ArrayEvaluator
    settings: Settings


def tile(shared: Shared, own: list[Array], wanted: Array, threaded: bool = True) -> Tile:
    """For a `Call` of which `own`, with the lanes first, differs from lane to lane."""

    def lane(own: list[Array], wanted: Array) -> tuple[Array, ...]:
        call: Call = shared.fill(own)
        (x, y), (n, m) = call.start.packed(call.model), sizes(call.model)
        refusal = jnp.where(wanted, call.refusal(y), jnp.int32(Status.STALLED))
        x, y, tol = (a.astype(working_dtype(call.model)) for a in (x, y, call.tol))
        scalars = call.start.warm | (call.max_steps == 0), refusal, tol, call.max_steps
        return padded(x, n), padded(y, m), *(jnp.reshape(a, 1) for a in scalars)

    lanes = *shared.part(lambda call: call.model, own), len(wanted)
    system = evaluator_of(*lanes) if shared.fill(own).model.dense else system_of(*lanes, threaded)
    return Tile(system, Settings(*jax.vmap(lane, out_axes=1)(own, wanted)))


def run(method: TileMethod, tile: Tile, rest: Array | int = 0) -> Outcome:
    """Advances until at most `rest` lanes are running."""
    if not isinstance(tile.system, ArrayEvaluator):
        return tile.system.call(_loop, (method,), tile.settings, jnp.int32(rest))
    relay = Relay(method, tile.system, tile.settings)
    end = jax.lax.while_loop(lambda c: _running(c.state) > rest, relay.advance, relay.begin())
    return method.outcome(relay.state(end))


def _running(state: Any) -> Array:
    return jnp.sum(state.status == RUNNING, dtype=jnp.int32)


def _loop(method: TileMethod, system: System, settings: Settings, rest: Array) -> Outcome:
    *start, tol, max_steps = settings
    _, state = jax.lax.while_loop(
        lambda carry: _running(carry[1]) > rest,
        lambda carry: method.advance(system, tol, max_steps, *carry),
        (system.blank(), method.begin(system, *start)),
    )
    return method.outcome(state)


def run_logged(method: TileMethod, tile: Tile) -> Outcome:
    """For one lane. Native code cannot print, so here each pass is a call of its own."""
    kind: Any = Relay if isinstance(tile.system, ArrayEvaluator) else _Passes
    passes = kind(method, *tile)

    def one_pass(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        before, last_x = carry
        after = passes.advance(before)
        old, new = map(passes.state, (before, after))
        line, shown = method.line(old, new), (new.steps > old.steps) | (new.status != RUNNING)
        jax.lax.cond(shown[0, 0], lambda: log.step(method, line, last_x), lambda: None)
        return after, jnp.where(shown, line.x, last_x)

    log.stage(method)
    carry = passes.begin(), jnp.full_like(tile.settings.x, jnp.nan)
    end, _ = jax.lax.while_loop(lambda c: _running(passes.state(c[0])) > 0, one_pass, carry)
    return method.outcome(passes.state(end))


class _Passes:
    """As `Relay`, for a system that evaluates the functions itself."""

    def __init__(self, method: TileMethod, system: Any, settings: Settings) -> None:
        self._method, self._system = method, system
        self._start, self._limits = settings[:-2], settings[-2:]

    def begin(self) -> Any:
        return self._method.begin(self._system, *self._start)

    def advance(self, old: Any) -> Any:
        new = self._system.call(_pass, (self._method,), *self._limits, old)
        return jax.tree.map(lambda a, b: a.astype(b.dtype), new, old)

    @staticmethod
    def state(carry: Any) -> Any:
        return carry


def _pass(method: TileMethod, system: System, tol: Array, max_steps: Array, state: Any) -> Any:
    """With truth values as numbers, which is how native code returns them."""
    _, state = method.advance(system, tol, max_steps, system.blank(), state)
    return jax.tree.map(lambda a: a.astype(jnp.int32) if a.dtype == bool else a, state)


def solutions(model: Model, outcome: Outcome) -> Solution:
    """With the lanes first. Only the model's shapes count."""
    n, m = model.program.variables.size, model.program.rows.size
    real = outcome._replace(
        x=outcome.x[:n], y=outcome.y[:m], bound_multipliers=outcome.bound_multipliers[:n]
    )
    real = jax.tree.map(lambda a: a.astype(model.dtype) if is_floating(a) else a, real)
    real = real._replace(status=real.status.astype(jnp.int32), steps=real.steps.astype(jnp.int32))
    return jax.vmap(lambda lane: as_solution(model, lane), in_axes=-1)(real)


def blank_solutions(model: Model, count: int) -> Solution:
    """Zeros, in the shapes of that many lanes' solutions."""
    x, y = (jnp.zeros((size, count), model.dtype) for size in sizes(model))
    scalar, integer = x[0], jnp.zeros(count, jnp.int32)
    return solutions(model, Outcome(x, y, x, scalar, Residuals(*[scalar] * 3), integer, integer))
