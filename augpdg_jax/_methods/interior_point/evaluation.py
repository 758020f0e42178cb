"""Evaluates the functions at the point that a lane's phase wants to see next."""

import jax.numpy as jnp
from jax import Array

from ..._kkt.system import AnyMatrices, System, Values
from . import constants as tuned
from . import line_search, remote
from .lanes import choose, when
from .state import Evaluation, Iterate, Phase, State, Witness


def point(state: State) -> Iterate:
    trial, testing = line_search.trial_point(state), state.phase == Phase.ACTIVE_SET
    return choose(testing, trial._replace(x=state.active_set.x, y=state.active_set.y), trial)


def request(at: Iterate, state: State) -> tuple[Array, Array, Array]:
    """The `x`, the multipliers and the objective's weight that the evaluator is given.

    A restoration has no objective, and its Gauss-Newton steps have no curvature at all.
    """
    weight = (state.phase != Phase.RESTORATION).astype(at.x.dtype)
    return at.x, jnp.where(_is_gauss_newton(state), 0, at.y), weight


def evaluate(
    system: System, tol: Array, matrices: AnyMatrices, state: State
) -> tuple[Evaluation, State]:
    at = point(state)
    matrices, values = system.evaluate(matrices, *request(at, state))

    def with_multipliers(values: Values) -> Values:
        return values._replace(residual=system.transposed(matrices, at.y))

    whole = when(_is_gauss_newton(state), with_multipliers, values)
    values, state = remote.hide(system, matrices, at.x, whole, state)
    free = system.lower < system.upper
    slope, violation = system.reduce(
        "max max",
        jnp.where(free, jnp.abs(values.residual), 0),
        system.kinds.violations(values.rows) * state.scaling.weights,
    )
    finite = jnp.isfinite(values.objective + slope + violation)
    feasible = violation <= tuned.FEASIBLE * tol
    return Evaluation(system, matrices, at, values, free, whole.rows, finite, feasible, tol), state


def distance_from_origin(here: Evaluation, x: Array, state: State) -> Array:
    """The largest distance of a variable from the origin, in the scale that it had there."""
    return here.system.reduce("max", jnp.abs(x - state.origin.x) / state.origin.scale)[0]


def is_astray(here: Evaluation, x: Array, state: State) -> Array:
    """Whether `x` is so far from the start that rounding could hide a violation."""
    return distance_from_origin(here, x, state) > tuned.ASTRAY


def note_witness(here: Evaluation, weights: Array, state: State) -> State:
    """Keeps this point as the witness if it is the lowest feasible point so far.

    `weights` are the inverses of the constraints' scales at this point.
    """

    def confirmed(old: Witness) -> Witness:
        # The start's scales may be so long that they hide a violation, so this point's scales are
        # used. Far from the start, rounding may hide a violation too, so the first witness must lie
        # near the start.
        violations = here.system.kinds.violations(here.values.rows)
        (violation,) = here.system.reduce("max", violations * weights)
        near = ~is_astray(here, here.point.x, state) | (old.objective < jnp.inf)
        new = Witness(here.point.x, here.values.objective)
        return choose(near & (violation <= here.tol), new, old)

    lower = here.feasible & (here.values.objective < state.witness.objective)
    return state._replace(witness=when(lower, confirmed, state.witness))


def _is_gauss_newton(state: State) -> Array:
    return (state.phase == Phase.RESTORATION) & state.restoration.gauss_newton
