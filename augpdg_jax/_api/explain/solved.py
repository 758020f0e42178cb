"""What `explain` says of `SOLVED`: what is active, and what relaxing it is worth."""

import jax
import numpy as np

from ..._core.solution import Solution
from ..._problem import inspection
from ..._termination.conflicts import heaviest
from .cases import Case, flat
from .explanation import Explanation, constraint_names, direction, joined

# A multiplier counts as zero if its term is within this many units in the last place of the
# objective's terms.
_ROUNDING = 100


def solved(case: Case) -> Explanation:
    e, found = inspection.entries(case.model, case.x, case.y), case.solution.multipliers
    multipliers = flat((e.y, found.lower, found.upper))
    values, sizes = flat((e.rows, e.lower - e.x, e.x - e.upper)), flat((e.size, e.scale, e.scale))
    is_equality, limits = flat((~e.is_inequality, np.zeros(2 * e.x.size)), bool), e.limits

    # A multiplier times its constraint's size is in the objective's unit, so the two can be
    # compared.
    terms = np.nan_to_num(
        np.max(np.abs(e.gradient) * e.scale + e.constraint_curvature * e.scale**2)
    )
    faint = np.abs(multipliers) * sizes < _ROUNDING * case.model.eps * terms
    prices = np.where(faint, 0, np.abs(multipliers))
    active = ~is_equality & ((prices > 0) | (values >= -case.default_tol * sizes))

    def note(i: int) -> str:
        if is_equality[i] and prices[i]:
            return f"{prices[i]:.6g} {direction(e.y[i])}"
        return f"{prices[i]:.6g}" + ("" if i < e.y.size else f" (the bound is {limits[i]:.6g})")

    def ranked(among: np.ndarray) -> np.ndarray:
        priced = heaviest(np.where(among, prices, 0), 0)
        return np.concatenate([priced, np.setdiff1d(np.flatnonzero(among), priced)])

    names = constraint_names(case.model)
    count = np.count_nonzero(e.is_inequality) + np.count_nonzero(np.isfinite(limits))
    heading = (
        f"Active: {np.count_nonzero(active):,} of {count:,} inequalities and bounds. "
        "Relaxing one lowers the objective, per unit, by:"
    )
    equalities = "Relaxing an equality lowers the objective, per unit, by:"
    return joined(
        [
            "" if active.any() else "No inequality or bound is active.",
            names.table(heading, ranked(active), note, case.limit),
            names.table(equalities, ranked(is_equality), note, case.limit),
        ]
    )


def often_active(batch: Solution, case: Case) -> Explanation:
    """How often each constraint is active. It reads only the multipliers, so it is cheap."""
    found, count = batch.multipliers, np.count_nonzero(batch.success)
    kinds = found.inequality, jax.tree.map(np.zeros_like, found.equality), found.lower, found.upper
    multipliers = np.hstack([a[batch.success].reshape(count, -1) for a in jax.tree.leaves(kinds)])
    lanes = np.count_nonzero(multipliers > 0, axis=0)
    if not lanes.any():
        return Explanation("No inequality or bound has a multiplier in a solved lane.")

    def note(i: int) -> str:
        median = np.median(multipliers[multipliers[:, i] > 0, i])
        return f"in {lanes[i]:,} of {count:,}, with a median multiplier of {median:.6g}"

    heading = "Active in the solved lanes:"
    return constraint_names(case.model).table(heading, heaviest(lanes, 0), note, case.limit)
