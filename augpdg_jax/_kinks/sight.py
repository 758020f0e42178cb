"""Looks at the user's own functions and their kinks, at a point and just beside it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.arrays import finite_or, join, largest
from .._linalg.probing import irregular
from .._problem import interior
from .._problem.model import Model
from .._problem.start import Start
from .._problem.variable_scales import first_scales
from .kinds import Kink
from .lifting import Lifting
from .sites import Site

_NEAR = 1e-2  # A kink within this share of the variables' sizes may be what has stopped a solve.


class Sight(NamedTuple):
    """Each change is that over the variables' sizes. Values are signed as `t` is."""

    objective: Array
    objective_change: Array
    violation: Array  # This is the constraints' largest, relative to their changes.
    # These are for each entry of a kink.
    side: Array
    agrees: Array  # Whether the side that it had is right, here and beside here.
    value: Array
    change: Array
    near: Array  # Whether the kink itself is near.
    price: Array  # This is the Lagrangian's slope in the value.
    convex: Array  # Whether some function rises with the value, and none is helped by that.
    concave: Array  # Whether some function is helped by a higher value.
    # These are for each row.
    leads: Array  # Whether this piece is its entry's largest.
    ties: Array  # Whether it is another piece that is as large, here or just beside here.
    # This is `x`, with an exact zero for each variable that only rounding keeps off a kink at zero.
    snapped: Array


class Rows(NamedTuple):
    """Reduces a vector of rows to one of entries."""

    owner: np.ndarray

    def sum(self, rows: Array) -> Array:
        return jax.ops.segment_sum(rows, self.owner, self.owner[-1] + 1, indices_are_sorted=True)

    def max(self, rows: Array) -> Array:
        return jax.ops.segment_max(rows, self.owner, self.owner[-1] + 1, indices_are_sorted=True)

    def any(self, rows: Array) -> Array:
        return self.sum(rows.astype(jnp.int32)) > 0

    def spread(self, entries: ArrayLike) -> Array:
        return jnp.asarray(entries)[self.owner]

    def largest(self, rows: Array) -> Array:
        """Marks the first of each entry's largest rows."""
        rank = jnp.arange(len(rows), 0, -1)
        rank = jnp.where(rows < self.spread(self.max(rows)), 0, rank)
        return rank == self.spread(self.max(rank))


def probe_length(tol: Array) -> Array:
    """How far the points beside `x` lie from it, in the variables' sizes.

    That is well beyond a solution's error, so a kink on which the solution lies is between them.
    """
    return tol**0.75


def is_on_a_ridge(model: Model, x: Array, y: Array, free: Array, tol: Array) -> Array:
    """Whether the Lagrangian falls beside a KKT point. This test needs no derivatives."""
    model, step = model.kept_inside(), probe_length(tol)
    move = jnp.where(free, step * jnp.maximum(jnp.abs(x), 1) * _signed(x), 0)

    def values(x: Array) -> tuple[Array, Array]:
        objective = model.objective(x)
        return objective, objective + jnp.sum(jnp.where(y != 0, y * model.rows(x), 0))

    points = jnp.stack([x, model.project(x + move), model.project(x - move)])
    objective, lagrangian = jax.vmap(values)(points)
    change = step * jnp.abs(objective[0]) + largest(objective - objective[0])
    return jnp.any(lagrangian < lagrangian[0] - jnp.sqrt(tol) * change)


def least_sizes(lifting: Lifting, model: Model, start: Start) -> Array:
    """The size that each variable is taken to have when it is near zero."""
    x = model.project(start.packed(model)[0])
    # The smooth program has a slope even where the start lies on a norm's apex.
    smooth = lifting.model(model, lifting.blank_modes()).kept_inside()
    point = jnp.concatenate([x, lifting.is_cone.astype(x.dtype)])
    return jnp.minimum(first_scales(smooth, point, thorough=False).variables[: len(x)], 1)


