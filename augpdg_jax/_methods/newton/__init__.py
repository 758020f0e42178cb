"""A method of multipliers whose subproblems get damped semismooth Newton steps.

The outer iteration is Framework 17.3 of Nocedal and Wright (2006), with the bounds kept in the
subproblem. Hermans, Themelis and Patrinos (2019), "QPALM: a Newton-type proximal augmented
Lagrangian method for quadratic programs", pair it with such steps. We depart from them in four
ways.

- The line search is inexact, because the functions are nonlinear.
- The proximal term only damps each step.
- A subproblem ends once its Newton decrement is small beside the dual step.
- The dual step is corrected by the linearised constraints.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arrays import finite_or, largest, ratio
from ..._core.solution import RUNNING, Status
from ..._linalg.dense import DENSE_LIMIT
from ..._problem import lagrangian
from ..._problem.lagrangian import Point, block_width
from ..._problem.local_scaling import LocalScaling
from ..._problem.model import Model
from ..method import LaneMethod, Signals
from ..penalty import penalties, typical_curvature
from . import constants as tuned
from .direction import newton_direction
from .equilibration import equilibrate
from .line_search import search
from .linear_solvers import Dense, MatrixFree, Solver


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State:
    x: Array
    multipliers: Array  # The best estimate of the multipliers, from the last step's linear model.
    lam: Array
    rho: Array
    scale: Array  # The variables' scales.
    metric: Array  # The diagonal matrix that `damping` multiplies.
    curvature: Array  # The objective's typical curvature, in the equilibrated variables.
    penalty: Array  # `rho` adds these multiples of `curvature` along the constraints' gradients.
    damping: Array
    last_violation: Array  # Each constraint's violation at the last dual step.
    new_subproblem: Array  # Whether the last step moved `lam`, so that a new subproblem begins.
    idle: Array  # The number of steps in a row that have not moved `x`.
    nonfinite: Array  # Whether NaN or inf has cut one of the idle steps short.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Newton(LaneMethod):
    """Damped semismooth Newton steps on the augmented Lagrangian, for ill-conditioned problems.

    Args:
        dense: Whether to factorise the n-by-n Newton matrix, or to use conjugate gradients and
            O(n + m) memory. By default it factorises up to 2,000 variables.

    Example:
        >>> problem = ap.Problem(lambda x: x[0] ** 2 + 1e4 * x[1] ** 2, lambda x: 1 - x.sum())
        >>> print(f"{ap.solve(problem, [0.0, 0.0], method=ap.Newton()).objective:.3f}")
        1.000
    """

    dense: bool | None = field(default=None, metadata={"static": True})

    default_steps: ClassVar[int] = 3000
    polish: ClassVar[float] = 1e-4
    patience: ClassVar[int] = 150

    def __post_init__(self) -> None:
        if self.dense is not None and not isinstance(self.dense, bool):
            raise TypeError(f"dense must be True, False or None, got {self.dense!r}")

    def factorises(self, model: Model) -> bool:
        return model.program.variables.size <= DENSE_LIMIT if self.dense is None else self.dense

    def workspace(self, model: Model) -> int:
        n = model.program.variables.size
        matrices = (
            5 * n * n + 4 * min(n, block_width(model.size)) * model.size
            if self.factorises(model)
            else 0
        )
        return super().workspace(model) + matrices

    def init(self, model: Model, x: Array, lam: Array, penalty_factor: Array | float = 1) -> State:
        ones, zero = jnp.ones_like(lam), jnp.zeros((), model.dtype)
        return State(
            x=model.project(x),
            multipliers=lam,
            lam=lam,
            rho=ones,
            scale=jnp.ones_like(x),
            metric=jnp.ones_like(x),
            curvature=zero,
            penalty=tuned.FIRST_PENALTY * penalty_factor * ones,
            damping=zero + tuned.FIRST_DAMPING,
            last_violation=jnp.inf * ones,
            new_subproblem=jnp.bool(True),
            idle=jnp.int32(0),
            nonfinite=jnp.bool(False),
        )

    def rescale(self, model: Model, state: State, local: LocalScaling) -> State:
        state = replace(state, scale=local.scale)

        def with_new_penalties() -> State:
            factor, slopes = equilibrate(model, local)
            radius = 1 + largest(local.x / (local.scale * factor))
            curvature = typical_curvature(
                local.curvature * factor**2, local.gradient * factor, radius, state.curvature
            )
            rho = penalties(state.penalty * curvature, slopes)
            metric = curvature / (factor * local.scale) ** 2
            return replace(state, rho=rho, metric=metric, curvature=curvature)

        return jax.lax.cond(state.new_subproblem, with_new_penalties, lambda: state)

    def step(self, model: Model, state: State) -> State:
        def evaluate(x: Array) -> Point:
            return lagrangian.evaluate(model, x, state.lam, state.rho, 1 / state.rho)

        old = evaluate(state.x)
        active_rho = jnp.where(old.y > model.floor, state.rho, 0)
        operator = lagrangian.kkt_operator(model, old.x, state.multipliers)
        solver: Solver = (Dense if self.factorises(model) else MatrixFree)(
            operator, state.scale, active_rho
        )
        direction = newton_direction(model, solver, old, state.damping, state.metric)
        found = search(model, evaluate, old, direction.dx, state.scale)
        new, full = found.best, found.step_size > tuned.FULL_STEP

        # One more solve gives the Newton decrement, to compare with what a dual step would gain.
        next_dx = finite_or(solver.solve(direction.factor, -new.gradient), 0)
        projected = jnp.where(model.blocked(new.x, -new.gradient), 0, new.gradient)
        off_bounds = ratio(projected**2, solver.diagonal + direction.damping * state.metric)
        primal = jnp.sum(jnp.where(direction.free, -next_dx * new.gradient, off_bounds))
        violation = jnp.abs(jnp.maximum(model.rows(new.x), (model.floor - state.lam) / state.rho))
        dual = jnp.sum(violation * state.rho * violation)

        # The same solve gives multipliers from the linear model, which are free of the rounding in
        # `rho * c`.
        dy = active_rho * operator(next_dx, jnp.zeros_like(active_rho))[1]
        believed = (new.y > model.floor) & (primal <= tuned.LINEAR_MODEL * dual)
        y = jnp.maximum(new.y + jnp.where(believed, dy, 0), model.floor)

        rounding = tuned.STEP_ROUNDING * model.eps * (jnp.abs(old.x) + model.eps * state.scale)
        moved = jnp.any(jnp.abs(new.x - old.x) > rounding)
        ready = (full & (primal <= tuned.INEXACTNESS * dual)) | ~moved

        rise = jnp.where(found.step_size < tuned.SHORT_STEP, tuned.DAMPING_RISE, 1)
        damping = direction.damping * jnp.where(full, tuned.DAMPING_FALL, rise)
        return replace(
            state,
            x=new.x,
            multipliers=y,
            lam=jnp.where(ready, y, state.lam),
            penalty=jnp.where(ready, _next_penalty(model, state, violation), state.penalty),
            damping=jnp.clip(damping, model.eps**2, 1 / model.eps),
            last_violation=jnp.where(ready, violation, state.last_violation),
            new_subproblem=ready,
            idle=jnp.where(moved, 0, state.idle + 1),
            nonfinite=found.nonfinite | (~moved & state.nonfinite),
        )

    def signals(self, model: Model, state: State) -> Signals:
        """Asks for a check after every step, since a Newton step costs more than a check."""
        stuck = jnp.where(state.nonfinite, Status.NONFINITE, Status.STALLED)
        failure = jnp.where(state.idle > tuned.MOST_IDLE, stuck, RUNNING)
        return Signals(jnp.bool(True), jnp.full((), jnp.inf, model.dtype), failure)


def _next_penalty(model: Model, state: State, violation: Array) -> Array:
    """The penalties, raised for each constraint whose violation is slow to fall."""
    slow = violation > tuned.PROGRESS * state.last_violation
    most = model.eps**tuned.LARGEST_PENALTY_POWER
    return jnp.where(slow, jnp.minimum(tuned.PENALTY_GROWTH * state.penalty, most), state.penalty)
