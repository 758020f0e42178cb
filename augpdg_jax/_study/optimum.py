"""A solved problem in flat form, for analysis with dense matrices."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from .._calls import inputs
from .._core import memory
from .._core.arrays import PyTree
from .._core.problem import Problem
from .._core.solution import Solution, Status
from .._problem.model import Model


def require_solved(solution: Solution) -> None:
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be an augpdg_jax.Solution, got {type(solution).__name__}")
    if np.ndim(solution.status):
        raise ValueError(f"solution must be of one problem, got a batch of {solution.status.size}")
    status = Status(int(solution.status))
    if status != Status.SOLVED:
        raise ValueError(
            f"solution must have the status SOLVED, got {status.name}. {status.message}"
        )


@dataclass(frozen=True)
class Optimum:
    model: Model
    x: Array
    y: Array
    jacobian: np.ndarray

    @classmethod
    def of(cls, problem: Problem, solution: Solution, params: PyTree) -> "Optimum":
        require_solved(solution)
        model, start = inputs.prepare(problem, solution.x, params, solution.multipliers)
        advice = "The theory tools use dense matrices; try a smaller instance."
        memory.require(
            32 * model.size**2, f"Analysing {model.size:,} variables and constraints", advice
        )
        x, y = start.packed(model)
        return cls(model, x, y, np.asarray(_jacobian(model, x), float))


@jax.jit
def _jacobian(model: Model, x: Array) -> Array:
    return jax.jacrev(model.rows)(x)
