"""Runs a tile of lanes in lockstep, for a method that works on whole tiles."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import is_floating
from .._core.lanes import Shared
from .._core.solution import RUNNING, Outcome, Residuals, Solution, Status
from .._methods.method import TileMethod
from .._model.model import Model
from .._model.system import System, padded
from .._model.tile import sizes, system_of, working_dtype
from . import log
from .call import Call, as_solution


class Tile(NamedTuple):
    """Some calls, with the lanes last."""

    system: System
    x: Array
    y: Array
    warm: Array
    refusal: Array
    tol: Array
    max_steps: Array


def tile(shared: Shared, own: list[Array], wanted: Array, threaded: bool = True) -> Tile:
    """For a `Call` of which `own`, with the lanes first, differs from lane to lane."""

    def lane(own: list[Array], wanted: Array) -> tuple[Array, ...]:
        call: Call = shared.fill(own)
        (x, y), (n, m) = call.start.packed(call.model), sizes(call.model)
        refusal = jnp.where(wanted, call.refusal(y), jnp.int32(Status.STALLED))
        x, y, tol = (a.astype(working_dtype(call.model)) for a in (x, y, call.tol))
        scalars = call.start.warm | (call.max_steps == 0), refusal, tol, call.max_steps
        return padded(x, n), padded(y, m), *(jnp.reshape(a, 1) for a in scalars)

    system = system_of(*shared.part(lambda call: call.model, own), len(wanted), threaded)
    return Tile(system, *jax.vmap(lane, out_axes=1)(own, wanted))


def run(method: TileMethod, tile: Tile, rest: Array | int = 0) -> Outcome:
    """Advances until at most `rest` lanes are running."""
    return tile.system.call(_loop, (method,), tile[1:], jnp.int32(rest))


def _loop(method: TileMethod, system: System, settings: tuple[Array, ...], rest: Array) -> Outcome:
    *start, tol, max_steps = settings
    _, state = jax.lax.while_loop(
        lambda carry: jnp.sum(carry[1].status == RUNNING, dtype=jnp.int32) > rest,
        lambda carry: method.advance(system, tol, max_steps, *carry),
        (system.blank(), method.begin(system, *start)),
    )
    return method.outcome(state)


def run_logged(method: TileMethod, tile: Tile) -> Outcome:
    """For one lane. Native code cannot print, so here each pass is a call of its own."""
    system, *start, tol, max_steps = tile

    def one_pass(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        old, last_x = carry
        new = system.call(_pass, (method,), tol, max_steps, old)
        new = jax.tree.map(lambda a, b: a.astype(b.dtype), new, old)
        line, shown = method.line(old, new), (new.steps > old.steps) | (new.status != RUNNING)
        jax.lax.cond(shown[0, 0], lambda: log.step(method, line, last_x), lambda: None)
        return new, jnp.where(shown, line.x, last_x)

    log.stage(method)
    carry = method.begin(system, *start), jnp.full_like(tile.x, jnp.nan)
    state, _ = jax.lax.while_loop(lambda c: c[0].status[0, 0] == RUNNING, one_pass, carry)
    return method.outcome(state)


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
    return jax.vmap(lambda lane: as_solution(model, lane), in_axes=-1)(real)


def blank_solutions(model: Model, count: int) -> Solution:
    """Zeros, in the shapes of that many lanes' solutions."""
    x, y = (jnp.zeros((size, count), model.dtype) for size in sizes(model))
    scalar, integer = x[0], jnp.zeros(count, jnp.int32)
    return solutions(model, Outcome(x, y, x, scalar, Residuals(*[scalar] * 3), integer, integer))
