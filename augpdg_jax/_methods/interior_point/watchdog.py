"""Takes a whole step on trust where the line search keeps shortening the steps.

Along a curved valley, Newton's step leaves the floor, and the next step returns to the floor much
further on. So the iterate is saved, and the solve goes back to the saved iterate unless one of the
next few points is better (Chamberlain, Powell, Lemaréchal and Pedersen 1982; Wächter and Biegler
2006, section 3.2).
"""

import jax.numpy as jnp
from jax import Array

from . import acceptance
from . import constants as tuned
from .line_search import Candidate
from .state import Evaluation, State, replace


def trusts(here: Evaluation, new: Candidate, state: State) -> Array:
    watchdog, search = state.watchdog, state.search
    due = (watchdog.patience <= 0) & (watchdog.steps_left == 0) & (search.backtracks == 0)
    # Across a kink, steps on trust would zigzag for ever with tiny gains.
    due &= ~state.rough
    # Only Newton's own step is worth the risk. Damping shows that the model is already in doubt.
    due &= state.regularisation.damping == 0
    return due & here.finite & (new.measures.violation <= search.funnel)


def begin(state: State) -> State:
    kept = {"iterate": state.iterate, "measures": state.search.measures, "log_growth": 0}
    return replace(state, watchdog=kept | {"steps_left": tuned.WATCHED_STEPS, "patience": 0})


def review(new: Candidate, state: State) -> State:
    """Ends the watch if the accepted point is clearly better than the kept one."""
    old, search = state.watchdog, state.search
    log_growth = old.log_growth + new.log_growth
    rise = new.measures.objective - old.measures.objective - state.barrier.mu * log_growth
    one = jnp.ones_like(rise)
    trial = acceptance.Trial(new.measures.violation, one, rise, -search.noise, jnp.inf * one)
    better = acceptance.is_acceptable(old.measures.violation, trial, search.funnel, -search.noise)
    left = jnp.where(old.steps_left == 1, -1, old.steps_left - 1)
    watchdog = {
        "log_growth": log_growth,
        "steps_left": jnp.where(better | (old.steps_left == 0), 0, left),
        "patience": old.patience - (search.backtracks > 0),
    }
    return replace(state, watchdog=watchdog)


def is_watching(state: State) -> Array:
    return state.watchdog.steps_left > 0


def has_expired(state: State) -> Array:
    return state.watchdog.steps_left < 0


def retreat(state: State) -> State:
    return replace(
        state,
        iterate=state.watchdog.iterate,
        search={"alpha": 0, "backtracks": -1},
        watchdog={"steps_left": 0, "patience": tuned.WATCHED_STEPS},
    )
