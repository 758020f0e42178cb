"""Decides whether a solve should restart, and from where.

- A point that is infeasible, not finite or degenerate is perturbed. A saddle of the violation can
  pass for a minimum, a start may lie on a singularity, and symmetry may lead to a point with no
  finite multipliers. A small move escapes all three.
- A weak penalty can lead into a local minimum of the violation. So infeasibility is believed only
  after another run from the start, with a larger penalty. Nonlinear constraints get several such
  runs, each with a larger penalty than the last.
- At a saddle, the solve restarts from the lower point that was found beside it.
- On a nonconvex problem, a weak penalty can throw the iterate to a KKT point that is worse than a
  feasible start. Such a point is believed only after a run with a larger penalty. On a plateau it
  counts as degenerate instead.
- Diverging iterates start a search for a feasible point near the start, because far away rounding
  hides violations. Their direction is then tried from that point, as a certificate of
  unboundedness.
- If that certificate fails, the solve resumes where it was stopped. If the iterates had left the
  feasible set, it resumes from the feasible point instead, with a larger penalty.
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
    user: Array  # The start that the user gave.
    stage: Array  # The start of this stage, which an earlier stage may have left far away.
    scale: Array  # The variables' scales at the user's start.


class Ray(NamedTuple):
    """The direction that diverging iterates took."""

    direction: Array  # It leads from the user's start to where the iterates were stopped.
    level: Array  # The objective must fall below this level along the ray, to count as unbounded.
    violated: Array  # Whether the iterates had left the feasible set.


class Reasons(NamedTuple):
    """What a check has found that may call for a restart."""

    infeasible: Array  # The point looks infeasible, and the evidence is not yet believed.
    nonfinite: Array
    degenerate: Array  # A KKT point may not be a minimum, though no lower point was found.
    saddle: Array
    worse_than_start: Array
    diverging: Array
    restored: Array


class Restarts(NamedTuple):
    """The counts of the restarts so far, and the state that they have left."""

    perturbations: Array
    saddles: Array
    restoring: Array  # Whether the objective is set aside while a feasible point is sought.
    ray: Ray  # The ray of the iterates that diverged most recently.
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
    # A start beside a singularity has a tiny scale, by which an ordinary answer would seem far
    # away.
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
    """A nearby point within the bounds. Successive perturbations go in opposite directions."""
    move = tuned.PERTURBATION * jnp.maximum(scale, jnp.abs(x)) * irregular(x)
    move = jnp.where(count % 2 == 0, move, -2 * move)
    return x + jnp.where(model.blocked(x, move), -move, move)


def plan(
    model: Model, why: Reasons, x: Array, lower: Array, ray: Ray, starts: Starts, old: Restarts
) -> tuple[Array, Array, Restarts]:
    """Whether to restart, and where. `lower` is the lower point that was found beside a saddle."""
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
