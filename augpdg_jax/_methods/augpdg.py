"""Aug-PDG: iteration (7) of Meng and Li (2022), a primal-dual gradient step of fixed length.

The paper has inequalities only. Equalities, bounds and the statuses are our additions, and leave
the iterates of the paper's problems as they are.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.arrays import PyTree, first, is_traced, positive_scalar
from .._core.solution import Status
from .._problem import lagrangian
from .._problem.local_scaling import LocalScaling
from .._problem.model import Model
from .method import LaneMethod, Signals

# A check of the point costs as much as some hundred steps. So the interval between two checks grows
# by this factor while the steps keep getting shorter, and is otherwise the shortest again.
_SHORTEST_INTERVAL, _LONGEST_INTERVAL, _GROWTH = 64, 4096, 3


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State:
    x: PyTree
    multipliers: PyTree
    move: Array  # This is the length of the latest step.
    checked_move: Array  # This is what `move` was at the latest check.
    interval: Array  # The two counts of steps are floats, as all that a tape holds.
    until_check: Array
    limit: Array  # An iterate of this size has lost its start in rounding, and so has diverged.


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class AugPDG(LaneMethod):
    """Iteration (7) of Meng and Li (2022), to the letter: no scaling and no safeguard.

    Both lines start from the same old point::

        y    = max(rho * g(x) + lam, 0)
        x+   = x - alpha * (grad f(x) + Jg(x)' y)
        lam+ = lam + (alpha / rho) * (y - lam)

    An equality is treated alike, without the `max`, and bounds are a projection of `x+`.

    Args:
        alpha: The step size, with `0 < alpha <= rho`.
        rho: The penalty.

    Example:
        >>> problem = ap.Problem(lambda x: x**2, inequality=lambda x: 1 - x)
        >>> path = ap.trajectory(problem, 0.0, steps=2, method=ap.AugPDG(0.1, 1.0))
        >>> [round(x, 3) for x in path.x.tolist()]
        [0.0, 0.1, 0.18]
    """

    alpha: ArrayLike
    rho: ArrayLike

    default_steps: ClassVar[int] = 100_000
    leafwise: ClassVar[bool] = True
    in_trajectory: ClassVar[bool] = True
    safeguarded: ClassVar[bool] = False

    def __post_init__(self) -> None:
        rho, alpha = positive_scalar(self.rho, "rho"), positive_scalar(self.alpha, "alpha")
        # Compared in the coarser precision, so that float32(0.1) does not exceed 0.1.
        dtype = min(alpha.dtype, rho.dtype, key=lambda d: (d.kind != "f", d.itemsize))
        if not is_traced((alpha, rho)) and alpha.astype(dtype) > rho.astype(dtype):
            raise ValueError(f"alpha must be at most rho, got alpha = {alpha} and rho = {rho}")

    def tree_flatten(self) -> tuple[tuple[Any, Any], None]:
        return (self.alpha, self.rho), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any, Any]) -> "AugPDG":
        method = object.__new__(cls)  # The leaves may be gradients or axes, so go unchecked.
        vars(method).update(alpha=leaves[0], rho=leaves[1])
        return method

    def valid(self) -> Array:
        return jnp.logical_and(jnp.greater(self.alpha, 0), jnp.less_equal(self.alpha, self.rho))

    def iterate(self, model: Model, x: PyTree, lam: PyTree) -> tuple[PyTree, PyTree]:
        """Iteration (7)."""
        alpha, rho = (jnp.asarray(value, model.dtype) for value in (self.alpha, self.rho))
        y, term = lagrangian.constraint_term(model.rows, x, lam, rho, model.floor, model.guard)
        gradient = jax.grad(model.objective)(x)
        x = model.project(jax.tree.map(lambda x, a, b: x - alpha * (a + b), x, gradient, term))
        return x, lagrangian.dual_ascent(lam, y, alpha / rho)

    def init(
        self, model: Model, x: PyTree, lam: PyTree, penalty_factor: Array | float = 1
    ) -> State:
        limit = (1 + _size((x, lam))) / model.eps
        unknown, interval = jnp.full_like(limit, jnp.inf), jnp.full_like(limit, _SHORTEST_INTERVAL)
        return State(x, lam, unknown, unknown, interval, interval, limit)

    def rescale(self, model: Model, state: State, local: LocalScaling) -> State:
        longer = jnp.minimum(_GROWTH * state.interval, _LONGEST_INTERVAL)
        interval = jnp.where(state.move < state.checked_move, longer, _SHORTEST_INTERVAL)
        return replace(state, checked_move=state.move, interval=interval, until_check=interval)

    def step(self, model: Model, state: State) -> State:
        x, lam = self.iterate(model, state.x, state.multipliers)
        if model.leafwise:  # No stopping test follows, so nothing is measured.
            return replace(state, x=x, multipliers=lam)
        move = _size((x - state.x, lam - state.multipliers))
        return replace(state, x=x, multipliers=lam, move=move, until_check=state.until_check - 1)

    def is_due(self, model: Model, state: State, target: Array) -> Array:
        """It reads only the step's length. A step that overflows has no length within the limit."""
        return (state.until_check <= 0) | ~((state.move > target) & (state.move < state.limit))

    def signals(self, model: Model, state: State) -> Signals:
        # An overflow leaves some entries infinite, and those turn others into NaN.
        entries = jnp.abs(jnp.concatenate([state.x, state.multipliers]))
        failure = first(
            (jnp.any(entries > state.limit), Status.DIVERGED),
            (jnp.any(jnp.isnan(entries)), Status.NONFINITE),
            (state.move == 0, Status.STALLED),
        )
        return Signals(state.until_check <= 0, state.move, failure)


def _size(tree: PyTree) -> Array:
    """The sum of the leaves' largest magnitudes."""
    return sum(jnp.max(jnp.abs(leaf)) for leaf in jax.tree.leaves(tree) if leaf.size)  # type: ignore[return-value]
