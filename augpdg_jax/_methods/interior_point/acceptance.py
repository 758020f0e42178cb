"""Decides whether a trial point is better than the iterate.

A trial must lower the barrier function or the violation, as in Wächter and Biegler 2006, equations
(18) to (20). In place of their filter's memory there is a funnel, which is a bound on the violation
that shrinks (Gould and Toint 2010; Kiessling, Leyffer and Vanaret 2024).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import constants as tuned


class Measures(NamedTuple):
    """The quantities by which a point is judged."""

    objective: Array
    violation: Array
    # The price is `y' (c + s)`. Removing the violation would raise the objective by about this
    # much.
    price: Array


class Trial(NamedTuple):
    """How a trial point compares with the iterate."""

    violation: Array
    alpha: Array
    rise: Array  # The barrier function has risen by this much.
    # The barrier function's slope predicts this rise, which is negative for a descent.
    expected: Array
    price_rise: Array  # The Lagrangian has risen by this much more than the barrier function.


def is_acceptable(violation: Array, trial: Trial, funnel: Array, noise: Array) -> Array:
    """Whether the trial point is accepted.

    `violation` is the iterate's violation, and `noise` is the barrier function's rounding error.
    """
    # By the switching condition, a step from a feasible point must lower the barrier function.
    must_descend = violation <= jnp.sqrt(jnp.finfo(funnel.dtype).eps)
    violation_falls = trial.violation <= (1 - tuned.ARMIJO * trial.alpha) * violation
    # A second-order correction would change the objective by about the price. So testing the
    # Lagrangian avoids the Maratos effect with no further evaluation (Ulbrich 2004).
    corrected = trial._replace(rise=trial.rise + trial.price_rise)
    lagrangian_falls = _armijo_holds(corrected, noise) & (trial.violation <= tuned.NEAR)
    progress = _armijo_holds(trial, noise) | (violation_falls & ~must_descend) | lagrangian_falls
    return progress & (trial.violation <= funnel)


def narrowed(violation: Array, trial: Trial, funnel: Array, noise: Array) -> Array:
    """The funnel after this trial is accepted. It narrows unless the barrier function fell."""
    narrower = tuned.PROGRESS * funnel + (1 - tuned.PROGRESS) * violation
    return jnp.where(_armijo_holds(trial, noise), funnel, narrower)


def _armijo_holds(trial: Trial, noise: Array) -> Array:
    return trial.rise <= tuned.ARMIJO * jnp.minimum(trial.expected, 0) + noise
