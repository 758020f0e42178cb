"""Adds constraints to any Optax optimiser, by making it the primal half of iteration (7)."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from .._core import settings
from .._core.arrays import Layout, PyTree, is_traced, positive_scalar, scalar, select
from .._core.leaves import Restore, numeric
from .._core.solution import Multipliers
from .._core.trees import require_alike
from .._problem import lagrangian

Constraints = Callable[..., PyTree]
_FLOORS = {"inequality": 0.0, "equality": -jnp.inf}
# `dual_step` may exceed `rho` by this factor, because 0.1 in float32 is larger than in float64.
_ROUNDING = 1 + 1e-6
# These are the states of Optax's wrappers that can hold back a step.
_DELAYING_STATES = optax.MultiStepsState, optax.ApplyIfFiniteState, optax.ApplyEvery


class ConstrainedState(NamedTuple):
    """The state of `constrained`: the step count, the multipliers and the inner state.

    Example:
        >>> state = ap.constrained(optax.sgd(0.1), lambda x: x - 1).init(jnp.zeros(2))
        >>> state.multipliers.inequality.tolist()
        [0.0, 0.0]
    """

    count: Array  # type: ignore[assignment]
    multipliers: Multipliers
    inner_state: optax.OptState


jax.export.register_namedtuple_serialization(
    ConstrainedState, serialized_name="augpdg_jax.ConstrainedState"
)


def constrained(
    optimizer: optax.GradientTransformation,
    inequality: Constraints | None = None,
    equality: Constraints | None = None,
    rho: optax.ScalarOrSchedule = 1.0,
    dual_step: optax.ScalarOrSchedule = 0.1,
    *,
    multipliers: Multipliers | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Wraps `optimizer` so that it respects `inequality(x) <= 0` and `equality(x) == 0`.

    `update(objective_grads, state, x, **extra)` does::

        y       = max(rho * g(x) + lam, 0)           # without the max for an equality
        updates = optimizer(objective_grads + Jg(x)' y)
        lam+    = lam + (dual_step / rho) * (y - lam)

    The multipliers stay as they are while the inner optimiser holds back its step.
    With `optax.sgd(alpha)` and `dual_step=alpha` this is iteration (7). Each constraint function
    gets those extra keywords that it accepts, and the inner optimiser gets them all.

    Args:
        optimizer: Any Optax transformation.
        inequality: Returns a pytree of arrays.
        equality: Returns a pytree of arrays.
        rho: The penalty, or its schedule.
        dual_step: The multipliers' step size, or its schedule. It must be at most `rho`.
        multipliers: The first multipliers, which are zeros by default. Under `scan` the state's
            shapes must be known from the start. So if a function needs a keyword and returns more
            than one scalar, either give `multipliers` or call `init(x, **extra)`.

    Example:
        >>> optimizer = ap.constrained(optax.sgd(0.1), inequality=lambda x: 1 - x)
        >>> x = jnp.zeros(())
        >>> updates, state = optimizer.update(2 * x, optimizer.init(x), x)
        >>> print(f"{optax.apply_updates(x, updates):.2f} {state.multipliers.inequality:.2f}")
        0.10 0.10
    """
    pairs = ("inequality", inequality), ("equality", equality)
    functions = {kind: function for kind, function in pairs if function is not None}
    _check(optimizer, functions, rho, dual_step, multipliers)
    inner: Any = optimizer
    # `MultiSteps` already accepts extra arguments.
    if not isinstance(optimizer, optax.MultiSteps):
        inner = optax.with_extra_args_support(optimizer)

    @settings.own()
    def init(params: PyTree, **extra: Any) -> ConstrainedState:
        x = _variables(params)
        start = {
            kind: _start(kind, function, x, extra, getattr(multipliers, kind, None))
            for kind, function in functions.items()
        }
        return ConstrainedState(jnp.zeros((), jnp.int32), Multipliers(**start), inner.init(params))

    @settings.own()
    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, ConstrainedState]:
        if params is None:
            raise ValueError("update needs the parameters: call update(grads, state, params)")
        penalty, step = (v(state.count) if callable(v) else v for v in (rho, dual_step))
        # If the schedules cross, a share above 1 could make a multiplier negative.
        share = jnp.minimum(step / penalty, 1)
        x, restore = numeric(_variables(params))
        if functions:
            require_alike(updates, x, "the gradients must be shaped like the parameters")
        old, new = {}, {}
        for kind, function in functions.items():
            values = _bound_to_keywords(function, extra, restore)
            lam = old[kind] = _shaped(
                kind, getattr(state.multipliers, kind), jax.eval_shape(values, x)
            )
            floor = jax.tree.map(lambda _, kind=kind: _FLOORS[kind], lam)
            y, term = lagrangian.constraint_term(values, x, lam, penalty, floor)
            updates = jax.tree.map(jnp.add, updates, term)
            new[kind] = lagrangian.dual_ascent(lam, y, share)
        steps, inner_state = inner.update(updates, state.inner_state, params, **extra)
        moves = _has_stepped(state.inner_state, inner_state) & _is_finite(new)
        count = jnp.asarray(optax.safe_increment(state.count))
        return steps, ConstrainedState(count, Multipliers(**select(moves, new, old)), inner_state)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _variables(params: PyTree) -> PyTree:
    return params.fast if isinstance(params, optax.LookaheadParams) else params


