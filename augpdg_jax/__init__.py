"""Smooth constrained optimisation in JAX, with batches, derivatives and a status to rely on."""

from . import examples, plots, theory
from ._api.explain import Explanation, explain
from ._api.minimize import minimize
from ._api.multistart.call import multistart
from ._api.multistart.result import MultistartResult
from ._api.optax_wrapper import ConstrainedState, constrained
from ._calls.solve import solve, solve_batch
from ._calls.trajectory import trajectory, trajectory_batch
from ._core.problem import Problem
from ._core.solution import Multipliers, Residuals, Solution, Status, Trajectory
from ._methods.adaptive import Adaptive
from ._methods.augpdg import AugPDG
from ._methods.auto import Auto
from ._methods.interior_point import InteriorPoint
from ._methods.newton import Newton
from ._study.monte_carlo import monte_carlo
from ._study.sampling import sample_starts
from ._study.summary import Study

__version__ = "0.1.0"

__all__ = [
    "Adaptive",
    "AugPDG",
    "Auto",
    "ConstrainedState",
    "Explanation",
    "InteriorPoint",
    "Multipliers",
    "MultistartResult",
    "Newton",
    "Problem",
    "Residuals",
    "Solution",
    "Status",
    "Study",
    "Trajectory",
    "constrained",
    "examples",
    "explain",
    "minimize",
    "monte_carlo",
    "multistart",
    "plots",
    "sample_starts",
    "solve",
    "solve_batch",
    "theory",
    "trajectory",
    "trajectory_batch",
]
