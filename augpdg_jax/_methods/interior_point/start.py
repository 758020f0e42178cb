"""The first state, and the scales, slacks and multipliers with which a run of steps begins.

The push off the bounds is Wächter and Biegler's (2006, section 3.6), but in the problem's own
scales. The rest is model-derived.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import finite_or, ratio
from ..._core.solution import RUNNING, Residuals
from ..._kkt.scales import first_scales
from ..._kkt.system import System, Values
from ..._problem.scales import objective_change
from . import constants as tuned
from .state import (
    ActiveSet,
    Best,
    Event,
    History,
    Iterate,
    Latest,
    Phase,
    Run,
    Search,
    State,
    interior,
    pushed,
    update,
)


def initial(system: System, x: Array, y: Array, warm: Array, refusal: Array) -> State:
    """`refusal` is the status for input that would have raised an error, had it not been traced."""
    zero, count = jnp.zeros_like(refusal, x.dtype), jnp.zeros_like(refusal)
    no, inf, nan = count > 0, zero + jnp.inf, zero + jnp.nan
    x, none = jnp.clip(x, system.lower, system.upper), jnp.zeros_like(y)
    scale = jnp.where(x != 0, jnp.abs(x), 1)  # until the functions have been seen
    box = interior(system, scale)
    return State(
        phase=jnp.where(refusal == RUNNING, count + Phase.START, Phase.DONE),
        event=count,
        status=refusal,
        steps=count,
        mu=zero,
        damping=zero,
        iterate=Iterate(pushed(system, x, tuned.PUSH[0], scale), none, none),
        search=Search(
            direction=Iterate(0 * x, none, none),
            alpha=zero,
            dual_alpha=zero,
            backtracks=count,
            objective=zero,
            violation=zero,
            price=zero,
            slope=zero,
            curvature=inf,
            noise=zero,
            funnel=zero,
            gauss_newton=no,
        ),
        active_set=ActiveSet(x, y, 0 * x, inf, inf, count, count, inf, count, no),
        best=Best(x, y, 0 * x, nan, Residuals(nan, nan, nan), inf),
        latest=Latest(nan, Residuals(nan, nan, nan)),
        run=Run(
            scale, box, none, zero, count, inf, inf, count, inf, inf, zero, zero, zero, zero, no
        ),
        history=History(
            origin=x,
            first_scale=0 * x,
            objective=nan,
            f_scale=zero,
            slope=0 * x,
            warm=warm,
            restoring=no,
            target=zero,
            push=zero + 1,
            barrier=zero + 1,
            monotone=no,
            funnel=zero + tuned.FUNNEL,
            satisfied=no,
            witness=x,
            least=inf,
            diverged=no,
            pending=count,
            far=x,
            saddle=inf,
            escapes=count,
            shifts=count,
            enlarged_scale=0 * x,
            enlargements=count,
            stalls=count,
            attempts=count,
            began=count,
            ending=count + RUNNING,
        ),
    )


def begin(system: System, matrices: Any, at: Values, finite: Array, state: State) -> State:
    """Starts the lanes that are in that phase, from the functions at their iterate."""
    kinds, history, old = system.kinds, state.history, state.iterate.x
    present, fresh = at.rows > -jnp.inf, jnp.isnan(history.objective)
    soft = present & ~kinds.bound

    def constant(pair: tuple[float, float]) -> Array:
        return jnp.where(kinds.quadratic & ~history.monotone, pair[1], pair[0]).astype(old.dtype)

    base = jnp.where(fresh & (history.shifts == 0), history.origin, old)
    scale = first_scales(system, matrices, base, at, old - base, history.enlargements > 0)
    first_scale = jnp.where(fresh, scale, history.first_scale)
    enlarged = jnp.maximum(
        jnp.minimum(history.enlarged_scale, system.upper - system.lower), first_scale
    )
    scale = jnp.where(history.restoring, scale, jnp.maximum(scale, enlarged))
    x = pushed(system, base, jnp.minimum(constant(tuned.PUSH), history.push), scale)
    rows = jnp.where(present, at.rows + system.jacobian(matrices, x - old), 0)
    free = system.lower < system.upper
    c_scale = system.jacobian(matrices, jnp.where(free, scale, 0), "magnitude")
    # A constraint on fixed variables alone may be violated by the mere rounding of its data.
    fixed_scale = jnp.where(free, 0, jnp.maximum(scale, jnp.abs(x)))
    of_fixed = system.jacobian(matrices, fixed_scale, "magnitude")
    c_scale, violation = jnp.where(c_scale > 0, c_scale, of_fixed), kinds.violations(rows)
    c_scale = jnp.maximum(c_scale + violation, tuned.LEAST_CONSTRAINT_SCALE * jnp.abs(rows))
    c_scale = jnp.where(c_scale > 0, c_scale, finite_or(1 / state.run.weights, 1))
    change = jnp.where(free, objective_change(jnp.abs(at.gradient), jnp.abs(at.diagonal), scale), 0)
    y0 = state.active_set.y
    miss = jnp.where(soft, jnp.where(y0 != 0, jnp.abs(at.rows), violation), 0) / c_scale
    f_scale, count, worst, miss = system.reduce(
        "sum sum max max", change, free.astype(x.dtype), violation / c_scale, miss
    )
    f_scale = jnp.where(f_scale > 0, f_scale / count, 1)

    # For a restoration, the slack and multiplier that are best for this `x`.
    restoring = history.restoring
    mu = jnp.where(
        restoring,
        tuned.RESTORATION_BARRIER * worst**2 + jnp.finfo(x.dtype).eps ** 2,
        constant(tuned.BARRIER) * history.barrier * f_scale,
    )
    root = jnp.hypot(rows, 2 * jnp.sqrt(mu) * c_scale)
    best = jnp.where(rows > 0, 2 * mu * c_scale * (c_scale / (root + rows)), (root - rows) / 2)
    least = jnp.minimum(constant(tuned.SLACK), tuned.SLACK_PER_PUSH * history.push) * c_scale
    s = jnp.where(restoring, best, jnp.maximum(jnp.abs(rows), least))
    s = jnp.where(kinds.bound, jnp.maximum(-rows, jnp.finfo(x.dtype).eps ** 2 * c_scale), s)
    s = jnp.where(present & kinds.inequality, s, 0)
    y = jnp.where(s > 0, mu / s, jnp.where(restoring, rows / c_scale / c_scale, 0))

    lanes, inf, box = (state.phase == Phase.START) & finite, jnp.inf, interior(system, scale)
    warm = history.warm & (miss <= tuned.WARM_VIOLATION) & ~restoring
    phase = jnp.where(restoring, Phase.RESTORATION, Phase.BARRIER)
    state = update(
        lanes,
        state,
        phase=jnp.where(warm, Phase.ACTIVE_SET, phase),
        mu=mu,
        damping=0,
        iterate=Iterate(x, s, y),
        search=state.search._replace(
            alpha=0, dual_alpha=0, backtracks=-1, funnel=inf, gauss_newton=restoring & ~kinds.linear
        ),
        active_set=state.active_set._replace(
            x=jnp.clip(history.origin, *box), y=jnp.where(soft, y0, 0)
        ),
        run=Run(
            scale=scale,
            interior=box,
            weights=ratio(soft.astype(x.dtype), c_scale),
            crossover=constant(tuned.CROSSOVER),
            steps=0,
            error=inf,
            objective=inf,
            idle=0,
            violation=inf,
            last_violation=inf,
            proximal=1,
            penalty=1,
            least_damping=0,
            f_scale=f_scale,
            remote=state.run.remote,
        ),
        history=history._replace(
            first_scale=first_scale,
            objective=jnp.where(fresh, at.objective, history.objective),
            f_scale=jnp.where(fresh, f_scale, history.f_scale),
            slope=jnp.where(fresh, at.gradient, history.slope),
            warm=False,
        ),
    )
    return update(state.phase == Phase.START, state, event=Event.NONFINITE)
