"""Smooth constrained optimisation in JAX: batched, differentiable, with an honest status."""

from . import examples, plots, theory
from ._drivers.optax_wrapper import ConstrainedState, constrained
from ._drivers.solve import solve, solve_batch
from ._drivers.trajectory import trajectory, trajectory_batch
from ._methods.adaptive import Adaptive
from ._methods.augpdg import AugPDG
from ._methods.auto import Auto
from ._methods.newton import Newton
from ._model.problem import Problem
from ._model.solution import Multipliers, Residuals, Solution, Status, Trajectory
from ._study.monte_carlo import monte_carlo
from ._study.sampling import sample_starts
from ._study.summary import Study

__version__ = "0.1.0"

__all__ = [
    "Adaptive",
    "AugPDG",
    "Auto",
    "ConstrainedState",
    "Multipliers",
    "Newton",
    "Problem",
    "Residuals",
    "Solution",
    "Status",
    "Study",
    "Trajectory",
    "constrained",
    "examples",
    "monte_carlo",
    "plots",
    "sample_starts",
    "solve",
    "solve_batch",
    "theory",
    "trajectory",
    "trajectory_batch",
]
