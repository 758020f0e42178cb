"""A regularised primal-dual interior-point method. `iteration.py` has its outline."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
from jax import Array

from ..._core.solution import Outcome
from ..._kkt.system import AnyMatrices, System
from ..method import Line, TileMethod
from . import evaluation, initial, iteration, log_line
from .state import State


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InteriorPoint(TileMethod):
    """A regularised primal-dual interior-point method.

    It finds the problem's sparsity and uses it. Once the start is moved inside the bounds, it calls
    no function on or outside them. Its `SOLVED` includes a second-order test.

    Example:
        >>> problem = ap.Problem(lambda p: p @ jnp.log(p), equality=lambda p: p.sum() - 1, lower=0)
        >>> ap.solve(problem, [1.0, 0.0], method=ap.InteriorPoint()).x.round(3).tolist()
        [0.5, 0.5]
    """

    default_steps: ClassVar[int] = 2000
    vectors: ClassVar[int] = 40
    more_columns: ClassVar[str] = log_line.COLUMNS

    @staticmethod
    def format_more(*values: Any) -> str:
        return log_line.format_more(*values)

    def begin(
        self, system: System, x: Array, y: Array, warm: Array, rough: Array, refusal: Array
    ) -> State:
        return initial.state(system, x, y, warm, rough, refusal)

    def advance(
        self, system: System, tol: Array, max_steps: Array, matrices: AnyMatrices, state: State
    ) -> tuple[AnyMatrices, State]:
        return iteration.advance(system, tol, max_steps, matrices, state)

    def refuses(self, system: System, tol: Array, matrices: AnyMatrices, state: State) -> Array:
        return iteration.only_backtracks(*evaluation.evaluate(system, tol, matrices, state))

    def request(self, state: State) -> tuple[Array, Array, Array]:
        return evaluation.request(evaluation.point(state), state)

    def outcome(self, state: State) -> Outcome:
        best = state.best
        scalars = best.objective, best.residuals, state.status, state.steps
        return Outcome(
            best.x, best.y, best.bound_multipliers, *jax.tree.map(lambda a: a[0], scalars)
        )

    def line(self, old: State, new: State) -> Line:
        return log_line.of_pass(old, new)
