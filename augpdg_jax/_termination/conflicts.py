"""Narrows a certificate of infeasibility to the few constraints and bounds that conflict.

A solver's certificate mixes all the conflicts, and also gives small weights to constraints that
take no part in any. The vertices of the set of certificates are the irreducible infeasible
subsystems (Gleeson and Ryan 1990), so a linear program finds one. The program is posed on the
linearised constraints, in the certificate's own scales. The gradients need only cancel to within
what curvature and rounding could explain.

A conflict's members are numbered through the constraints, then the lower bounds, then the upper
bounds.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._problem import inspection
from .._problem.inspection import Entries
from .._problem.model import Model

# At most this many constraints are considered, because each costs a derivative product.
_MOST_CANDIDATES = 2000
# If their gradients have more nonzeros than this, the linear program would take minutes.
_MOST_NONZEROS = 2_000_000
_SECONDS_PER_PROGRAM = 20.0
# Up to `_RETRIES` more linear programs look for a smaller conflict, but only if the matrix has few
# enough nonzeros for each to be quick.
_RETRIES, _MOST_NONZEROS_TO_RETRY = 8, 20_000
# In a linear program's solution, a weight below this share of the largest is within that solver's
# tolerance, and counts as zero.
_FAINT = 1e-7
# In our own solver's certificate, a weight below this share of the largest counts as zero.
_LIGHT = 1e-4


class Conflict(NamedTuple):
    members: np.ndarray  # They are sorted by weight, the largest first.
    # For each member, how far it alone must be relaxed to end the conflict, in its own unit.
    relaxations: np.ndarray


def heaviest(weights: np.ndarray, least: float) -> np.ndarray:
    """The indices of the weights above the share `least` of the largest, heaviest first."""
    weights = np.nan_to_num(weights, nan=np.inf)
    relative = weights / np.max(weights, initial=np.finfo(float).tiny)
    found = np.flatnonzero(relative > least)
    # The weights are rounded, so that those which are equal in theory keep the user's order.
    return found[np.argsort(-np.log(relative[found]).round(6), kind="stable")]


def _weights(e: Entries) -> np.ndarray:
    return np.nan_to_num(np.abs(e.y) * (e.size + e.violation))


def whole(e: Entries) -> np.ndarray:
    """Every constraint and bound that has weight in the solver's certificate, heaviest first."""
    sides = (e.constraint_term, e.lower), (-e.constraint_term, e.upper)
    bounds = [np.maximum(term, 0) * e.scale * np.isfinite(bound) for term, bound in sides]
    return heaviest(np.concatenate([_weights(e), *bounds]), _LIGHT)


def irreducible(model: Model, e: Entries, most: int) -> list[Conflict]:
    """Up to `most` conflicts that share no constraint. There are none if the proof is too large."""
    chosen = heaviest(_weights(e), 0)[:_MOST_CANDIDATES]
    priced = e.y[chosen] * e.rows[chosen]
    total = np.sum(priced)
    if not 0 < total < np.inf:
        return []
    first = inspection.gradients(model, e.x, chosen[:8])
    if first.nnz / first.shape[0] * chosen.size > _MOST_NONZEROS:
        return []
    weighted = inspection.gradients(model, e.x, chosen).T @ scipy.sparse.diags_array(e.y[chosen])
    terms, curved = abs(weighted).sum(axis=1), np.sqrt(total * e.constraint_curvature)
    used = np.flatnonzero(terms > 0)
    # For each variable, the slope that would move `y' c` by its own size over a natural distance.
    unit = (terms + curved)[used]
    eps = model.eps
    allowed = (eps**0.25 * curved + 10 * eps * terms)[used] / unit

    # Each column holds a member's gradient and then its value. A bound is a member like any other.
    blocks = [[scipy.sparse.diags_array(1 / unit) @ weighted.tocsr()[used]], [priced[None] / total]]
    members, weights = [chosen], [np.abs(e.y[chosen])]
    for sign, first, room in ((-1, 0, e.x - e.lower), (1, e.x.size, e.upper - e.x)):
        finite = np.flatnonzero(np.isfinite(room[used]))
        members.append(e.y.size + first + used[finite])
        weights.append(unit[finite])
        blocks[0].append(sign * scipy.sparse.eye_array(used.size, format="csc")[:, finite])
        blocks[1].append(-(room[used] * unit / total)[None, finite])
    matrix = scipy.sparse.block_array(
        [[scipy.sparse.coo_array(block) for block in line] for line in blocks], format="csc"
    )
    sizes = abs(matrix).max(axis=0).toarray().ravel()
    sizes = np.where(sizes > 0, sizes, 1)
    matrix = matrix @ scipy.sparse.diags_array(1 / sizes)
    member, weight = np.concatenate(members), np.concatenate(weights) / (sizes * total)

    conflicts: list[Conflict] = []
    spent = np.zeros(member.size, bool)
    while len(conflicts) < most and (mix := _small(matrix, allowed, spent, chosen.size)).any():
        found = heaviest(mix, 0)
        conflicts.append(Conflict(member[found], 1 / (mix * weight)[found]))
        spent[found[found < chosen.size]] = True
    return conflicts


def _small(
    matrix: scipy.sparse.sparray, allowed: np.ndarray, spent: np.ndarray, constraints: int
) -> np.ndarray:
    """A mix with few members. The lightest mix need not have the fewest, so others are tried.

    Each retry leaves out one constraint of the first mix.
    """
    mix = _vertex(matrix, allowed, spent)
    for column in np.flatnonzero(mix[:constraints])[
        : _RETRIES if matrix.nnz <= _MOST_NONZEROS_TO_RETRY else 0
    ]:
        other = _vertex(matrix, allowed, spent | (np.arange(spent.size) == column))
        if 0 < np.count_nonzero(other) < np.count_nonzero(mix):
            mix = other
    return mix


def _vertex(matrix: scipy.sparse.sparray, allowed: np.ndarray, spent: np.ndarray) -> np.ndarray:
    """The lightest mix of columns whose gradients cancel and whose value is 1, or else zeros."""
    # `scipy.optimize` is slow to load, so it is not imported with the package.
    from scipy.optimize import Bounds, LinearConstraint, milp

    found = milp(
        np.ones(spent.size),
        constraints=LinearConstraint(matrix, np.append(-allowed, 1), np.append(allowed, 1)),
        bounds=Bounds(0, np.where(spent, 0, np.inf)),
        options={"time_limit": _SECONDS_PER_PROGRAM},
    )
    mix = found.x if found.success else np.zeros(spent.size)
    return np.where(mix > _FAINT * mix.max(), mix, 0)
