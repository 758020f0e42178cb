"""What `explain` says of `INFEASIBLE`: the few constraints and bounds that conflict."""

import jax.numpy as jnp
import numpy as np

from ..._problem import inspection
from ..._termination import conflicts
from ..._termination.conflicts import Conflict
from .cases import Case
from .explanation import Explanation, constraint_names, direction, joined, variable_names

_MOST_CONFLICTS_SHOWN = 3
_LOCAL = "If the constraints are nonconvex, this is known only near x: try another start."


def infeasible(case: Case) -> Explanation:
    lower, upper = inspection.bounds(case.model)
    if (crossed := np.flatnonzero(lower > upper)).size:
        return variable_names(case.model).table(
            "The lower bound is above the upper for:",
            crossed,
            lambda i: f"{lower[i]:.6g} > {upper[i]:.6g}",
            case.limit,
        )
    # The objective has no part in a conflict, so it is left out of the scales too.
    model = case.model.weighted(jnp.zeros((), case.model.dtype))
    e = inspection.entries(model, case.x, case.y)
    names, limits, m = constraint_names(model), e.limits, e.y.size
    found = conflicts.irreducible(model, e, _MOST_CONFLICTS_SHOWN + 1)
    if not found:
        table = names.table(
            "No small conflict was found. These have the most weight in a large conflict:",
            conflicts.whole(e),
            lambda i: f"is {e.rows[i]:.6g} at x" if i < m else f"is {limits[i]:.6g}",
            case.limit,
        )
        return joined([table, _LOCAL if e.constraint_curvature.any() else ""])

    def is_curved(conflict: Conflict) -> bool:
        y = np.where(np.isin(np.arange(m), conflict.members), case.y, 0)
        return bool(inspection.entries(model, case.x, y).constraint_curvature.any())

    def told(conflict: Conflict, curved: bool) -> Explanation:
        amounts = dict(zip(conflict.members.tolist(), conflict.relaxations, strict=True))

        def note(i: int) -> str:
            amount = f"{amounts[i]:.{2 if curved else 4}g}"
            if i >= m:
                return f"{amount} (the bound is {limits[i]:.6g})"
            return amount if e.is_inequality[i] else f"{amount} {direction(e.y[i])}"

        # Another conflict may lie behind this one, so an amount is needed but may not be enough.
        heading = f"These {len(amounts):,} cannot hold together. To end that, relax any one by"
        if len(amounts) == 1:
            heading = "This cannot hold. Relax it by"
        members = np.sort(conflict.members) if len(amounts) <= case.limit else conflict.members
        return names.table(heading + (" roughly:" if curved else ":"), members, note, case.limit)

    curved = list(map(is_curved, found[:_MOST_CONFLICTS_SHOWN]))
    more = "There are more conflicts." if len(found) > _MOST_CONFLICTS_SHOWN else ""
    return joined([*map(told, found, curved), more, _LOCAL if any(curved) else ""])
