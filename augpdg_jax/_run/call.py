"""The arguments of one solve, and its result in flat and in the user's form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import PyTree, first, join
from .._core.solution import Multipliers, Outcome, Residuals, Solution, Status
from .._methods.method import Method
from .._plan.plan import Plan
from .._problem.model import Model
from .._problem.start import Start


class Call(NamedTuple):
    model: Model
    start: Start
    method: Method
    tol: Array
    max_steps: Array
    plan: Plan
    # Whether the method should suspect kinks. If this is `None`, it does where the code has any.
    rough: Array | None = None

    def refusal(self, y: Array) -> Array:
        """The status for input that would have raised an error, had it not been traced."""
        model, tol = self.model, self.tol
        valid = self.method.valid() & (tol > 0) & jnp.isfinite(tol) & (self.max_steps >= 0)
        valid &= jnp.all(y >= model.floor)
        lower, upper = model.bound("lower"), model.bound("upper")
        valid &= jnp.all((lower < jnp.inf) & (upper > -jnp.inf))
        return first((jnp.any(lower > upper), Status.INFEASIBLE), (~valid, Status.NONFINITE))


def flatten(model: Model, solution: Solution) -> tuple[Array, Array]:
    """The solution's `x` and its constraints' multipliers, as vectors."""
    rows = solution.multipliers.inequality, solution.multipliers.equality
    return join(jax.tree.leaves(solution.x), model.dtype), join(jax.tree.leaves(rows), model.dtype)


def unflatten(
    model: Model, x: Array, y: Array, lower: Array, upper: Array
) -> tuple[PyTree, Multipliers]:
    variables, rows = model.program.variables, model.program.rows
    x, lower, upper = (variables.tree(variables.split(vector)) for vector in (x, lower, upper))
    inequality, equality = rows.tree(rows.split(y))
    return x, Multipliers(inequality, equality, lower, upper)


def as_solution(model: Model, end: Outcome) -> Solution:
    bounds = jnp.maximum(end.bound_multipliers, 0), jnp.maximum(-end.bound_multipliers, 0)
    x, multipliers = unflatten(model, end.x, end.y, *bounds)
    return Solution(x, end.objective, multipliers, end.status, end.steps, end.residuals)


def blank_solutions(model: Model, lanes: tuple[int, ...]) -> Solution:
    """Returns a solution of zeros with these leading axes. Only the model's shapes are read."""
    layouts = model.program.variables, model.program.rows

    def one() -> Solution:
        x, y = (jnp.zeros(layout.size, model.dtype) for layout in layouts)
        zero, count = jnp.zeros((), model.dtype), jnp.int32(0)
        return as_solution(model, Outcome(x, y, x, zero, Residuals(zero, zero, zero), count, count))

    return jax.tree.map(lambda a: jnp.zeros((*lanes, *a.shape), a.dtype), jax.eval_shape(one))
