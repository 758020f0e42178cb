"""Checks a call's problem, start, parameters, multipliers and settings, and builds the model."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core import settings
from .._core.arrays import (
    PyTree,
    as_arrays,
    cast,
    is_floating,
    is_readable,
    is_traced,
    positive_scalar,
    scalar,
    whole_number,
    working_dtype,
)
from .._core.leaves import Restore, numeric
from .._core.problem import Problem
from .._core.solution import Multipliers
from .._methods.method import Method, settings_in
from .._problem.model import Model
from .._problem.program import Program, trace
from .._problem.start import Start


@settings.own()
def convert(x0: PyTree, params: PyTree) -> tuple[tuple[PyTree, PyTree], Restore]:
    """Converts `x0` and `params` to arrays in the working dtype.

    The second result is a function that puts back the leaves that are not numbers. Integer
    parameters stay integers, since they may be used as indices.
    """
    numbers, restore = numeric((x0, params))
    if jax.tree.leaves(x0) and not jax.tree.leaves(numbers[0]):
        raise TypeError(f"x0 must hold numbers or arrays, got {type(x0).__name__}")
    x, params = as_arrays(numbers[0], "x0"), as_arrays(numbers[1], "params")
    dtype = working_dtype(numbers[0])
    x = jax.tree.map(lambda a: cast(a, dtype), x)
    return (x, jax.tree.map(lambda a: cast(a, dtype) if is_floating(a) else a, params)), restore


def like_start(result: Any, x0: PyTree) -> Any:
    """Puts the leaves of `x0` that are not numbers back into a solution's or trajectory's `x`."""
    return result if result.x is None else replace(result, x=numeric(x0)[1](result.x))


def describe(array: Any, without_axis: int | None = None) -> jax.ShapeDtypeStruct:
    shape = tuple(size for axis, size in enumerate(array.shape) if axis != without_axis)
    dtype = array.dtype if isinstance(array, Array) else jax.dtypes.canonicalize_dtype(array.dtype)
    return jax.ShapeDtypeStruct(shape, dtype)


def build(problem: Problem, x: PyTree, params: PyTree, restore: Restore) -> Model:
    """Builds a problem's model from `ShapeDtypeStruct`s. The model has no params yet."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an augpdg_jax.Problem, got {type(problem).__name__}")
    if not any(leaf.size for leaf in jax.tree.leaves(x)):
        raise ValueError(f"x0 must hold at least one variable, got {x}")
    program, constants = trace(problem, x, params, restore)
    bounds = {
        side: _bound(program, value, side)
        for side, value in (("lower", problem.lower), ("upper", problem.upper))
        if value is not None and not callable(value)
    }
    _check_bounds(bounds, len(program.variables.shapes))
    return Model(program, constants, bounds, [])


def prepare(
    problem: Problem, x0: PyTree, params: PyTree, multipliers: Multipliers | None
) -> tuple[Model, Start]:
    """The model and start of a call on one problem."""
    (x0, params), restore = convert(x0, params)
    model = build(problem, jax.tree.map(describe, x0), jax.tree.map(describe, params), restore)
    model = model.with_params(jax.tree.leaves(params))
    code = model.program.code
    computed = {side: model.constants[side] for side in _SIDES if side in code}
    if computed and not is_traced((computed, params)):
        with settings.own():
            bounds = {side: code[side](values, *model.params) for side, values in computed.items()}
        _check_bounds(model.bounds | bounds, len(jax.tree.leaves(x0)))
    lam = multiplier_leaves(model.program, multipliers, ())
    return model, Start(jax.tree.leaves(x0), lam, np.bool_(multipliers is not None))


@settings.own()
def default_tol(model: Model) -> float:
    return 1e-8 if model.dtype == np.float64 else 1e-4


def settled(
    model: Model, method: Method, tol: ArrayLike | None, max_steps: ArrayLike | None
) -> tuple[Method, Array, Array]:
    """The method, `tol` and `max_steps`, checked and with their defaults filled in."""
    method = settings_in(model.dtype, method)
    tol = default_tol(model) if tol is None else tol
    limit: Any = method.default_steps if max_steps is None else max_steps
    if is_traced(limit):
        limit = scalar(limit, "max_steps").astype(jnp.int32)
    else:
        limit = np.int32(min(whole_number(limit, "max_steps", 0), np.iinfo(np.int32).max))
    return method, cast(positive_scalar(tol, "tol"), model.dtype), limit


@settings.own()
def multiplier_leaves(
    program: Program, multipliers: Multipliers | None, lead: tuple[int, ...]
) -> list[Array | None]:
    """Returns the constraints' multipliers as a list of leaves.

    The bounds' multipliers are checked but not returned, since they follow from the others.
    """
    multipliers = Multipliers() if multipliers is None else multipliers
    if not isinstance(multipliers, Multipliers):
        raise TypeError(
            f"multipliers must be an augpdg_jax.Multipliers, got {type(multipliers).__name__}"
        )
    rows: list[Array | None] = []
    for kind in ("inequality", "equality", *_SIDES):
        layout = program.variables if kind in _SIDES else program.layout(kind)
        given, name = getattr(multipliers, kind), f"multipliers.{kind}"
        leaves: list[Any] = [None] * len(layout.shapes)
        if given is not None:
            if kind not in (*_SIDES, *program.code):
                raise ValueError(f"{name} must be None, since the problem has no {kind}")
            leaves = [cast(leaf, program.dtype) for leaf in layout.conform(given, name, lead)]
            for leaf in leaves:
                if kind != "equality" and is_readable(leaf) and _has_negative(leaf):
                    raise ValueError(f"{name} must be at least 0, got {np.nanmin(leaf)}")
        if kind not in _SIDES:
            rows += leaves
    return rows


_SIDES = ("lower", "upper")


@settings.own()
def _bound(program: Program, bound: PyTree, side: str) -> list[Array]:
    """Returns a bound's leaves, one for each array of `x`.

    A bound with the structure of `x` may include the leaves that are not numbers. A bound with no
    number at all is an error.
    """
    numbers = numeric(bound)[0]
    leaves = program.variables.conform(numbers if jax.tree.leaves(numbers) else bound, side)
    return [cast(leaf, program.dtype) for leaf in leaves]


def _has_negative(array: Any) -> bool:
    shards = getattr(array, "addressable_shards", None)
    parts = [array] if shards is None else [shard.data for shard in shards]
    return any((np.asarray(part) < 0).any() for part in parts)


@settings.own()
def _check_bounds(bounds: dict[str, list[Any]], leaves: int) -> None:
    def known(side: str, index: int, free: float) -> np.ndarray:
        given = side in bounds and is_readable(bounds[side][index])
        return np.asarray(bounds[side][index] if given else free)

    for index in range(leaves if bounds else 0):
        lower, upper = np.broadcast_arrays(
            known("lower", index, -np.inf), known("upper", index, np.inf)
        )
        wrong = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        if wrong.any():
            raise ValueError(
                "lower must be at most upper, with a finite value between them, got "
                f"lower = {lower[wrong][0]} and upper = {upper[wrong][0]}"
            )
