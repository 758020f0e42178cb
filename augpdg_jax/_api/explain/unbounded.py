"""What `explain` says of `UNBOUNDED`: which variables run away.

The solution holds a feasible point, and no direction; nor need there be a straight one. So the
problem is solved again inside three ever larger balls about that point, and the variables that keep
going are the runaways. A ball, unlike a box, leaves a variable that gains nothing where it is.
This rule is model-derived.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._calls.solve import solve
from ..._core.problem import Problem
from ..._core.solution import Status
from ..._problem import inspection
from ..._termination.conflicts import heaviest
from .cases import Case
from .explanation import Explanation, joined, variable_names

# The largest radius, in scales, is eps to these powers. A long one passes the other variables'
# minima; a short one is for an objective that overflows.
_RADIUS_POWERS = -0.35, -0.2, -0.1
_RADII = 1 / 36, 1 / 6, 1.0  # as shares of that
_GROWTH = (
    1.2  # of a runaway's distance from the first to the last, which even a logarithm's exceeds
)
_PACE = 0.8  # its second advance over its first: 1 for a logarithm, and less on nearing a minimum
_STEPS = 300  # for each solve


def unbounded(case: Case) -> Explanation:
    model = case.model
    # A value that is zero but for rounding is no scale, so the functions are asked for one too.
    rounded = np.where(np.abs(case.x) > model.eps**0.5 * max(1, np.abs(case.x).max()), case.x, 0)
    scales = (inspection.entries(model, x, np.zeros_like(case.y)).scale for x in (case.x, rounded))
    scale = np.fmax(*scales).astype(model.dtype)
    count = model.program.layout("inequality").size

    def inequality(x: Array, radius: Array) -> tuple[Array, Array]:
        return model.rows(x)[:count], jnp.sum(((x - case.x) / (scale * radius)) ** 2) - 1

    confined = Problem(
        lambda x, _: model.objective(x),
        inequality,
        lambda x, _: model.rows(x)[count:],
        *inspection.bounds(model),
    )
    for power in _RADIUS_POWERS:
        radius = model.eps**power
        found = [solve(confined, case.x, share * radius, max_steps=_STEPS) for share in _RADII]
        first, second, move = (np.asarray(each.x) - case.x for each in found)
        runs = np.abs(move) > np.maximum(_GROWTH * np.abs(first), scale)
        runs &= np.abs(move - second) > _PACE * np.abs(second - first)
        if all(each.success for each in found) and runs.any():
            break
    else:
        return Explanation(
            f"The variables that run away were not found. {Status.UNBOUNDED.message}"
        )
    table = variable_names(model).table(
        "The objective keeps falling as these run away:",
        heaviest(np.where(runs, np.abs(move) / scale, 0), 0),
        lambda i: "towards +inf" if move[i] > 0 else "towards -inf",
        case.limit,
    )
    return joined([table, "Add the missing bound or constraint, and check the objective's sign."])
