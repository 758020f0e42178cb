"""Runs a planned solve, alone or as a batch, now or as part of the user's compiled program."""

import functools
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
from . import chunks, deferred, log, stages, watching
from .call import Call, blank_solutions


def is_for_later(arguments: PyTree) -> bool:
    """Whether a call becomes part of the user's program, and does not run now."""
    return is_traced(arguments) or is_staging()


def _now() -> AbstractContextManager[None]:
    """Steps out of any `vmap` that maps none of the arguments, as in `jacfwd`."""
    return jax.core.eval_context()


def one(call: Call) -> Solution:
    if is_for_later(call):
        found = _deferred(*split(call, False), jnp.ones(1, bool))
        return jax.tree.map(lambda a: a[0], found)
    with _now():
        return stages.now(*split(call, False), np.True_)


@settings.own()
def one_logged(call: Call) -> Solution:
    """As `one`, and prints the log. Under `vmap`, the lanes take turns."""
    if is_for_later(call):
        return jax.custom_batching.sequential_vmap(functools.partial(_logged, True))(call)
    with _now():
        return _logged(False, call)


def _logged(staged: bool, call: Call) -> Solution:
    log.header(call)
    solution = watching.run(call, functools.partial(log.step, call), staged)
    log.footer(solution)
    return solution


def many(shared: Shared, own: list[Array], progress: bool | None) -> Solution:
    plan = shared.fill(own).plan
    where = plan.placement
    if is_for_later((shared, own)):

        def job(shared: Shared, own: list[Array], wanted: Array) -> Solution:
            return where.per_device(lambda s, local: _deferred(s, *local))(shared, (own, wanted))

        return chunks.whole(job, shared, own, where)
    with _now():
        grain = plan.stages[0].visit
        return chunks.run(stages.now, shared, own, where, plan.chunk, grain, progress)


def _deferred(shared: Shared, own: list[Array], wanted: Array) -> Solution:
    like = jax.eval_shape(lambda: blank_solutions(shared.fill(own).model, (1,)))
    return deferred.call(_lowered, (), shared, own, wanted, like)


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
