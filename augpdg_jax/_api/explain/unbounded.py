"""What `explain` says of `UNBOUNDED`: which variables run away.

The solution holds a feasible point but no direction, and the way down may not be straight. So the
problem is solved again inside three ever larger balls around that point, and the variables that
keep moving are the ones that run away. A ball is used because, unlike a box, it leaves a variable
where it is if moving it gains nothing.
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

# The largest ball's radius, in the variables' scales, is `eps` to each of these powers in turn. A
# long radius gets past the other variables' minima. A shorter one is tried if the solves fail, as
# they do when the objective overflows.
_RADIUS_POWERS = -0.35, -0.2, -0.1
# The three balls' radii are these shares of the largest.
_RADII = 1 / 36, 1 / 6, 1.0
# A variable that runs away moves at least this many times as far in the last ball as in the first.
# Even one that grows like a logarithm does.
_GROWTH = 1.2
# A variable that runs away also makes a second advance of at least this share of its first. The
# share is 1 for a logarithm, and less for a variable that is nearing a minimum.
_PACE = 0.8
_STEPS_PER_SOLVE = 300


def unbounded(case: Case) -> Explanation:
    model = case.model
    # A value that is zero but for rounding gives a useless scale. So the scales are also measured
    # with such values set to zero, and the larger scale is used.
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
        found = [
            solve(confined, case.x, share * radius, max_steps=_STEPS_PER_SOLVE) for share in _RADII
        ]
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
