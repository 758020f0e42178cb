"""Runs a planned solve, alone or as a batch, now or as part of the user's compiled program."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import settings
from .._core.arrays import PyTree, is_traced
from .._core.lanes import Shared, split
from .._core.solution import Solution
from .._plan import planner
from .._plan.placement import Placement, is_staging
from . import chunks, deferred, stages
from .call import Call, blank_solutions


def is_for_later(arguments: PyTree) -> bool:
    """Whether a call becomes part of the user's program, and does not run now."""
    return is_traced(arguments) or is_staging()


def _now() -> AbstractContextManager[None]:
    """Steps out of any `vmap` that maps none of the arguments, as in `jacfwd`."""
    return jax.core.eval_context()


def one(call: Call, skips: bool = False) -> Solution:
    """Solves one problem.

    If `skips` is true, a negative `max_steps` asks for no work and leaves the result undefined.
    """
    if is_for_later(call):
        wanted = jnp.reshape(call.max_steps >= 0, 1) if skips else jnp.ones(1, bool)
        found = _deferred(*split(call, False), wanted, skips)
        return jax.tree.map(lambda a: a[0], found)
    with _now():
        return stages.now(*split(call, False), np.True_)


@settings.own()
def in_order(function: Callable[[bool, PyTree], PyTree], arguments: PyTree) -> PyTree:
    """Calls `function(is_traced, arguments)`, which prints. Under `vmap`, the lanes take turns."""
    if is_for_later(arguments):
        return jax.custom_batching.sequential_vmap(functools.partial(function, True))(arguments)
    with _now():
        return function(False, arguments)


def many(shared: Shared, own: list[Array], progress: bool | None, skips: bool = False) -> Solution:
    plan = shared.fill(own).plan
    where = plan.placement
    if is_for_later((shared, own)):

        def job(shared: Shared, own: list[Array], wanted: Array) -> Solution:
            wanted = wanted & (shared.fill(own).max_steps >= 0) if skips else wanted
            on_device = where.per_device(lambda s, local: _deferred(s, local[0], local[1], skips))
            return on_device(shared, (own, wanted))

        return chunks.whole(job, shared, own, where)
    with _now():
        grain = plan.stages[0].visit
        return chunks.run(stages.now, shared, own, where, plan.chunk, grain, progress)


def _deferred(shared: Shared, own: list[Array], wanted: Array, skips: bool) -> Solution:
    like = jax.eval_shape(lambda: blank_solutions(shared.fill(own).model, (1,)))
    return deferred.call(_if_wanted if skips else _lowered, (), shared, own, wanted, like)


def _if_wanted(target: deferred.Target, shared: Shared, own: list[Array], wanted: Array) -> PyTree:
    """Even a run without a wanted lane would set up its tape, or evaluate its constant matrices."""
    return jax.lax.cond(
        jnp.any(wanted),
        lambda: _lowered(target, shared, own, wanted),
        lambda: blank_solutions(shared.fill(own).model, wanted.shape),
    )


def _lowered(target: deferred.Target, shared: Shared, own: list[Array], wanted: Array) -> PyTree:
    call = shared.fill(own)
    if not len(wanted):
        return blank_solutions(call.model, (0,))
    # The user's program may be lowered for another platform than the one that the call saw.
    moved = target.accelerator != call.plan.placement.accelerator
    if moved or (call.plan.native and not target.native):
        use = planner.Use(Placement(target.accelerator), portable=True)
        plan = planner.plan(call.model, call.method, use)
        shared, own = shared.part(lambda call: call._replace(plan=plan), own)
    if len(wanted) == 1 and not own:
        return jax.tree.map(lambda a: a[None], stages.staged(shared, own, wanted[0]))
    return stages.staged(shared, own, wanted)
