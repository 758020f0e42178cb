"""Leaves out the bounds and inequalities that are remote, until the iterates come near one.

People write 1e20 or the largest float for "no limit". In the barrier, such a constraint would set
the problem's scales and overflow its sums. So a run that starts far from it takes it for absent.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._kkt.system import System, Values
from ..._problem.scales import is_remote
from . import constants as tuned
from .state import Phase, State, update, when


def hide(
    system: System, matrices: Any, x: Array, at: Values, state: State
) -> tuple[Values, Array, State]:
    """The values without those constraints, and the lanes in which `x` is near one.

    A constraint that is left out and violated becomes `inf`, so that no such point is accepted.
    """
    starting = state.phase == Phase.START
    lanes = starting | state.run.remote

    def hidden() -> tuple[Array, Array, Array]:
        reach = system.jacobian(matrices, jnp.maximum(jnp.abs(x), 1), "magnitude")
        out = jnp.where(starting, is_remote(-at.rows, reach), state.iterate.s == 0)
        out &= lanes & system.kinds.inequality & (at.rows > -jnp.inf)
        near = out & (-at.rows < tuned.NEAR_REMOTE * reach)
        any_out, any_near = system.reduce("max max", out.astype(x.dtype), near.astype(x.dtype))
        rows = jnp.where(out, jnp.where(at.rows > 0, jnp.inf, -jnp.inf), at.rows)
        return rows, any_near > 0, any_out > 0

    none = jnp.zeros_like(lanes)
    rows, near, any_out = when(lanes, hidden, (at.rows, none, none))
    run = update(starting, state.run, remote=any_out)
    return at._replace(rows=rows), near, state._replace(run=run)
