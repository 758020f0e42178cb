"""What `explain` says of `MAX_STEPS`, `STALLED` and `DIVERGED`: where the trouble is largest."""

import numpy as np

from ..._core.solution import Status
from ..._problem import inspection
from ..._problem.inspection import Entries
from ..._termination.conflicts import heaviest
from .cases import Case, flat
from .explanation import Explanation, constraint_names, joined, variable_names

# An entry below this share of a residual's worst entry is not listed.
_NOTABLE = 1e-2
# The slope is sampled at two distances, in units of `eps^(1/3)` times the variable's scale. It has
# jumped if it changes `_JUMP` times as much over the first distance as from there to the second.
_DISTANCES, _JUMP = (1, 4), 10
# A residual other than the worst has at most this many entries listed.
_LESSER_ENTRIES_SHOWN = 3
_NOT_MINIMUM = (
    "The KKT conditions hold to the default tol. If yours is tighter, loosen it. Otherwise x is a "
    "saddle, or a cusp where the multipliers grow without limit: try another start."
)


def unfinished(case: Case) -> Explanation:
    """The residuals above the default `tol`, the worst first, and where each is largest."""
    e, status = inspection.entries(case.model, case.x, case.y), Status(int(case.solution.status))
    residuals = {kind: float(value) for kind, value in vars(case.solution.residuals).items()}
    order = sorted(residuals, key=lambda kind: -np.nan_to_num(residuals[kind], nan=np.inf))
    large = [kind for kind in order if not residuals[kind] <= case.default_tol]
    parts: list[Explanation | str] = []
    for kind in large or [kind for kind in order[:1] if residuals[kind] > 0]:
        heading = f"{kind.capitalize()} is" if parts else f"The worst residual is {kind},"
        brief = case._replace(limit=min(case.limit, _LESSER_ENTRIES_SHOWN)) if parts else case
        parts.append(_residual(brief, e, kind, f"{heading} {residuals[kind]:.1e}"))
    if status == Status.STALLED:
        parts.append(_rough(case))
    if status == Status.STALLED and not large:
        return joined([*parts, _NOT_MINIMUM])
    return joined([*parts, ("stationarity" in large and _kink(case, e)) or case.solution.message])


def _rough(case: Case) -> str:
    found = case.rough_operations()
    lines = [f"  {text}" for text in found[: case.limit]]
    lines += [f"  and {len(found) - case.limit} more"] * (len(found) > case.limit)
    return "\n".join(["These operations may not be smooth at x:", *lines]) if found else ""


def _stationarity(case: Case, e: Entries) -> tuple[np.ndarray, np.ndarray]:
    """The Lagrangian's gradient, and a weight for each entry, in the objective's unit.

    An entry whose terms cancel to within `tol` gets no weight, however large they are, unless that
    is true of every entry.
    """
    found = case.solution.multipliers
    gradient = e.gradient + e.constraint_term - flat(found.lower) + flat(found.upper)
    weights = np.abs(gradient) * e.scale * (e.lower < e.upper)
    real = np.where(np.abs(gradient) <= case.default_tol * np.abs(e.gradient), 0, weights)
    return gradient, real if real.any() else weights


def _residual(case: Case, e: Entries, kind: str, heading: str) -> Explanation:
    if kind == "stationarity":
        names, (gradient, weights) = variable_names(case.model), _stationarity(case, e)

        def note(i: int) -> str:
            return f"is {e.x[i]:.6g}, where the Lagrangian's slope is {gradient[i]:.3g}"

    else:
        names, share = constraint_names(case.model), e.violation / e.size
        weights = np.where(e.violation > 0, share, 0)
        if kind == "complementarity":
            per_unit = np.fmax(1 / e.size, np.abs(e.y) / e.objective_scale)
            weights = np.where(e.y * e.rows != 0, np.abs(e.rows) * per_unit, 0)

        def note(i: int) -> str:
            return f"is {e.rows[i]:.3g}, with a multiplier of {e.y[i]:.3g}"

    worst = heaviest(weights, _NOTABLE)
    if not worst.size:
        return Explanation(f"{heading}.")
    return names.table(f"{heading}. It is largest at:", worst, note, case.limit)


def _kink(case: Case, e: Entries) -> str:
    """A message if the slope along the worst variable jumps just downhill of `x`."""
    gradient, weights = _stationarity(case, e)
    i = int(np.argmax(np.nan_to_num(weights)))

    def change(distance: float) -> float:
        x = e.x.copy()
        x[i] -= np.sign(gradient[i]) * distance * case.model.eps ** (1 / 3) * e.scale[i]
        x = np.clip(x, e.lower, e.upper).astype(case.model.dtype)
        there = inspection.entries(case.model, x, case.y)
        return (there.gradient + there.constraint_term - e.gradient - e.constraint_term)[i]

    near, far = map(change, _DISTANCES)
    if not (abs(near) > _JUMP * abs(far - near) and gradient[i] * (gradient[i] + near) < 0):
        return ""
    return (
        f"Along {variable_names(case.model)[i]} the slope jumps from {gradient[i]:.3g} to "
        f"{gradient[i] + near:.3g}: there is a kink. The default method handles the kinks of abs, "
        "max and norms. Replace any other kink with a new variable and inequalities."
    )


def diverged(case: Case) -> Explanation:
    """The largest curvatures and slopes, in the user's units, since a fixed step uses those."""
    e = inspection.entries(case.model, case.x, case.y)
    squares = e.slope**2
    return joined(
        [
            "The fixed step was too long. Roughly, alpha must be below "
            "2 / (curvature + rho * slope^2).",
            variable_names(case.model).table(
                "At this point, the Lagrangian's curvature is largest along:",
                heaviest(e.curvature, _NOTABLE),
                lambda i: f"about {e.curvature[i]:.3g}",
                case.limit,
            ),
            constraint_names(case.model).table(
                "The constraints with the largest slope^2 are:",
                heaviest(squares, _NOTABLE),
                lambda i: f"about {squares[i]:.3g}",
                case.limit,
            ),
            "Shorten alpha, rescale these, or use the default method.",
        ]
    )
