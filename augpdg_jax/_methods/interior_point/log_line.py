"""The method's line of the log."""

import jax.numpy as jnp

from ..method import Line
from .state import Phase, State

COLUMNS = "     alpha        mu   damping  phase"


def of_pass(old: State, new: State) -> Line:
    """The point that a pass has stepped from, or ended at."""
    active, taken = old.phase == Phase.ACTIVE_SET, old.search.alpha
    x = old.iterate.x + jnp.where(taken > 0, taken * old.search.direction.x, 0)
    x, alpha = jnp.where(active, old.active_set.x, x), jnp.where(active, old.steps > 0, taken)
    barrier = (jnp.where(active, 0, a) for a in (new.mu, new.damping))
    return Line(old.steps, x, *new.latest, (alpha, *barrier, old.phase))


def format_more(alpha: float, mu: float, damping: float, phase: int) -> str:
    cells = (f"{value:10.2e}" if value else f"{'-':>10}" for value in (alpha, mu, damping))
    return f"{''.join(cells)}  {Phase(int(phase)).name.lower().replace('_', ' ')}"
