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

from .._core.arrays import PyTree, is_traced, largest, positive_scalar
from .._core.solution import RUNNING, Status
from .._problem import lagrangian
from .._problem.local_scaling import LocalScaling
from .._problem.model import Model
from .method import LaneMethod, Signals

_CHECK_EVERY = 64  # steps; a check costs some 30, and finds the best point so far


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State:
    x: PyTree
    multipliers: PyTree
    move: Array  # the last step's length
    age: Array  # steps since the last check
    limit: Array  # a size past which the start is lost in rounding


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
        method = object.__new__(cls)  # unchecked: the leaves may be gradients, axes or a batch
        vars(method).update(alpha=leaves[0], rho=leaves[1])
        return method

    def valid(self) -> Array:
        return jnp.logical_and(jnp.greater(self.alpha, 0), jnp.less_equal(self.alpha, self.rho))

    def init(
        self, model: Model, x: PyTree, lam: PyTree, penalty_factor: Array | float = 1
    ) -> State:
        limit = (1 + _size((x, lam))) / model.eps
        return State(x, lam, jnp.full_like(limit, jnp.inf), jnp.int32(0), limit)

    def rescale(self, model: Model, state: State, local: LocalScaling) -> State:
        return replace(state, age=jnp.int32(0))

    def step(self, model: Model, state: State) -> State:
        alpha, rho = (jnp.asarray(value, model.dtype) for value in (self.alpha, self.rho))
        x, lam = state.x, state.multipliers
        y, term = lagrangian.constraint_term(model.rows, x, lam, rho, model.floor, model.guard)
        gradient = jax.grad(model.objective)(x)
        x = model.project(jax.tree.map(lambda x, a, b: x - alpha * (a + b), x, gradient, term))
        lam = lagrangian.dual_ascent(lam, y, alpha / rho)
        if model.leafwise:  # no stopping test follows, so nothing is measured
            return replace(state, x=x, multipliers=lam)
        move = _size((x - state.x, lam - state.multipliers))
        return State(x, lam, move, state.age + 1, state.limit)

    def signals(self, model: Model, state: State) -> Signals:
        lost = jnp.isnan(jnp.sum(jnp.abs(state.x)) + jnp.sum(jnp.abs(state.multipliers)))
        failure = jnp.where(
            _size((state.x, state.multipliers)) > state.limit,
            Status.DIVERGED,
            jnp.where(lost, Status.NONFINITE, jnp.where(state.move == 0, Status.STALLED, RUNNING)),
        )
        return Signals(state.age >= _CHECK_EVERY, state.move, failure)


def _size(tree: PyTree) -> Array:
    return sum(largest(leaf) for leaf in jax.tree.leaves(tree))  # type: ignore[return-value]
