"""Turns SciPy's objective, bounds and constraints into a `Problem`, and multipliers back."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, sparse

from ..._core.problem import Problem
from ..._core.solution import Multipliers
from .traceable import traceable


@dataclass(frozen=True)
class Constraint:
    """`lower <= function(x) <= upper`, entry by entry. Each of SciPy's forms reduces to it."""

    function: Callable[[Array], Array]
    lower: np.ndarray
    upper: np.ndarray

    @property
    def equal(self) -> np.ndarray:
        return np.flatnonzero(self.lower == self.upper)

    @property
    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """The inequalities: the entries with a lower limit, and those with an upper limit."""
        apart = self.lower < self.upper
        return (
            np.flatnonzero(apart & np.isfinite(self.lower)),
            np.flatnonzero(apart & np.isfinite(self.upper)),
        )

    def equality(self, x: Array) -> Array:
        equal = self.equal
        return _take(self.function(x), equal) - self.lower[equal] if equal.size else x[:0]

    def inequality(self, x: Array) -> tuple[Array, Array]:
        low, high = self.sides
        values = self.function(x) if low.size or high.size else x[:0]
        return self.lower[low] - _take(values, low), _take(values, high) - self.upper[high]


def _take(values: Array, indices: np.ndarray) -> Array:
    return values[: indices.size] if indices.size in (0, values.size) else values[indices]


def start(x0: Any) -> np.ndarray:
    x = np.atleast_1d(np.asarray(x0))
    if x.ndim != 1 or not x.size:
        raise ValueError(f"x0 must have one dimension and not be empty, got shape {x.shape}")
    if x.dtype.kind == "c":
        raise TypeError(f"x0 must be real, got {x.dtype}")
    return x.astype(np.float64)


def problem(
    fun: Any, args: Any, jac: Any, bounds: Any, constraints: list[Constraint], x0: np.ndarray
) -> Problem:
    # For jac=True, SciPy hands a custom method a wrapper that compares values of x.
    if type(fun).__name__ == "MemoizeJac":
        fun, jac = fun.fun, True
    value = traceable(fun, args if isinstance(args, tuple) else (args,), "fun", pair=jac is True)
    if (size := jax.eval_shape(value, x0).size) != 1:
        raise ValueError(
            f"fun must return one number, got {size}; if it returns its gradient too, pass jac=True"
        )
    lower, upper = _bounds(bounds, x0.size)
    return Problem(
        lambda x: value(x)[0],
        lambda x: [constraint.inequality(x) for constraint in constraints],
        lambda x: [constraint.equality(x) for constraint in constraints],
        lower if np.isfinite(lower).any() else None,
        upper if np.isfinite(upper).any() else None,
    )


def _bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(bounds, optimize.Bounds):
        return _limits(bounds.lb, bounds.ub, size, "bounds", nan_is_free=True)
    try:
        pairs = [(low, high) for low, high in (() if bounds is None else bounds)]
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a Bounds, or a (min, max) pair for each variable, got {bounds!r}"
        ) from None
    sides = zip(*pairs or [(None, None)], strict=True)
    lower, upper = ([np.asarray(limit).item() for limit in side] for side in sides)
    return _limits(lower, upper, size, "bounds", nan_is_free=True)


def _limits(
    lower: Any, upper: Any, size: int, name: str, nan_is_free: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Both limits as vectors. `None` becomes infinite, and so does NaN if `nan_is_free`."""

    def vector(given: Any, free: float) -> np.ndarray:
        limits = np.ravel(np.asarray(given))
        if limits.size not in (1, size):
            raise ValueError(f"{name} must have limits for {size} entries, got {limits.size}")
        if limits.dtype == object:
            limits = np.array([free if limit is None else limit for limit in limits])
        limits = np.broadcast_to(limits, size).astype(np.float64)
        return np.where(np.isnan(limits) & nan_is_free, free, limits)

    lower, upper = vector(lower, -np.inf), vector(upper, np.inf)
    for i in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(
            f"{name} must have a finite value between its lower and upper limits, "
            f"got {lower[i]} and {upper[i]} for entry {i}"
        )
    return lower, upper


def constraints(given: Any, x0: np.ndarray) -> list[Constraint]:
    if isinstance(given, Mapping) or not np.iterable(given):
        named = {} if given is None else {"constraints": given}
    else:
        named = {f"constraints[{i}]": each for i, each in enumerate(given)}
    found = []
    for name, each in named.items():
        function, lower, upper = _two_sided(each, name, x0.size)
        size = jax.eval_shape(function, x0).size
        found.append(Constraint(function, *_limits(lower, upper, size, name)))
        if np.any(getattr(each, "keep_feasible", False)):
            message = f"keep_feasible is ignored for {name}: only bounds hold at every step"
            warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)
    return found


def _two_sided(given: Any, name: str, variables: int) -> tuple[Callable[[Array], Array], Any, Any]:
    if isinstance(given, optimize.NonlinearConstraint):
        return traceable(given.fun, (), name), given.lb, given.ub
    if isinstance(given, optimize.LinearConstraint):
        if given.A.shape[1] != variables:
            raise ValueError(f"{name}.A must have {variables} columns, got shape {given.A.shape}")
        return _product(given.A), given.lb, given.ub
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, "
            f"got {type(given).__name__}"
        )
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise ValueError(f"{name}['type'] must be 'eq' or 'ineq', got {given.get('type')!r}")
    args = given.get("args", ())
    args = tuple(args) if np.iterable(args) else (args,)  # SciPy unpacks a list here too
    return traceable(given.get("fun"), args, f"{name}['fun']"), 0, 0 if kind == "eq" else np.inf


def _product(matrix: Any) -> Callable[[Array], Array]:
    if not sparse.issparse(matrix):
        dense = np.array(matrix, np.float64)
        return lambda x: jnp.matmul(dense, x)
    entries = sparse.coo_array(matrix, dtype=np.float64)
    return lambda x: jax.ops.segment_sum(
        entries.data * x[entries.col], entries.row, entries.shape[0]
    )


def slsqp_multipliers(constraints: list[Constraint], found: Multipliers) -> np.ndarray:
    """The multipliers as SLSQP gives them: equalities first, with `grad f = sum(y grad c)`."""
    # If a constraint has both kinds of entry, SciPy moves its inequalities to the end.
    pairs = sorted(
        zip(constraints, found.inequality, strict=True), key=lambda p: p[0].equal.size > 0
    )
    inequalities = [side for _, sides in pairs for side in sides]
    return np.concatenate([np.zeros(0), *(0 - each for each in found.equality), *inequalities])


def trust_constr_multipliers(constraints: list[Constraint], found: Multipliers) -> list[np.ndarray]:
    """An array for each constraint, positive at an upper limit and negative at a lower one."""
    arrays = []
    for each, equal, sides in zip(constraints, found.equality, found.inequality, strict=True):
        v, (low, high) = np.zeros(each.lower.size), each.sides
        v[each.equal] = equal
        v[low] -= sides[0]
        v[high] += sides[1]
        arrays.append(v)
    return arrays
