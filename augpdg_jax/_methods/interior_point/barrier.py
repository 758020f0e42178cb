"""Updates the barrier parameter `mu`, in the two modes of Nocedal, Wächter and Waltz 2009.

In the free mode, Mehrotra's rule chooses `mu` anew for each step. After trouble, and after a warm
start, the monotone mode holds `mu` until the barrier problem is solved, and then lowers it (Wächter
and Biegler 2006, equation (7)).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import constants as tuned


class Barrier(NamedTuple):
    mu: Array
    monotone: Array


class Errors(NamedTuple):
    """An iterate's residuals, each relative to its scale."""

    dual: Array
    primal: Array
    gap: Array  # This is the mean of the products `s y`.

    @property
    def worst(self) -> Array:
        return jnp.maximum(jnp.maximum(self.dual, self.primal), self.gap)


class Probe(NamedTuple):
    """What is known of an iterate and of its predictor, which is the step that aims at `mu = 0`."""

    errors: Errors
    off_centre: Array  # This is the largest `|s y - mu|`, in the objective's scale.
    gap_left: Array  # The predictor's longest step would leave this share of the gap.
    move: Array  # This is the predictor's length, in the variables' scales.
    least_move: Array  # This is the shorter of the predictor and the last step.
    # Whether the iterate is feasible, yet higher than the start and the best feasible point seen.
    uphill: Array


def update(old: Barrier, probe: Probe, scale: Array, convex: Array) -> Barrier:
    """Chooses `mu` for the next step.

    `scale` is the objective's scale. `convex` marks a convex quadratic program, which takes
    Mehrotra's value without a safeguard.
    """
    mu, errors, eps = old.mu / scale, probe.errors, jnp.finfo(scale.dtype).eps
    mehrotra = errors.gap * jnp.minimum(probe.gap_left, 1) ** 3
    new = jnp.where(old.monotone, _monotone(mu, probe), _safeguarded(mehrotra, probe))
    # At a feasible point, a larger `mu` could only pull the iterates away from a minimum. Where the
    # barrier has already pulled them uphill, the barrier outweighs the objective, so `mu` must
    # fall.
    new = jnp.where(errors.primal <= tuned.SMALL, jnp.minimum(new, mu), new)
    new = jnp.where(probe.uphill, jnp.minimum(new, tuned.REDUCTION * mu), new)
    # A lower limit on `mu` keeps the slacks from underflowing. It never exceeds the gap, since a
    # step to a far larger gap would lose the slacks' change in rounding.
    new = jnp.maximum(jnp.where(convex, mehrotra, new), jnp.minimum(eps**3, errors.gap))
    return Barrier(jnp.where(errors.gap > 0, new * scale, 0), old.monotone & ~convex)


def _safeguarded(mu: Array, probe: Probe) -> Array:
    """Raises Mehrotra's `mu` where a nonlinear problem's steps would jam at the boundary."""
    dual, primal, gap = probe.errors
    # The barrier parameter may not fall far below the other errors (El-Bakry, Tapia, Tsuchiya and
    # Zhang 1996).
    mu = jnp.maximum(mu, jnp.minimum(gap, tuned.LEAD * jnp.maximum(dual, primal) ** 2))
    # The barrier parameter is doubled while the boundary stops the steps towards feasibility.
    return jnp.where((probe.gap_left > tuned.PROGRESS) & (primal > tuned.SMALL), 2 * mu, mu)


def _monotone(mu: Array, probe: Probe) -> Array:
    error = jnp.maximum(jnp.maximum(probe.errors.dual, probe.errors.primal), probe.off_centre)
    eps = jnp.finfo(mu.dtype).eps
    solved = error <= tuned.CENTRED * jnp.maximum(mu, eps)
    # Rounding may keep the error above `mu`, but the steps then vanish (their section 3.9).
    solved |= probe.least_move <= tuned.ROUNDING * eps
    return jnp.where(solved, jnp.minimum(tuned.REDUCTION, jnp.sqrt(mu)), 1) * mu
