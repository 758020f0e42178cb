"""Leaves out the bounds and inequalities that are remote, until the iterates come near one.

People write 1e20 or the largest float for "no limit". In the barrier, such a constraint would set
the problem's scales and overflow its sums. So steps that start far from such a constraint treat it
as absent.
"""

import jax.numpy as jnp
from jax import Array

from ..._kkt.system import AnyMatrices, System, Values
from ..._problem.scales import is_remote
from . import constants as tuned
from .lanes import when
from .state import Phase, State


def hide(
    system: System, matrices: AnyMatrices, x: Array, values: Values, state: State
) -> tuple[Values, State]:
    """Marks each remote constraint as absent, by giving it the value `-inf`.

    A remote constraint that is violated gets `inf` instead, so that the point is not accepted.
    """
    starting, rows = state.phase == Phase.START, values.rows

    def hidden(old: tuple[Array, ...]) -> tuple[Array, ...]:
        reach = system.jacobian(matrices, jnp.maximum(jnp.abs(x), 1), "magnitude")
        out = jnp.where(starting, is_remote(-rows, reach), state.iterate.s == 0)
        out &= system.kinds.inequality & (rows > -jnp.inf)
        near = out & (-tuned.NEAR * rows < reach)
        any_out, any_near = system.reduce("max max", out.astype(x.dtype), near.astype(x.dtype))
        shown = jnp.where(out, jnp.where(rows > 0, jnp.inf, -jnp.inf), rows)
        return shown, jnp.where(starting, any_out > 0, old[1]), any_near > 0

    scaling = state.scaling
    old = rows, scaling.has_remote, scaling.nears_remote
    shown, has_remote, nears_remote = when(starting | scaling.has_remote, hidden, old)
    scaling = scaling._replace(has_remote=has_remote, nears_remote=nears_remote)
    return values._replace(rows=shown), state._replace(scaling=scaling)
