"""Chooses how the smooth program treats each kink, and gives it a start."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._core.arrays import finite_or
from .lifting import Lifting, Modes
from .sight import Sight
from .sites import Doubt
from .state import Course, Round

# A penalty is at least this many times its entry's price, so that it outweighs the gain from a
# loose `t`.
_MARGIN = 4
_GROWTH = 30  # A penalty that has proved too weak grows by this factor.
# Below this share of its size, a value is taken for a zero that was not quite reached.
_DUST = 1e-2
# A norm that is less than this many units in the last place of its terms has no reliable slope.
ROUNDING = 300


class Changes(NamedTuple):
    """The changes to the smooth program that a round has shown to be needed."""

    lift: Array  # Marks the entries to lift, even if they may be part of a smooth function.
    # Whether the point is known to be near a solution. Of the doubtful entries, only those to
    # `lift` are then lifted, and each gets a penalty, so that no `t` can stray.
    finish: Array
    strengthen: Array  # Marks the entries that need a penalty, or a stronger one.
    switch: Array  # Marks the rows to which their entries' penalties move.


def floors(lifting: Lifting, seen: Sight, tol: Array) -> Array:
    """The least value of each norm's `t`. Nearer to the apex, the slope is only rounding."""
    change = lifting.split(seen.change)[1]
    share = jnp.maximum(tol, 3 * ROUNDING * jnp.finfo(change.dtype).eps)
    return share * jnp.where(change > 0, change, 1)


def modes(
    lifting: Lifting, old: Course, seen: Sight, changes: Changes, first_worth: Array, tol: Array
) -> Modes:
    """`first_worth` is the objective's scale at the user's start."""
    rows, doubt = lifting.rows, lifting.for_entries([s.doubt for s in lifting.sites])
    side, penalty, _ = old.modes
    lifted = (doubt == Doubt.NONE) | changes.lift | ((side != 0) & seen.agrees)
    lifted |= (doubt == Doubt.CURVED) & seen.convex & ~changes.finish
    lifted &= ~(lifting.is_cone & (seen.concave | changes.strengthen))

    wanted = seen.concave | changes.strengthen
    wanted |= (doubt != Doubt.NONE) & (~seen.convex | changes.finish)
    strength = rows.sum(penalty) * jnp.where(changes.strengthen, _GROWTH, 1)
    least, most = _penalty_range(seen, old.round == Round.NONE, first_worth, tol)
    strength = jnp.minimum(jnp.where(wanted, jnp.maximum(strength, least), strength), most)

    # A penalty stays on its piece for as long as that is among the largest.
    kept = (penalty > 0) & (seen.leads | seen.ties)
    held = jnp.where(rows.spread(rows.any(kept)), kept, seen.leads)
    held = jnp.where(rows.spread(rows.any(changes.switch)), changes.switch, held)
    return Modes(
        side=jnp.where(lifted, seen.side, 0),
        penalty=jnp.where(held & rows.spread(lifted & ~lifting.is_cone), rows.spread(strength), 0),
        floor=jnp.where(lifting.split(lifted)[1], floors(lifting, seen, tol), -jnp.inf),
    )


def _penalty_range(
    seen: Sight, begins: Array, first_worth: Array, tol: Array
) -> tuple[Array, Array]:
    """The weakest and the strongest penalty that each entry may have."""
    # A constraint's multiplier may not be known yet, so the objective's change stands in for it. If
    # the start is the objective's own minimum, as in a projection, only its curvature shows that.
    worth = jnp.where(seen.objective_change > 0, seen.objective_change, jnp.abs(seen.objective))
    worth = jnp.maximum(worth, begins * first_worth)
    worth = jnp.where(worth > 0, worth, 1)
    # The stopping test is relative to the gradient's terms, so a huge penalty would let it pass
    # anywhere.
    size = jnp.abs(seen.objective) + worth + jnp.sum(jnp.abs(seen.price) * seen.change)
    most = finite_or(size / (tol**0.25 * seen.change), jnp.inf)
    return jnp.maximum(_MARGIN * jnp.abs(seen.price), finite_or(worth / seen.change, 1)), most


def without_dust(values: Array, sizes: Array) -> Array:
    """Zeroes what is tiny beside its size, since a cold start would take it for a scale."""
    return jnp.where(jnp.abs(values) < _DUST * sizes, 0, values)


def values(
    lifting: Lifting, new: Modes, seen: Sight, warm: ArrayLike, last: Array, kept: Array, tol: Array
) -> Array:
    """The start of each `t`, which is its kink's value. One that is not lifted gets a dummy.

    The `kept` entries stay at `last`, where the last round has left them.
    """
    value = jnp.where(warm, seen.value, without_dust(seen.value, seen.change))
    plain, norms = lifting.split(jnp.where(new.side != 0, finite_or(value, 1), 1))
    # A cold start keeps a norm's `t` away from the apex, where the curvature is unbounded. It also
    # avoids the best `t`, where there is no slope from which to judge the scale of `t`.
    norms = jnp.where(warm, norms, 2 * norms + lifting.split(seen.change)[1])
    t = jnp.where(kept, last, jnp.concatenate([plain, jnp.maximum(norms, new.floor)]))
    # A `t` that only rounding keeps from zero would get so short a scale that no test could pass.
    return jnp.where((jnp.abs(t) < tol * seen.change) & ~lifting.is_cone, 0, t)


def multipliers(
    lifting: Lifting, new: Modes, seen: Sight, known: Array, stale: Array, tol: Array
) -> Array:
    """The rows' multipliers for a warm start.

    A row's multiplier minus its penalty is its piece's share of the entry's price. `known` has the
    last round's shares, which are used again except for the `stale` entries.
    """
    rows, penalised = lifting.rows, new.penalty > 0
    sharing = jnp.where(rows.spread(rows.any(penalised)), penalised, seen.leads | seen.ties)
    even = rows.spread(seen.price / rows.sum(sharing.astype(known.dtype)))
    # A loose `t` can make a row look active. What is left of its multiplier is no share at all.
    left_over = jnp.abs(known) < jnp.sqrt(tol) * rows.spread(jnp.abs(seen.price))
    known = jnp.where(left_over & ~seen.leads & ~seen.ties, 0, known)
    shares = jnp.where(rows.spread(stale), jnp.where(sharing, even, 0), known)
    return jnp.where(
        rows.spread((new.side != 0) & lifting.has_rows), jnp.maximum(shares + new.penalty, 0), 0
    )
