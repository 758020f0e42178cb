"""Whether a solve should restart, and from where. The rules are model-derived.

- Infeasible, non-finite or degenerate: a perturbation. A saddle of the violation passes for a
  minimum, a start may sit on a singularity, and symmetry may lead to a point with no finite
  multipliers. None survives a small move. A weak penalty can also lead into a local minimum of the
  violation, so infeasibility is believed only after a run from the start with a larger one, and
  for nonlinear constraints only after several, each stiffer than the last.
- A saddle is left from the lower point that was found beside it.
- Worse than the start: on a nonconvex problem a weak penalty can throw the iterate to a KKT point
  above a feasible start. That too is believed only after a run with a larger penalty, and
  never on a plateau, which counts as degenerate.
- Diverging iterates: feasibility restoration. Far away, rounding hides violations, so a feasible
  point is found near the start, and the same direction is tried from there as a certificate.
- Restored, if that direction failed. The solve resumes where it was or, if it had diverged through
  the constraints, from the restored point with a larger penalty.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.arrays import largest, select
from .._linalg.probing import irregular
from .._problem.local_scaling import LocalScaling
from .._problem.model import Model
from . import constants as tuned


class Starts(NamedTuple):
    user: Array
    stage: Array  # which an earlier stage may have left far away
    scale: Array  # of the variables, at the user's


class Ray(NamedTuple):
    """The way that diverging iterates took."""

    direction: Array  # from the start to where they were stopped
    level: Array  # an objective that is bounded below, like 1 / x, would not go on to pass it
    violated: Array  # whether they had left the feasible set


class Reasons(NamedTuple):
    """What a check has found that may call for a restart."""

    infeasible: Array  # and that is not yet believed
    nonfinite: Array
    degenerate: Array  # a KKT point that may be no minimum, with no lower point in sight
    saddle: Array
    worse_than_start: Array
    diverging: Array
    restored: Array


class Restarts(NamedTuple):
    """What the restarts so far have used up and left behind."""

    perturbations: Array
    saddles: Array
    restoring: Array  # whether the objective is set aside, in search of a feasible point
    ray: Ray  # the last
    penalty_factor: Array

    @classmethod
    def empty(cls, x: Array) -> "Restarts":
        one, zero, no = jnp.ones((), x.dtype), jnp.int32(0), jnp.bool(False)
        return cls(zero, zero, no, Ray(jnp.zeros_like(x), jnp.inf * one, no), one)


def diverging(
    model: Model,
    local: LocalScaling,
    feasibility: Array,
    starts: Starts,
    first_objective: Array,
    old: Ray,
) -> tuple[Array, Ray]:
    """Whether the iterate has gone downhill far enough to give a direction accurately."""
    direction, fall = local.x - starts.user, first_objective - local.objective
    false_alarm = jnp.isfinite(old.level) & ~old.violated
    # A start beside a singularity has a tiny scale, and an ordinary answer is not far from it.
    scale = jnp.maximum(starts.scale, 1)
    last = jnp.where(false_alarm, largest(old.direction / scale), 0)
    limit = jnp.maximum(model.eps**tuned.DIVERGING_POWER, tuned.DIVERGING_AGAIN * last)
    far = largest(direction / scale) > limit
    overflowing = ~false_alarm & (
        fall > model.huge**tuned.OVERFLOW_POWER * (1 + jnp.abs(first_objective))
    )
    violated = ~(feasibility <= tuned.DIVERGING_VIOLATION)
    ray = Ray(direction, local.objective - fall / tuned.FURTHER_FALL, violated)
    return (far | overflowing) & (fall > 0), ray


def perturbed(model: Model, x: Array, scale: Array, count: Array) -> Array:
    """A nearby point within the bounds. Successive ones lie on opposite sides."""
    move = tuned.PERTURBATION * jnp.maximum(scale, jnp.abs(x)) * irregular(x)
    move = jnp.where(count % 2 == 0, move, -2 * move)
    return x + jnp.where(model.blocked(x, move), -move, move)


def plan(
    model: Model, why: Reasons, x: Array, lower: Array, ray: Ray, starts: Starts, old: Restarts
) -> tuple[Array, Array, Restarts]:
    """Whether to restart, and where. `lower` is the point beside a saddle."""
    perturb = (why.infeasible | why.nonfinite | why.degenerate) & ~why.diverging & ~why.restored
    perturb &= old.perturbations < tuned.PERTURBATIONS
    leave = why.saddle & (old.saddles < tuned.SADDLES)

    around = jnp.where(jnp.isfinite(x) & ~why.infeasible, x, starts.stage)
    around = jnp.where(why.degenerate, starts.user, around)
    start = perturbed(model, around, starts.scale, old.perturbations)
    for reason, point in (
        (leave, lower),
        (why.worse_than_start, starts.stage),
        (why.restored, jnp.where(old.ray.violated, x, starts.user + old.ray.direction)),
        (why.diverging, starts.user),
    ):
        start = jnp.where(reason, point, start)

    weak = why.worse_than_start | (why.restored & old.ray.violated) | (perturb & why.infeasible)
    weak &= old.penalty_factor < model.eps**tuned.LARGEST_PENALTY_POWER
    new = Restarts(
        perturbations=old.perturbations + perturb,
        saddles=old.saddles + leave,
        restoring=why.diverging | (old.restoring & ~why.restored),
        ray=select(why.diverging, ray, old.ray),
        penalty_factor=jnp.where(weak, tuned.PENALTY_GROWTH, 1) * old.penalty_factor,
    )
    return perturb | leave | why.worse_than_start | why.diverging | why.restored, start, new
