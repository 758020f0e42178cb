"""Accepts or shortens a barrier step.

A trial must lower the violation or the barrier function, as a filter asks of the current point
(Wächter and Biegler 2006, section 2.3). In place of the filter's memory there is a funnel, a bound
on the violation that shrinks (Gould and Toint 2010). A refused lane tries again in the next pass.
A step that was much shortened raises the next one's damping, as by Levenberg and Marquardt. Whether
the damping matters is judged beside the curvature along the step, as in Fletcher (1971).
"""

import jax.numpy as jnp
from jax import Array

from ..._kkt.system import System, Values
from . import constants as tuned
from .state import Event, Iterate, Phase, State, update


def trial_point(state: State) -> Iterate:
    (x, s, y), search = state.iterate, state.search
    dx, ds, dy = search.direction
    moves, active = search.alpha > 0, state.phase == Phase.ACTIVE_SET
    x = jnp.clip(jnp.where(moves, x + search.alpha * dx, x), *state.run.interior)
    s, y = (
        jnp.where(moves, s + search.alpha * ds, s),
        jnp.where(moves, y + search.dual_alpha * dy, y),
    )
    return Iterate(
        jnp.where(active, state.active_set.x, x), s, jnp.where(active, state.active_set.y, y)
    )


def judge(
    system: System, trial: Iterate, at: Values, finite: Array, state: State
) -> tuple[State, Array]:
    """The new state, and the lanes whose trial has become their iterate."""
    search, old, restoring = state.search, state.iterate, state.phase == Phase.RESTORATION
    searching = restoring | (state.phase == Phase.BARRIER)
    paired, weights = old.s > 0, state.run.weights
    # A constraint that holds with room to spare has its slack reset, so curvature is no violation.
    s = jnp.where(
        paired & (-at.rows > jnp.where(restoring, 1, tuned.SLACK_RESET) * trial.s),
        -at.rows,
        trial.s,
    )
    residual = jnp.where(weights > 0, jnp.abs(at.rows + s) * weights, 0)
    violation, barrier, price = system.reduce(
        "sum log sum",
        jnp.where(restoring, residual**2 / 2, residual),
        jnp.where(paired, s / old.s, 1),
        jnp.where(weights > 0, trial.y * (at.rows + s), 0),
    )
    objective = jnp.where(restoring, violation, at.objective)
    rise, expected = objective - search.objective - state.mu * barrier, search.alpha * search.slope
    lower = rise <= tuned.ARMIJO * jnp.minimum(expected, 0) + search.noise

    eps = jnp.finfo(s.dtype).eps
    nearer = violation <= (1 - tuned.ARMIJO * search.alpha) * search.violation
    # Near feasibility, a step that promises descent must deliver it.
    nearer &= (search.violation > jnp.sqrt(eps)) & (
        (search.violation > eps**tuned.SWITCHING_POWER) | (expected >= 0)
    )
    # A correction back to the constraints would change the objective by `price` (Maratos's effect).
    curved = (rise + price - search.price <= tuned.ARMIJO * jnp.minimum(expected, 0)) & (
        violation <= tuned.NEAR
    )
    good = jnp.where(restoring, lower, (lower | nearer | curved) & (violation <= search.funnel))
    good |= system.kinds.quadratic & ~restoring & (state.damping == 0)
    forced = search.backtracks < 0
    accepted = searching & finite & (good | forced)

    funnel = jnp.where(lower | forced, search.funnel, (search.funnel + search.violation) / 2)
    funnel = jnp.where(
        jnp.isinf(funnel),
        jnp.maximum(2 * violation, state.history.funnel * jnp.maximum(violation, 1)),
        funnel,
    )
    state = update(
        accepted,
        state,
        iterate=Iterate(trial.x, s, trial.y),
        search=search._replace(
            objective=objective, violation=violation, price=price, funnel=funnel
        ),
        run=state.run._replace(least_damping=_next_damping(state)),
    )
    return _backtrack(searching & ~accepted, finite, state), accepted


def _next_damping(state: State) -> Array:
    """The least for the step after an accepted one."""
    (least, most), factor = tuned.MARQUARDT_RANGE, tuned.MARQUARDT_FACTOR
    old, backtracks = state.run.least_damping, state.search.backtracks
    curvature = state.search.curvature
    matters = state.damping > jnp.minimum(least, tuned.NEGLIGIBLE_IN_A_VALLEY * curvature)
    lowered = jnp.where(matters, state.damping / factor, 0)
    raised = factor * jnp.maximum(old, state.damping / tuned.DAMPING_DECAY)
    first = jnp.minimum(tuned.FIRST_DAMPING, tuned.FIRST_IN_A_VALLEY * curvature)
    raised = jnp.clip(raised, first, most)
    return jnp.where(backtracks >= tuned.POOR, raised, jnp.where(backtracks == 0, lowered, old))


def _backtrack(refused: Array, finite: Array, state: State) -> State:
    search, history = state.search, state.history
    shrink = jnp.where(finite & (search.backtracks < tuned.HALVINGS), 0.5, tuned.STEEP_BACKTRACK)
    alpha = shrink * search.alpha
    # The step is computed again: damped, and without the corrector, which need not lead downhill.
    again = search.backtracks >= tuned.PATIENCE
    least_damping = jnp.maximum(
        tuned.MARQUARDT_FACTOR * jnp.maximum(state.run.least_damping, state.damping),
        tuned.FIRST_DAMPING,
    )
    again &= least_damping <= tuned.MARQUARDT_RANGE[1]
    failed = alpha < tuned.SHORTEST * jnp.where(finite, 1, jnp.finfo(alpha.dtype).eps)
    violated = (state.phase == Phase.BARRIER) & (
        search.violation > jnp.finfo(alpha.dtype).eps ** tuned.NEGLIGIBLE_POWER
    )
    event = jnp.where(
        failed & ~again, jnp.where(violated, Event.BLOCKED, Event.STALLED), Event.NONE
    )
    return update(
        refused,
        state,
        event=jnp.where(search.backtracks < 0, Event.NONFINITE, event),
        search=search._replace(
            alpha=jnp.where(again | failed, 0, alpha),
            dual_alpha=shrink * search.dual_alpha,
            backtracks=jnp.where(again | failed, -1, search.backtracks + 1),
        ),
        run=state.run._replace(
            least_damping=jnp.where(again, least_damping, state.run.least_damping)
        ),
        history=history._replace(monotone=history.monotone | again),
    )
