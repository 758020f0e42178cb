"""Runs trajectories of the paper's step as straight-line machine code.

That code has no derivative, and only this process's CPU can run it. So a derivative, an export and
any other platform get the array code, which computes the same to rounding.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._compiler.tape import straight
from .._compiler.tape.straight import Operand, Timing
from .._core.arrays import PyTree
from .._core.lanes import Shared, split
from .._plan import fixed_steps
from . import deferred
from .scan import Schedule

#: It gives the observations of some lanes with array code: `f(schedule, shared, own, wanted)`.
Arrays = Callable[[Schedule, Shared, list[Array], Array], PyTree]

_WORK_FOR_THREADS = 2**21  # Fewer instructions than this take less time than starting a thread.


def observations(
    schedule: Schedule, arrays: Arrays, shared: Shared, own: list[Array], wanted: Array
) -> PyTree:
    """What `arrays` returns, from the schedule's recurrence."""
    assert schedule.recurrence
    like = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((1, schedule.entries + 1, *a.shape), a.dtype),
        schedule.recurrence.observed,
    )

    @jax.custom_jvp
    def run(shared: Shared, own: list[Array], wanted: Array) -> PyTree:
        return deferred.call(_lowered, (schedule, arrays), shared, own, wanted, like)

    run.defjvp(functools.partial(_jvp, functools.partial(arrays, schedule)), symbolic_zeros=True)
    return run(shared, own, wanted)


def _jvp(function: Callable[..., PyTree], primals: PyTree, tangents: PyTree) -> PyTree:
    """Only what has a tangent is differentiated, since the functions may lack other derivatives."""
    moving = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents)
    (still, values), directions = split(primals, moving), split(tangents, moving)[1]
    return jax.jvp(lambda values: function(*still.fill(values)), (values,), (directions,))


def _lowered(
    schedule: Schedule,
    arrays: Arrays,
    target: deferred.Target,
    shared: Shared,
    own: list[Array],
    wanted: Array,
) -> PyTree:
    recurrence = schedule.recurrence
    if not (target.native and recurrence and len(wanted)):
        return arrays(schedule, shared, own, wanted)
    call = operands(shared, own)
    pairs = zip(call.start.multipliers, call.model.program.rows.shapes, strict=True)
    zero = functools.partial(np.zeros, dtype=recurrence.dtype)
    multipliers: list[Any] = [Operand(zero(s), False) if a is None else a for a, s in pairs]
    work = len(wanted) * schedule.entries * schedule.every * recurrence.step.length
    return straight.run(
        recurrence,
        fixed_steps.data(call.model, call.method, call.recorded),
        [*call.start.x, *multipliers],
        wanted,
        Timing(schedule.entries + 1, 0, schedule.every),
        threaded=schedule.threaded and work > _WORK_FOR_THREADS,
    )


def operands(shared: Shared, own: list[Array]) -> PyTree:
    """The whole pytree, with each leaf as an `Operand` that says whether it has the lanes' axis."""
    leaves = zip(jax.tree.leaves(shared.fill(own)), shared.leaves, strict=True)
    return shared.structure.unflatten([Operand(leaf, gap is None) for leaf, gap in leaves])
