"""The method's state for a tile. A vector is `[entries, lanes]`, and a scalar `[1, lanes]`."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arrays import finite_or
from ..._core.solution import Residuals
from ..._kkt.system import System
from ..._problem.scales import least_scale

#: An array. In what is given to `update`, a plain number may stand for one.
Field = Any


class Phase(enum.IntEnum):
    START = 0  # scales and slacks are chosen
    BARRIER = 1
    RESTORATION = 2  # barrier steps that minimise the violation
    ACTIVE_SET = 3  # Newton steps without the barrier, which the stopping test judges
    DONE = 4
    RAY = 5  # the functions are sampled ahead of iterates that diverge
    ORIGIN = 6  # and at the user's start, before the problem is called infeasible


class Event(enum.IntEnum):
    """What interrupts a phase. `events.py` responds."""

    NONE = 0
    NONFINITE = 1  # a function is not finite at the start
    BLOCKED = 2  # the violation will not fall
    RESTORED = 3
    INFEASIBLE = 4
    STALLED = 5
    SADDLE = 6
    DIVERGED = 7  # the iterates, far downhill
    FAILED = 8  # the attempt is hopeless
    LIMIT = 9
    CRAMPED = 10  # the first step is far longer than the bounds' distance allows
    FEASIBLE = 11  # at the end of a restoration
    PLATEAU = 12  # a variable has gone where the objective's slope in it is lost
    LEVELLED = 13  # the iterates have gone far, and the objective has stopped falling
    OBSTRUCTED = 14  # they have gone far, but towards a limit or a rising objective


class Iterate(NamedTuple):
    x: Field
    s: Field  # the slacks, `c + s = 0`; zero for an equality
    y: Field


class Search(NamedTuple):
    """The line search from the iterate."""

    direction: Iterate
    alpha: Field  # the step size
    dual_alpha: Field
    backtracks: Field  # negative if the next trial is taken whatever its merit
    objective: Field  # at the iterate
    violation: Field
    price: Field  # the Lagrangian's term for that violation, `y' (c + s)`
    slope: Field  # of the merit function
    curvature: Field  # This is that function's along the step, in the damping's unit.
    noise: Field  # in that function's value
    funnel: Field  # the most violation allowed
    gauss_newton: Field  # whether a restoration leaves out the constraints' curvature next


class ActiveSet(NamedTuple):
    """The active-set steps' own point. The iterate waits, in case they fail."""

    x: Field
    y: Field
    residual: Field  # before the last step
    move: Field  # the shortest step so far
    error: Field  # and the least error
    idle: Field  # steps since either fell
    steps: Field
    last_move: Field  # the length of the last step
    slow: Field  # how many steps were only a little shorter than the one before
    creeping: Field  # whether most were, as where the curvature vanishes

    @classmethod
    def at(cls, x: Field, y: Field, last_move: Field = jnp.inf) -> "ActiveSet":
        """Before the first of these steps."""
        return cls(x, y, 0, jnp.inf, jnp.inf, 0, 0, last_move, 0, False)


class Best(NamedTuple):
    x: Field
    y: Field
    bound_multipliers: Field
    objective: Field
    residuals: Residuals
    score: Field  # lower is better, and a solution's is negative


class Latest(NamedTuple):
    """What was last measured, for the log."""

    objective: Field
    residuals: Residuals


class Run(NamedTuple):
    """A run of steps from one start, or from the beginning or the end of a restoration."""

    scale: Field  # the variables' scales at its start
    interior: tuple[Field, Field]  # the points nearest to the bounds, in those scales
    weights: Field  # of the constraints in the violation
    crossover: Field  # the error at which active-set steps are tried
    steps: Field
    error: Field  # the least so far
    objective: Field  # likewise
    idle: Field  # steps since either fell
    violation: Field  # at its first step
    last_violation: Field
    proximal: Field  # the variables' regularisation, as a share of the usual
    penalty: Field  # the constraints', likewise
    least_damping: Field  # which poor steps raise, as by Levenberg and Marquardt
    f_scale: Field  # the objective's scale at its start
    remote: Field  # whether it leaves out any constraint for being remote


