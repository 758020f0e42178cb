"""Watches barrier steps for a lack of progress."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import constants as tuned
from .barrier import Errors
from .state import Progress, State


def errors(state: State) -> Errors:
    """Returns the errors of the latest iterate."""
    found = state.latest.residuals
    return Errors(found.stationarity, found.feasibility, found.complementarity)


def counted(objective: Array, state: State, least_fall: ArrayLike = 0) -> Progress:
    """Counts the latest iterate, which is progress if its error or objective is a new low.

    The objective must fall clear of rounding, and by at least `least_fall`.
    """
    old, error = state.progress, errors(state).worst
    clear_fall = jnp.minimum(state.search.noise / tuned.SMALL, tuned.SMALL * jnp.abs(objective))
    lower = objective < old.least_objective - jnp.maximum(clear_fall, least_fall)
    return old._replace(
        steps=old.steps + 1,
        least_error=jnp.minimum(error, old.least_error),
        least_objective=jnp.where(lower, objective, old.least_objective),
        idle=jnp.where((error < tuned.PROGRESS * old.least_error) | lower, 0, old.idle + 1),
        short_steps=jnp.where(state.search.alpha < tuned.JAMMED, old.short_steps + 1, 0),
    )


def is_overdue(state: State) -> Array:
    """Whether this attempt has used up its steps. Each later attempt is allowed more steps."""
    attempts = state.attempts
    return state.steps - attempts.began > tuned.ATTEMPT_STEPS * (1 + attempts.number)


def has_broken_down(state: State) -> Array:
    search = state.search
    return ~jnp.isfinite(search.slope + search.alpha + search.dual_alpha)
