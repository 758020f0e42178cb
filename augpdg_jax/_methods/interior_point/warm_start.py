"""Begins at the user's point and multipliers, if those are near a solution.

Newton's steps on the given active set come first, and end the solve if that set is still right.
Otherwise barrier steps go on from nearly the same point, with the same multipliers and a small `mu`
(Yildirim and Wright 2002; Forsgren 2006).
"""

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import ratio
from . import constants as tuned
from .bounds import pushed
from .lanes import choose
from .state import Evaluation, Iterate, Phase, State, replace


def begin(here: Evaluation, cold: State) -> State:
    """Returns the warm start, or else `cold`, which is the start made without multipliers."""
    system, matrices, scaling = here.system, here.matrices, cold.scaling
    bound = system.kinds.bound
    given = jnp.where(scaling.weights > 0, cold.active_set.y, 0)
    x = pushed(system, cold.origin.x, tuned.SMALL, scaling.variables)
    rows = here.values.rows + system.jacobian(matrices, x - here.point.x)
    least_slack = jnp.where(bound, 0, tuned.SMALL / scaling.weights)
    s = jnp.where(cold.iterate.s > 0, jnp.maximum(-rows, least_slack), 0)

    # A bound on which the point lies gets the multiplier that balances the Lagrangian's slope.
    slope = here.values.gradient + system.transposed(matrices, given)
    touched = s <= 2 * system.jacobian(matrices, tuned.SMALL * scaling.variables, "magnitude")
    y = jnp.where(bound, jnp.where(touched, -system.jacobian(matrices, slope), 0), given)
    mu = tuned.WARM_BARRIER * scaling.objective
    y = jnp.where(s > 0, jnp.maximum(y, mu / s), jnp.where(bound, 0, y))

    # An inequality whose slack is larger than its multiplier, each in its scale, is left inactive.
    # But the push off the bounds may have opened a small slack, which therefore does not count.
    slack, multiplier = -rows * scaling.weights, given / (scaling.weights * scaling.objective)
    active = (s == 0) | (slack <= jnp.maximum(multiplier, 2 * tuned.SMALL))
    warm = replace(
        cold,
        phase=Phase.ACTIVE_SET,
        iterate=Iterate(x, s, y),
        barrier={"mu": mu, "monotone": True},
        start={"warm": True},
        active_set={
            "x": jnp.clip(cold.origin.x, *scaling.interior),
            "y": jnp.where(active, given, 0),
        },
    )
    return choose(_mean_error(here, rows, given, cold) <= tuned.WARM_ERROR, warm, cold)


def _mean_error(here: Evaluation, rows: Array, y: Array, state: State) -> Array:
    """The mean violation, and the mean product of an inequality's slack and multiplier.

    The largest error would reject good starts. A controller's shifted plan is far off in its first
    and last stage, and is still much better than a cold start.
    """
    kinds, scaling = here.system.kinds, state.scaling
    soft = scaling.weights > 0
    violation, gap, count = here.system.reduce(
        "sum sum sum",
        jnp.where(soft, kinds.violations(rows) * scaling.weights, 0),
        jnp.where(soft & kinds.inequality, jnp.abs(y * rows), 0),
        soft.astype(y.dtype),
    )
    return ratio(violation + gap / scaling.objective, count)