class History(NamedTuple):
    """What outlasts a run."""

    origin: Field  # the user's start, or a point near a solution that proved to be far from it
    first_scale: Field  # the variables' scales there
    objective: Field  # and the objective
    f_scale: Field  # and its scale
    slope: Field  # and its gradient
    warm: Field
    restoring: Field  # whether the next start begins a restoration
    target: Field  # the share of its violation at which that ends
    push: Field  # the most that it moves off the bounds
    barrier: Field  # its `mu`, as a share of the usual
    monotone: Field  # whether `mu` falls only once a barrier problem is solved
    funnel: Field  # its width at the next start
    satisfied: Field  # whether a feasible point has been seen
    witness: Field  # the first such point
    least: Field  # violation that a restoration has reached
    diverged: Field  # whether the iterates have gone far, so that feasibility is being checked
    pending: Field  # the event that they have earned, once the way ahead has been sampled
    far: Field  # and the point that they had reached
    saddle: Field  # the objective at the last one
    escapes: Field
    shifts: Field  # off a start where a function is not finite
    enlarged_scale: Field  # the scales that first steps have proved to need
    enlargements: Field
    stalls: Field
    attempts: Field  # from other starts than the user's
    began: Field  # the step at which this attempt did
    ending: Field  # the status to end with after the next test, unless that passes


class State(NamedTuple):
    phase: Array
    event: Array
    status: Array
    steps: Array
    mu: Array
    damping: Array  # the last that the inertia needed
    iterate: Iterate
    search: Search
    active_set: ActiveSet
    best: Best
    latest: Latest
    run: Run
    history: History


def update(lanes: Array, old: Any, **new: Any) -> Any:
    """A named tuple with these fields replaced in these lanes."""

    def choose(new: Any, old: Any) -> Any:
        if new is old:
            return old
        if isinstance(old, Array):
            return jnp.where(lanes, jnp.asarray(new, old.dtype), old)
        return jax.tree.map(choose, new, old)

    return old._replace(**{name: choose(value, getattr(old, name)) for name, value in new.items()})


def when(lanes: Array, function: Callable[[], Any], old: Any) -> Any:
    """`function()`, which must change `old` only in these lanes. If there are none, it is skipped.

    Only the arrays that it changes go through the branch, since XLA would copy the others.
    """
    leaves, structure = jax.tree.flatten(old)
    changed: list[int] = []

    def run() -> list[Array]:
        new = jax.tree.leaves(function())
        changed[:] = [i for i, leaf in enumerate(leaves) if new[i] is not leaf]
        return [new[i] for i in changed]

    # The first branch is traced first, which tells the second what to return.
    results = jax.lax.switch(
        (~jnp.any(lanes)).astype(jnp.int32), [run, lambda: [leaves[i] for i in changed]]
    )
    merged = dict(zip(changed, results, strict=True))
    return jax.tree.unflatten(structure, [merged.get(i, leaf) for i, leaf in enumerate(leaves)])


def is_lower(objective: Array, tol: Array, history: History) -> Array:
    """Whether this is clearly below the last saddle."""
    return objective < history.saddle - tol * (jnp.abs(objective) + history.f_scale)


def interior(system: System, scale: Array) -> tuple[Array, Array]:
    """The points nearest to the bounds at which a function may be called."""
    eps, quarter = jnp.finfo(scale.dtype).eps, (system.upper - system.lower) / 4

    def margin(bound: Array) -> Array:
        return jnp.minimum(
            eps * jnp.maximum(jnp.abs(finite_or(bound, 0)), least_scale(scale)), quarter
        )

    return system.lower + margin(system.lower), system.upper - margin(system.upper)


def pushed(system: System, x: Array, share: Array | float, scale: Array) -> Array:
    """`x`, at least this share of a scale from each bound."""
    distance = share * jnp.minimum(scale, system.upper - system.lower)
    x = jnp.clip(x, system.lower + distance, system.upper - distance)
    return jnp.clip(x, *interior(system, scale))
