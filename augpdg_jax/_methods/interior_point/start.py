"""The scales, slacks and multipliers with which barrier steps begin.

The push off the bounds is that of Wächter and Biegler 2006, section 3.6, but in the problem's own
scales. The multipliers then put the point on the central path.
"""

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import finite_or, ratio
from ..._kkt.scales import first_scales
from ..._problem.scales import objective_change
from . import constants as tuned
from . import restoration, warm_start
from .bounds import interior, pushed
from .lanes import choose, when
from .state import Evaluation, Event, Iterate, Origin, Phase, State, replace


def begin(here: Evaluation, state: State) -> State:
    """Begins the steps, given the functions' values and derivatives at the iterate."""
    begun, rows = _centred(here, state)
    begun = choose(here.finite, begun, state)
    begun = when(here.finite & state.start.warm, warm_start.begin, here, begun)
    moved = replace(here, values={"rows": rows})
    begun = when(here.finite & state.start.restoring, restoration.enter, moved, begun)
    return replace(begun, event=jnp.where(here.finite, Event.NONE, Event.NONFINITE))


def _centred(here: Evaluation, state: State) -> tuple[State, Array]:
    """Returns a start on the central path, and the constraints' linearised values there."""
    system, values, old, asked = here.system, here.values, state.iterate.x, state.start
    kinds, present, eps = system.kinds, values.rows > -jnp.inf, jnp.finfo(old.dtype).eps
    soft, free = present & ~kinds.bound, here.free
    paired, fresh = present & kinds.inequality, jnp.isnan(state.origin.objective)

    def setting(general: float, quadratic: float) -> Array:
        """Picks a setting. A quadratic program's exact model allows a start further away."""
        return jnp.where(kinds.quadratic & ~asked.cautious, quadratic, general).astype(old.dtype)

    base = jnp.where(fresh & (state.attempts.shifts == 0), state.origin.x, old)
    scale = _variable_scales(here, base, fresh, state)
    push = jnp.minimum(setting(tuned.PUSH, tuned.DEEP_PUSH), asked.push)
    x = pushed(system, base, push, scale)
    rows = jnp.where(present, values.rows + system.jacobian(here.matrices, x - old), 0)
    c_scale = _constraint_scales(here, x, scale, rows, state)
    weights = ratio(soft.astype(x.dtype), c_scale)

    change = objective_change(jnp.abs(values.gradient), jnp.abs(values.diagonal), scale)
    total, count, pairs = system.reduce(
        "sum sum sum",
        jnp.where(free, change, 0),
        *(a.astype(x.dtype) for a in (free, paired & soft)),
    )
    f_scale = jnp.where(total > 0, total / count, 1)
    mu = setting(tuned.BARRIER, tuned.QUADRATIC_BARRIER) * asked.barrier * f_scale
    # Where constraints outnumber the variables, their barrier must not outweigh the objective.
    mu *= jnp.where((pairs > count) & ~kinds.quadratic, count / pairs, 1)

    least_slack = jnp.minimum(tuned.DEEP_PUSH, asked.push / tuned.NEAR) * c_scale
    s = jnp.maximum(jnp.abs(rows), least_slack)
    s = jnp.where(paired, jnp.where(kinds.bound, jnp.maximum(-rows, eps**2 * c_scale), s), 0)

    origin = Origin(state.origin.x, scale, values.objective, f_scale, values.gradient, weights)
    box, inf = interior(system, scale), jnp.inf
    counts = {"steps": 0, "idle": 0, "short_steps": 0, "collisions": 0}
    undamped = {"damping": 0, "recent_damping": 0, "least_damping": 0}
    unseen = {"least_error": inf, "least_objective": inf, "gap": inf, "move": inf, "reach": 1}
    return replace(
        state,
        phase=Phase.BARRIER,
        iterate=Iterate(x, s, jnp.where(paired, mu / s, 0)),
        scaling={"variables": scale, "objective": f_scale, "weights": weights, "interior": box},
        barrier={"mu": mu, "monotone": asked.cautious},
        regularisation={"primal": 1, "dual": 1} | undamped,
        search={"alpha": 0, "dual_alpha": 0, "backtracks": -1, "funnel": inf, "exact": False},
        watchdog={"steps_left": 0, "patience": tuned.TREND},
        progress=unseen | counts | {"crossover": tuned.CROSSOVER},
        origin=choose(fresh, origin, state.origin),
        start={"warm": False},
    ), rows


def _variable_scales(here: Evaluation, x: Array, fresh: Array, state: State) -> Array:
    system, asked = here.system, state.start
    thorough = (state.attempts.enlargements > 0) & system.kinds.quadratic
    scale = first_scales(system, here.matrices, x, here.values, state.iterate.x - x, thorough)
    least = jnp.minimum(asked.least_scale, system.upper - system.lower)
    least = jnp.maximum(least, jnp.where(fresh, scale, state.origin.scale))
    return jnp.where(asked.restoring, scale, jnp.maximum(scale, least))


def _constraint_scales(
    here: Evaluation, x: Array, scale: Array, rows: Array, state: State
) -> Array:
    """How much each constraint changes over the variables' scales, and on the way to zero."""
    system, free = here.system, here.free
    size = system.jacobian(here.matrices, jnp.where(free, scale, 0), "magnitude")
    # A constraint on fixed variables alone may be violated by the mere rounding of its data.
    fixed_scale = jnp.where(free, 0, jnp.maximum(scale, jnp.abs(x)))
    size = jnp.where(size > 0, size, system.jacobian(here.matrices, fixed_scale, "magnitude"))
    # A constraint with no slope, like a ball at its centre, takes its scale from its slack.
    size = jnp.maximum(size, tuned.PUSH * jnp.abs(rows)) + system.kinds.violations(rows)
    return jnp.where(size > 0, size, finite_or(1 / state.scaling.weights, 1))
