"""Feasibility restoration: barrier steps that minimise the violation alone.

A restoration solves `min |W p|^2 / 2` with `c + s = p` and `s >= 0`, within the bounds (compare
Wächter and Biegler 2006, section 3.3). With `y = W^2 p`, Newton's equations are the regular
phase's, with no objective and with elastic constraints.

A search for a feasible point sets `p = c + s` at each trial, so every step lowers the violation. It
takes Gauss-Newton steps while those are quick, and Newton's otherwise (Fletcher and Xu 1987). The
final restoration must converge to a positive minimum, often along a curved valley. So it leaves `p`
free, and its steps may miss `c + s = p` as the regular phase's may miss `c + s = 0`.
"""

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import finite_or, first
from . import constants as tuned
from . import line_search, probes, progress
from .acceptance import Measures
from .line_search import Candidate
from .newton import Equations
from .state import Evaluation, Event, Phase, State, replace


def enter(here: Evaluation, state: State) -> State:
    """Begins a restoration at a new start. `here` has the constraints' values at that start."""
    kinds, rows, weights = here.system.kinds, here.values.rows, state.scaling.weights
    violation = weights * kinds.violations(rows)
    worst, squares = here.system.reduce("max sum", violation, violation**2 / 2)
    mu = tuned.BARRIER * worst**2 + jnp.finfo(rows.dtype).eps ** 2

    # These slacks and multipliers are optimal for the barrier problem with `x` held fixed.
    scaled = rows * weights
    root = jnp.hypot(scaled, 2 * jnp.sqrt(mu))
    best = jnp.where(scaled > 0, 2 * mu / (root + scaled), (root - scaled) / 2) / weights
    s = jnp.where((state.iterate.s > 0) & ~kinds.bound, best, state.iterate.s)
    return replace(
        state,
        phase=Phase.RESTORATION,
        iterate={"s": s, "y": jnp.where(s > 0, mu / s, scaled * weights)},
        barrier={"mu": mu, "monotone": False},
        restoration={
            "target": state.start.target * squares,
            "last_squares": jnp.inf,
            "gauss_newton": ~kinds.linear & ~state.start.final,
            "level": jnp.inf,
            "level_steps": 0,
        },
    )


def candidate(here: Evaluation, state: State, _: Candidate) -> Candidate:
    weights, search, rows = state.scaling.weights, state.search, here.values.rows
    s = line_search.slacks(here, _along(search.residual, state), state)
    of_bounds = jnp.where(here.point.s > 0, jnp.maximum(here.point.s, -rows), 0)
    s = jnp.where(weights > 0, s, of_bounds)
    elastic_p = _trial_elastic(here, s, state)
    miss = jnp.where(weights > 0, rows + s - elastic_p, 0)
    old_miss = search.residual - state.restoration.elastic_p
    y = state.iterate.y + search.direction.y
    squares, violation, log_growth, price_rise = here.system.reduce(
        "sum sum log sum",
        (elastic_p * weights) ** 2 / 2,
        jnp.abs(miss) * weights,
        line_search.growth(s, state),
        jnp.where(weights > 0, y * (miss - old_miss), 0),
    )
    return Candidate(s, Measures(squares, violation, 0 * squares), log_growth, price_rise)


def accept(here: Evaluation, new: Candidate, state: State) -> State:
    return replace(state, restoration={"elastic_p": _trial_elastic(here, new.s, state)})


def _trial_elastic(here: Evaluation, s: Array, state: State) -> Array:
    """Returns the elastic variable `p` at the trial point."""
    free = state.start.final & (state.search.alpha > 0)
    elastic_p = jnp.where(free, _along(state.restoration.elastic_p, state), here.values.rows + s)
    return jnp.where(state.scaling.weights > 0, elastic_p, 0)


def _along(old: Array, state: State) -> Array:
    """Moves `c + s` or `p` towards the value that the whole step gives both."""
    search, weights = state.search, state.scaling.weights
    return old + search.alpha * ((state.iterate.y + search.direction.y) / weights / weights - old)


def equations(here: Evaluation, state: State, regular: Equations) -> Equations:
    (x, s, y), kinds, mu = here.point, here.system.kinds, state.barrier.mu
    scale = jnp.maximum(state.scaling.variables, jnp.abs(x))
    residual = (regular.rows + s) * state.scaling.weights
    f_scale = here.system.reduce("sum", residual**2 / 2)[0] + mu
    metric = f_scale / scale / scale
    # Without a proximal term, the barrier would push the variables off to infinity.
    a = tuned.RESTORATION_PROXIMAL * mu / state.scaling.variables**2
    a += jnp.finfo(x.dtype).eps ** 0.5 * jnp.maximum(metric - jnp.abs(here.values.diagonal), 0)
    softness = finite_or(1 / state.scaling.weights, 0) ** 2
    return replace(
        regular,
        scales={"variables": scale, "objective": f_scale},
        a=a,
        b=softness + jnp.where(kinds.inequality, s / y, 0),
        softness=softness,
        elastic=True,
        inexact=False,
        metric=metric,
    )


def monitor(here: Evaluation, e: Equations, state: State) -> State:
    """Adds this phase's objective to the step's slope, and raises the event that ends the phase."""
    kinds, old, eps = here.system.kinds, state.restoration, jnp.finfo(here.tol.dtype).eps
    violations, weights, search = kinds.violations(e.rows), state.scaling.weights, state.search
    slope, with_slacks, worst, squares, comparable, gap = here.system.reduce(
        "sum sum max sum sum sum",
        old.elastic_p * (here.point.y + search.direction.y) - (old.elastic_p * weights) ** 2,
        (weights * search.residual) ** 2 / 2,
        weights * violations,
        (weights * violations) ** 2 / 2,
        (state.origin.weights * violations) ** 2,
        here.point.s * here.point.y,
    )
    feasible = worst <= jnp.maximum(tuned.FEASIBLE * here.tol, tuned.ROUNDING * eps)
    convex = state.regularisation.damping <= state.regularisation.least_damping
    proved = convex & ~old.gauss_newton & probes.is_infeasible(here, e, here.values.residual)

    # A search for a feasible point need not converge. The search ends once the violation has
    # levelled off, unless the barrier is what keeps the violation up. Only the final restoration
    # must prove infeasibility.
    falls = squares < tuned.PROGRESS * old.level
    level_steps = jnp.where(falls | (gap > tuned.BARRIER_SHARE * squares), 0, old.level_steps + 1)
    searching = ~kinds.linear & ~state.start.final
    levelled = searching & (level_steps > tuned.TREND) & (state.witness.objective == jnp.inf)

    new = progress.counted(with_slacks, state)
    stuck = (new.idle > tuned.IDLE) | progress.is_overdue(state) | progress.has_broken_down(state)
    event = first(
        (feasible, Event.FEASIBLE),
        (squares <= old.target, Event.RESTORED),
        (proved | levelled, Event.INFEASIBLE),
        (stuck, Event.FAILED),
        otherwise=Event.NONE,
    )
    restoration = old._replace(
        last_squares=with_slacks,
        gauss_newton=searching & (with_slacks < tuned.GAUSS_NEWTON * old.last_squares),
        level=jnp.where(falls, squares, old.level),
        level_steps=level_steps,
        nearest=jnp.where(comparable < old.least_violation, here.point.x, old.nearest),
        least_violation=jnp.minimum(comparable, old.least_violation),
    )
    search = search._replace(slope=search.slope + slope)
    return replace(state, event=event, search=search, progress=new, restoration=restoration)