def look(
    lifting: Lifting,
    model: Model,
    x: Array,
    y: Array,
    old_side: Array,
    active: Array,
    least: Array,
    tol: Array,
) -> Sight:
    """`y` has the user's multipliers, and `active` marks the rows that the last round has met."""
    rows, step = Rows(lifting.owner), probe_length(tol)
    move = step * jnp.maximum(jnp.abs(x), least) * _signed(x)
    nudge = jnp.zeros(lifting.entries.size, x.dtype)

    def at(x: Array, nudge: Array) -> tuple[tuple[Array, Array, Array], Array]:
        return _evaluate(lifting, model, x, nudge)

    linearised: Any = jax.vjp(at, x, nudge, has_aux=True)
    (functions, value, pieces), pullback, side = linearised
    beside = model.project(x + move), model.project(x - move)
    (their_functions, _, their_pieces), their_sides = jax.vmap(at, (0, None))(
        jnp.stack(beside), nudge
    )

    # The sides beside `x` decide, since at a tie either would do.
    new_side = jnp.where(their_sides[0] != 0, their_sides[0], their_sides[1])
    new_side = jnp.where(new_side == 0, jnp.where(side == 0, old_side, side), new_side)
    sides = jnp.concatenate([side[None], their_sides])
    agrees = jnp.all(sides * old_side[None] >= 0, axis=0)
    side = jnp.where(new_side < 0, -1, 1).astype(x.dtype)
    pieces, their_pieces = rows.spread(side) * pieces, rows.spread(side)[None] * their_pieces

    def change(here: Array, there: Array) -> Array:
        return jnp.max(finite_or(jnp.abs(there - here[None]), 0), axis=0) / step

    leads = rows.largest(pieces)

    def gaps(pieces: Array) -> Array:
        """How far each piece lies below the leading one. A norm's lies so far above the apex."""
        leading = rows.spread(rows.sum(jnp.where(leads, pieces, 0)))
        return jnp.where(rows.spread(lifting.is_cone), pieces, leading - pieces)

    gap = gaps(pieces)
    drift = change(gap, jax.vmap(gaps)(their_pieces))
    touches, consistent = gap < step * drift, jnp.all(sides * side[None] >= 0, axis=0)

    def slopes(of_functions: Array, of_pieces: Array) -> tuple[Array, Array]:
        return pullback((of_functions, jnp.zeros_like(value), of_pieces))

    # Each entry's sign is read off the slopes of a few sums of the functions.
    weights = jnp.concatenate([_sums(model, functions), jnp.append(1, y).astype(x.dtype)[None]])
    found = jax.vmap(slopes, (0, None))(weights, jnp.zeros_like(pieces))[1]
    *rising, in_equalities, price = finite_or(found, 0) * side[None]
    concave = (jnp.min(jnp.stack(rising), axis=0) < 0) | (in_equalities != 0)

    # A variable that is no larger than Newton's step on to its kinks is zero but for rounding.
    closed = touches & active
    closing = jnp.where(closed, irregular(gap), 0)
    transposed = jax.vjp(lambda pieces: gaps(rows.spread(side) * pieces), pieces)[1]
    cotangents = jax.vmap(transposed)(jnp.stack([closing, jnp.where(closed, closing * gap, 0)]))[0]
    slope, product = jax.vmap(slopes, (None, 0))(jnp.zeros_like(functions), cotangents)[0]
    vanishes = (jnp.abs(x) * slope**2 < 4 * jnp.abs(product)) & (jnp.abs(x) < jnp.abs(move))

    changes = change(functions, their_functions)
    violations = jnp.where(model.floor < 0, jnp.abs(functions[1:]), jnp.maximum(functions[1:], 0))
    return Sight(
        objective=functions[0],
        objective_change=changes[0],
        violation=largest(jnp.where(violations == 0, 0, violations / changes[1:])),
        side=side,
        agrees=agrees,
        value=side * value,
        change=rows.max(change(pieces, their_pieces)),
        near=rows.any(gap < _NEAR * drift) & consistent,
        price=price,
        convex=(jnp.max(jnp.stack(rising), axis=0) > 0) & ~concave,
        concave=concave,
        leads=leads,
        ties=touches & ~leads,
        snapped=model.project(jnp.where(vanishes, 0, x)),
    )


def _evaluate(
    lifting: Lifting, model: Model, x: Array, nudge: Array
) -> tuple[tuple[Array, Array, Array], Array]:
    """The objective and the constraints, and each kink's value, pieces and side.

    `nudge` is zero. The derivatives by it are those by the kinks' values.
    """

    def visit(site: Site, kink: Kink, given: tuple[Array]) -> tuple[Array, tuple[Array, ...]]:
        value, zeros = kink.value, jnp.zeros_like(kink.value)
        result = kink.result(value) if kink.exact is None else kink.exact
        result += kink.result(given[0].astype(value.dtype)) - kink.result(zeros)
        pieces = value[..., None] if site.kind.is_cone else kink.pieces(value)
        return result, (value, pieces, zeros + kink.side)

    if model.kept_inside().inside:
        x = interior.inside(x, model.bound("lower"), model.bound("upper"), 1)
    arguments, names = [*model.program.variables.split(x), *model.params], list(lifting.findings)
    results, (value, pieces, side) = lifting.evaluate(
        names, model.constants, arguments, visit, [nudge]
    )
    return (join([a for name in names for a in results[name]], x.dtype), value, pieces), side


def _signed(like: Array) -> Array:
    """Fixed numbers of both signs, with no pattern that a sum of variables could cancel."""
    signs = np.random.default_rng(0).choice([-1, 1], like.size)
    return irregular(like) * signs.astype(like.dtype)


def _sums(model: Model, like: Array) -> Array:
    """Weights for the objective, for two uneven sums of inequalities, and for the equalities."""
    index, count = np.arange(like.size), model.program.layout("inequality").size
    uneven = 1e3 ** np.random.default_rng(0).uniform(-1, 1, like.size)
    bounded = (index > 0) & (index <= count)
    sums = index == 0, bounded * uneven, bounded / uneven, (index > count) * uneven
    return jnp.asarray(np.stack(sums), like.dtype)