def _has_stepped(before: optax.OptState, after: optax.OptState) -> Array:
    """Whether the optimiser has stepped. A wrapper may be accumulating, or may skip a batch."""

    def wrappers(state: optax.OptState) -> list[Any]:
        nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, _DELAYING_STATES))
        return [node for node in nodes if isinstance(node, _DELAYING_STATES)]

    stepped = jnp.bool(True)
    for old, new in zip(wrappers(before), wrappers(after), strict=True):
        if isinstance(new, optax.MultiStepsState):
            stepped &= new.gradient_step != old.gradient_step
            stepped &= _has_stepped(old.inner_opt_state, new.inner_opt_state)
        elif isinstance(new, optax.ApplyIfFiniteState):
            stepped &= new.last_finite & _has_stepped(old.inner_state, new.inner_state)
        else:
            stepped &= new.count == 0
    return stepped


def _is_finite(tree: PyTree) -> Array:
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)], bool))


def _dtype(x: PyTree) -> Any:
    dtypes = (jnp.result_type(leaf) for leaf in jax.tree.leaves(x))
    return max((d for d in dtypes if d.kind == "f" and d.itemsize > 4), default=jnp.float32)


def _accepted(function: Constraints, extra: dict[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return extra
    return {name: extra[name] for name in list(parameters)[1:] if name in extra}


def _bound_to_keywords(
    function: Constraints, extra: dict[str, Any], restore: Restore
) -> Callable[[PyTree], PyTree]:
    keywords = _accepted(function, extra)
    return lambda x: jax.tree.map(
        lambda a: jnp.asarray(a, _dtype(x)), function(restore(x), **keywords)
    )


def _start(
    kind: str, function: Constraints, x: PyTree, extra: dict[str, Any], given: PyTree
) -> PyTree:
    """The first multipliers of one kind of constraint.

    If the function needs keywords that `init` was not given, its shapes are unknown. The
    multipliers are then one scalar, which the first update broadcasts.
    """
    x, restore = numeric(x)
    given = jax.tree.map(lambda a: jnp.asarray(a, _dtype(x)), 0 if given is None else given)
    # `optax.tree_map_params` calls `init` without arrays, only to learn the state's structure.
    if not jax.tree.leaves(x):
        return given
    signature = inspect.signature(function)
    try:
        signature.bind(x, **_accepted(function, extra))
    except TypeError:
        return given
    try:
        return _shaped(kind, given, jax.eval_shape(_bound_to_keywords(function, extra, restore), x))
    except (TypeError, KeyError, AttributeError):
        if extra or len(signature.parameters) == 1:
            raise
        return given  # The function's keywords look optional, but it fails without them.


def _shaped(kind: str, lam: PyTree, like: PyTree) -> PyTree:
    layout = Layout.of(like)
    pairs = zip(layout.conform(lam, f"multipliers.{kind}"), jax.tree.leaves(like), strict=True)
    return layout.tree([jnp.broadcast_to(a, b.shape).astype(b.dtype) for a, b in pairs])


@settings.own()
def _check(
    optimizer: Any, functions: dict[str, Any], rho: Any, dual_step: Any, multipliers: Any
) -> None:
    if not isinstance(optimizer, optax.GradientTransformation | optax.MultiSteps):
        raise TypeError(
            f"optimizer must be an Optax optimiser, such as optax.adam(1e-2), got {optimizer!r}"
        )
    for kind, function in functions.items():
        if not callable(function):
            raise TypeError(f"{kind} must be a function of x, got {type(function).__name__}")
    most = jnp.inf if callable(rho) else positive_scalar(rho, "rho")
    step = 0 if callable(dual_step) else scalar(dual_step, "dual_step")
    if not is_traced((step, most)) and not 0 <= step <= most * _ROUNDING:
        raise ValueError(f"dual_step must be between 0 and rho = {most}, got {step}")
    if multipliers is not None and not isinstance(multipliers, Multipliers):
        raise TypeError(f"multipliers must be an augpdg_jax.Multipliers, got {multipliers!r}")
    for leaf in jax.tree.leaves(getattr(multipliers, "inequality", None)):
        if not is_traced(leaf) and (np.asarray(leaf) < 0).any():
            raise ValueError(f"multipliers.inequality must be at least 0, got {np.min(leaf)}")
