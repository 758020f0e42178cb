"""The method's line of the log."""

import jax.numpy as jnp

from ..._core.solution import RUNNING
from ..method import Line
from .evaluation import point
from .state import Phase, State

COLUMNS = "     alpha        mu   damping  phase"


def of_pass(old: State, new: State) -> Line:
    """Returns the log's line for the point that a pass has stepped from, or has ended at."""
    active, (x, _, y) = old.phase == Phase.ACTIVE_SET, point(old)
    reached = (old.status == RUNNING) & ((new.steps > old.steps) | (new.status != RUNNING))
    alpha = jnp.where(active, old.steps > 0, old.search.alpha)
    barrier = (jnp.where(active, 0, a) for a in (new.barrier.mu, new.regularisation.damping))
    return Line(jnp.where(reached, old.steps, -1), x, y, *new.latest, (alpha, *barrier, old.phase))


def format_more(alpha: float, mu: float, damping: float, phase: int) -> str:
    cells = (f"{value:10.2e}" if value else f"{'-':>10}" for value in (alpha, mu, damping))
    return f"{''.join(cells)}  {Phase(int(phase)).name.lower().replace('_', ' ')}"
