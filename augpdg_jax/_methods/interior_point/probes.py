"""Samples the functions at points that could refute a certificate, before it is given.

Iterates that diverge may only be on the way to a far solution. So the ray that they took is
followed to the end of the floats' range, in search of a constraint that blocks it or a rising
objective. The user's start is sampled too, since a feasible start refutes infeasibility and the
steps never evaluate a start that lies on a bound. Each sample is a pass of its own, and does not
count as a step.
"""

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import first
from ..._core.solution import Status
from ..._kkt.system import rigid
from ..._termination import certificates
from . import constants as tuned
from .lanes import choose, where
from .newton import Equations
from .state import Evaluation, Event, Phase, State, replace


def is_infeasible(here: Evaluation, e: Equations, term: Array) -> Array:
    """Whether the multipliers prove that no feasible point is near. `term` is `J' y`."""
    system = here.system
    point = certificates.Weighted(
        y=here.point.y,
        rows=e.rows,
        row_scale=jnp.where(system.kinds.bound, 0, e.scales.constraints),
        term=jnp.where(e.held, 0, term),
        scale=e.scales.variables,
        curvature=jnp.abs(here.values.diagonal),
    )
    return certificates.is_infeasible(
        point, lambda w: system.transposed(here.matrices, w, "magnitude"), system.reduce
    )


def is_far(here: Evaluation, distance: Array, violated: Array, state: State) -> Array:
    """Whether the iterates have gone so far downhill that there may be no minimum."""
    floats, start = jnp.finfo(distance.dtype), state.origin.objective
    fall = start - here.values.objective
    far = (distance > floats.eps**-tuned.FAR_POWER) | (fall > floats.max**0.5 * (1 + abs(start)))
    # Along a quadratic's flat valley, rounding hides the slope sooner, so a shorter distance
    # counts.
    in_valley = here.system.kinds.quadratic & ~violated
    return (far | (in_valley & (distance > floats.eps**-tuned.FAINT_POWER))) & (fall > 0)


def is_unhindered(here: Evaluation, e: Equations, state: State) -> Array:
    """Whether the next step closes in on no constraint."""
    system, (dx, ds, _), scale = here.system, state.search.direction, state.origin.scale
    eps = jnp.finfo(dx.dtype).eps
    negligible = eps**tuned.NEGLIGIBLE_POWER
    growth = system.jacobian(here.matrices, jnp.abs(dx), "magnitude")
    # Next to the step of the variables that run away, the other variables' step is rounding noise.
    # A linear constraint cannot magnify that noise, so the noise is discounted there.
    (move,) = system.reduce("max", jnp.abs(dx) / scale)
    rounding = eps * move * system.jacobian(here.matrices, scale, "magnitude")
    least = negligible * growth + jnp.where(system.kinds.linear, rounding, 0)
    closing = (ds < -least) & (here.point.s > negligible * e.scales.constraints)
    return system.reduce("max", closing.astype(dx.dtype))[0] == 0


def enter_ray(here: Evaluation, state: State) -> State:
    """Begins to sample along a ray, which moves only the variables that have run away."""
    system, origin, objective = here.system, state.origin, here.values.objective
    travel = state.iterate.x - origin.x
    distance = jnp.abs(travel) / origin.scale
    least = jnp.minimum(tuned.SMALL * system.reduce("max", distance)[0], tuned.ASTRAY)
    travel = jnp.where(distance >= least, travel, 0)
    length, onward = system.reduce(
        "max sum", jnp.abs(travel), jnp.where(travel != 0, -here.values.gradient * travel, 0)
    )
    # An objective that is bounded below, like 1 / x, has all but stopped falling.
    falling = onward > tuned.SMALL * (origin.objective - objective)
    return replace(
        state,
        phase=Phase.RAY,
        search={"direction": {"x": travel / length, "s": 0, "y": 0}, "alpha": length},
        ray={"verdict": jnp.where(falling, Event.UNBOUNDED, Event.FAILED)},
    )


def sample(here: Evaluation, state: State) -> State:
    state = where(state.phase == Phase.RAY, _on_ray, here, state)
    return where(state.phase == Phase.ORIGIN, _at_origin, here, state)


def _on_ray(here: Evaluation, state: State) -> State:
    system, x, ray = here.system, here.point.x, state.search.direction.x
    kinds, eps = system.kinds, jnp.finfo(x.dtype).eps
    noise = eps**tuned.NEGLIGIBLE_POWER * jnp.abs(x)
    slope, slope_noise = system.reduce(
        "sum sum",
        jnp.where(ray != 0, here.values.gradient * ray, 0),
        jnp.abs(ray) * system.hessian(here.matrices, noise, "magnitude"),
    )
    # No straight ray stays on a curved equality.
    violations = jnp.where(kinds.inequality | kinds.linear, kinds.violations(here.all_rows), 0)
    alpha, longest = state.search.alpha, rigid(x.dtype)
    violation_noise = system.jacobian(here.matrices, noise, "magnitude")
    at = certificates.OnRay(alpha, violations, violation_noise, slope, slope_noise)
    obstructed = certificates.is_obstructed(ray, system.lower, system.upper, at, system.reduce)
    fall = state.origin.objective - state.search.measures.objective
    verdict = jnp.where(certificates.has_levelled(at, fall), Event.FAILED, state.ray.verdict)
    event = first(
        (obstructed, Event.OBSTRUCTED),
        (~(alpha < longest), verdict),
        otherwise=Event.NONE,
    )
    search = state.search._replace(alpha=jnp.minimum(alpha / eps, longest))
    return state._replace(event=event, search=search)


def _at_origin(here: Evaluation, state: State) -> State:
    """Ends the solve with the stopping test, at the user's start if that start is feasible."""
    refuted = replace(
        state, active_set={"x": state.iterate.x, "y": 0}, attempts={"ending": Status.STALLED}
    )
    return replace(choose(here.feasible, refuted, state), phase=Phase.ACTIVE_SET)
