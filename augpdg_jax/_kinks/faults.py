"""Finds the reasons why a round's solution may not solve the user's problem.

A solution of the smooth program also solves the user's problem on two conditions. Each `t` that
matters must equal its kink's value, and no penalty may hold the point on a kink that it could leave
downhill.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.solution import Solution
from . import posing
from .lifting import Lifting, Modes
from .sight import Sight, probe_length

# A norm's floor is lowered if it is more than this many times as high as the answer calls for.
_COARSE_FLOOR = 100


class Faults(NamedTuple):
    untrue: Array  # Whether the smooth program differs from the user's at this point.
    blind: Array  # Whether a norm is so near its apex that rounding hides its slope.
    loose: Array  # Marks the entries whose `t` may lie above their kink's value.
    adrift: Array  # Whether a penalty lies on a piece that is no longer among the largest.
    switch: Array  # Marks the rows along whose pieces the objective would fall.
    ridge: Array  # Marks the entries that are not lifted, and on whose concave kink the point lies.


def on_floor(lifted: Solution) -> Array:
    """Marks the entries whose `t` is held at its lower bound, which only a norm's has."""
    return jnp.concatenate(lifted.multipliers.lower[1:]) > 0


def find_faults(
    lifting: Lifting, modes: Modes, lifted: Solution, was_lifted: Array, seen: Sight, tol: Array
) -> Faults:
    """`modes` and `lifted` count only if the round `was_lifted`."""
    rows, y, penalty = lifting.rows, lifted.multipliers.inequality[1], modes.penalty
    on, t = (modes.side != 0) & was_lifted, jnp.concatenate(lifted.x[1:])
    held, touching = penalty > 0, seen.leads | seen.ties | (y > 0)

    # A floor that was chosen far from here may be too high, or too low.
    highest = _COARSE_FLOOR * posing.floors(lifting, seen, tol)
    coarse = jnp.any(lifting.split(on_floor(lifted))[1] & (modes.floor > highest))
    rounding = posing.ROUNDING * jnp.finfo(t.dtype).eps * seen.change
    blind = jnp.any(on & lifting.is_cone & (t < rounding))
    differs = jnp.any(on & ~seen.agrees) | (seen.violation > jnp.sqrt(tol))

    # A row's multiplier minus its penalty is its piece's share of the entry's price. If that share
    # is negative, the objective would fall on leaving the piece.
    negligible = jnp.sqrt(tol) * seen.objective_size / seen.change
    pressed = rows.sum(jnp.where(held, y - penalty, 0)) < -tol * rows.sum(penalty)
    rival = rows.largest(jnp.where(touching & ~held, y, -1)) & touching & ~held
    return Faults(
        untrue=(differs | coarse | blind) & was_lifted,
        blind=blind,
        loose=_loose(lifting, lifted, on, seen, tol),
        adrift=jnp.any(held & ~touching & rows.spread(on)),
        switch=rival & rows.spread(on & pressed),
        ridge=~on & rows.any(seen.ties) & seen.near & (seen.price < -negligible),
    )


def _loose(lifting: Lifting, lifted: Solution, on: Array, seen: Sight, tol: Array) -> Array:
    # By complementarity, a positive multiplier shows that `t` lies on that piece, or on its floor.
    tight = lifting.rows.any(lifted.multipliers.inequality[1] > 0) | on_floor(lifted)
    miss = jnp.abs(jnp.concatenate(lifted.x[1:]) - seen.value)
    loose = on & ~tight & (miss > probe_length(tol) * seen.change)
    # If each loose `t` enters linearly and only does harm, it lies in constraints that are not
    # active. Moving it down to its kink would then change no KKT condition.
    harmless = jnp.all(seen.convex | ~loose) & (seen.violation <= tol) & (not lifting.is_doubtful)
    return loose & ~harmless
