"""Looks at the user's own functions and their kinks, at a point and just beside it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.arrays import finite_or, join, largest
from .._linalg.probing import irregular
from .._problem.model import Model
from .._problem.scales import FirstScales
from .._problem.start import Start
from .._problem.variable_scales import first_scales
from . import softening
from .kinds import Kink
from .lifting import Lifting
from .sites import Site
from .state import Course

# A kink counts as near if a move of this share of the variables' sizes would reach it. A near kink
# may be what has stopped a solve.
_NEAR = 1e-2
# A softened kink counts as touched if a second piece has this weight beside the leading one.
_LEAST_WEIGHT = 1e-4
# A solve often stalls at a jump, which would then pass for a huge slope. So each change is measured
# again this many moves away, where there is seldom another jump.
_PAST_JUMPS = 16


class Sight(NamedTuple):
    """What the user's functions and their kinks do at a point.

    A change is how much a quantity would change if the variables moved by their own sizes. Values
    and pieces are multiplied by their entry's side, as `t` is, so each value is a largest piece.
    """

    objective: Array
    objective_change: Array
    violation: Array  # The largest violation of a constraint, relative to that constraint's change.
    # The point, with an exact zero for each variable that only rounding keeps off a kink at zero.
    snapped: Array
    on_a_kink: Array  # Whether some kink lies at the point, or just beside it.

    # These fields have a value for each entry of a kink.
    side: Array
    agrees: Array  # Whether the entry's old side is still right, at the point and beside it.
    value: Array
    change: Array
    near: Array  # Whether the point is near the place where the entry's pieces meet.
    price: Array  # The Lagrangian's derivative by the entry's value.
    convex: Array  # Whether a higher value harms some function, and helps none.
    concave: Array  # Whether a higher value helps some function, or enters an equality.

    # These fields have a value for each row.
    leads: Array  # Whether the row's piece is its entry's largest.
    ties: Array  # Whether the piece does not lead, but is as large here or just beside here.
    weights: Array | None  # The piece's weight in its softened entry, if that may be softened.

    @property
    def objective_size(self) -> Array:
        """The size beside which a difference in the objective counts as large or small."""
        return jnp.abs(self.objective) + self.objective_change


class _Values(NamedTuple):
    """The values of the user's code at one point."""

    functions: Array  # The objective, followed by the constraints.
    entries: Array
    pieces: Array


#: It maps weights for the `_Values` to their sum's derivatives by `x` and by the entries' values.
_Pullback = Callable[[_Values], tuple[Array, Array]]


def probe_length(tol: Array) -> Array:
    """The distance from `x` to the points beside it, as a share of the variables' sizes.

    The distance is well beyond a solution's error, so if a solution lies on a kink, the two points
    lie on opposite sides of that kink.
    """
    return tol**0.75


def around(model: Model, x: Array, tol: Array, free: ArrayLike = True) -> Array:
    """The point `x`, followed by one on either side of it. Only the `free` variables differ."""
    move = jnp.where(free, _move(x, 1, tol), 0)
    return jnp.stack([x, model.project(x + move), model.project(x - move)])


def _move(x: Array, least: ArrayLike, tol: Array) -> Array:
    """A short move from `x`. `least` has each variable's size for when it is near zero.

    The entries have both signs, with no pattern that a sum of variables could cancel.
    """
    signs = np.random.default_rng(0).choice([-1, 1], x.size).astype(x.dtype)
    return probe_length(tol) * jnp.maximum(jnp.abs(x), jnp.minimum(least, 1)) * irregular(x) * signs


def start_scales(lifting: Lifting, model: Model, start: Start) -> FirstScales:
    """The sizes that the variables and the objective are taken to have when they are near zero."""
    x = model.project(start.packed(model)[0])
    # The smooth program has a slope even where the start lies on a norm's apex.
    smooth = lifting.model(model, lifting.blank_modes()).kept_inside()
    point = jnp.concatenate([x, lifting.is_cone.astype(x.dtype)])
    found = first_scales(smooth, point, thorough=False)
    return found._replace(variables=found.variables[: len(x)])


def look(
    lifting: Lifting,
    model: Model,
    x: Array,
    y: Array,
    old: Course,
    active: Array,
    least: Array,
    tol: Array,
) -> Sight:
    """Evaluates the user's code at `x`, and at a few points on either side of it.

    `y` has the user's multipliers, and `active` marks the rows that were active in the last round.
    `least` is as in `_move`. After a softened round, the kinks are softened as they were in it.
    """
    rows, step, old_side = lifting.rows, probe_length(tol), old.modes.side
    evaluate = functools.partial(_evaluate, lifting, model, old.widths)
    nudge = jnp.zeros(lifting.entries.size, x.dtype)
    linearised: Any = jax.vjp(evaluate, x, nudge, has_aux=True)
    here, pullback, side_here = linearised
    move = _move(x, least, tol)
    multiples = np.outer([1, _PAST_JUMPS, _PAST_JUMPS + 1], [1, -1]).ravel().astype(x.dtype)
    probed, sides = jax.vmap(lambda k: evaluate(model.project(x + k * move), nudge))(multiples)
    sides_beside = sides[:2]

    side = _chosen_side(old_side, side_here, sides_beside).astype(x.dtype)
    all_sides = jnp.concatenate([side_here[None], sides_beside])
    row_sides = rows.spread(side)
    pieces, pieces_beside = row_sides * here.pieces, row_sides[None] * probed.pieces[:2]

    leads = rows.largest(pieces)
    gaps_of = functools.partial(_gaps, lifting, leads)
    gaps = gaps_of(pieces)
    gap_changes = _change(gaps[None], jax.vmap(gaps_of)(pieces_beside), step)
    touches, weights = gaps < step * gap_changes, None
    if old.widths is not None:
        widths = rows.spread(old.widths)
        weights = jnp.where(leads, 1, jnp.where(widths > 0, jnp.exp(-gaps / widths), 0))
        touches |= ~leads & (weights > _LEAST_WEIGHT)
        weights /= rows.spread(rows.sum(weights))

    price, convex, concave = _prices(model, here, pullback, y, side)
    on_zero = _is_zero_but_for_rounding(
        x, here, pullback, lambda pieces: gaps_of(row_sides * pieces), touches & active
    )
    on_zero &= jnp.abs(x) < jnp.abs(move)
    changes = _change_without_jumps(here.functions, probed.functions, step)
    return Sight(
        objective=here.functions[0],
        objective_change=changes[0],
        violation=_relative_violation(model, here.functions[1:], changes[1:]),
        snapped=model.project(jnp.where(on_zero, 0, x)),
        on_a_kink=jnp.any(touches),
        side=side,
        agrees=_is_right(old_side, all_sides),
        value=side * here.entries,
        change=rows.max(_change_without_jumps(here.pieces, probed.pieces, step)),
        near=rows.any(gaps < _NEAR * gap_changes) & _is_right(side, all_sides),
        price=price,
        convex=convex,
        concave=concave,
        leads=leads,
        ties=touches & ~leads,
        weights=weights,
    )


def touches_a_kink(lifting: Lifting, model: Model, x: Array, tol: Array) -> Array:
    """As `Sight.on_a_kink`, for a caller that would rather not compile any derivatives."""
    rows, nudge = lifting.rows, jnp.zeros(lifting.entries.size, x.dtype)
    evaluate = functools.partial(_evaluate, lifting, model, None)
    values, _ = jax.vmap(evaluate, (0, None))(around(model, x, tol), nudge)
    leads = rows.largest(-jnp.abs(values.pieces[0] - rows.spread(values.entries[0])))
    gaps = jax.vmap(functools.partial(_gaps, lifting, leads))(values.pieces)
    return jnp.any(jnp.abs(gaps[:1]) < jnp.abs(gaps[1:] - gaps[:1]))


def _evaluate(
    lifting: Lifting, model: Model, widths: Array | None, x: Array, nudge: Array
) -> tuple[_Values, Array]:
    """The values of the user's code at `x`, and each entry's side there.

    `nudge` is added to the entries' values. It is always zero, and exists so that derivatives by
    those values can be taken.
    """

    def visit(site: Site, kink: Kink, given: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        value, zeros = kink.value, jnp.zeros_like(kink.value)
        result = kink.result(value) if kink.exact is None else kink.exact
        added = given[0].astype(value.dtype)
        if widths is not None:
            added += softening.excess(site, kink, given[1])
        result += kink.result(added) - kink.result(zeros)
        pieces = value[..., None] if site.kind.is_cone else kink.pieces(value)
        return result, (value, pieces, zeros + kink.side)

    arguments, names = [*model.kept_inside().arguments(x), *model.params], list(lifting.findings)
    given = [nudge] if widths is None else [nudge, widths]
    results, (entries, pieces, side) = lifting.evaluate(
        names, model.constants, arguments, visit, given
    )
    functions = join([a for name in names for a in results[name]], x.dtype)
    return _Values(functions, entries, pieces), side


def _chosen_side(old: Array, here: Array, beside: Array) -> Array:
    """Each entry's side, 1 or -1. The points beside `x` decide first, since `x` may be a tie."""
    side = jnp.where(beside[0] != 0, beside[0], beside[1])
    side = jnp.where(side == 0, jnp.where(here == 0, old, here), side)
    return jnp.where(side < 0, -1, 1)


def _is_right(side: Array, seen: Array) -> Array:
    """For each entry, whether none of the sides that were `seen` contradicts this one."""
    return jnp.all(seen * side[None] >= 0, axis=0)


def _change(before: Array, after: Array, step: Array) -> Array:
    """How much each value would change over the variables' sizes, judged from two short steps."""
    return jnp.max(finite_or(jnp.abs(after - before), 0), axis=0) / step


def _change_without_jumps(here: Array, probed: Array, step: Array) -> Array:
    """As `_change`, but limited by the change further off. `probed` has three pairs of points."""
    beside, far, further = jnp.split(probed, 3)
    most = jnp.abs(here) + 2 * _change(far, further, step)
    return jnp.fmin(_change(here[None], beside, step), most)


def _gaps(lifting: Lifting, leads: Array, pieces: Array) -> Array:
    """How far each piece lies below its entry's leading one. A norm's gap is its own value."""
    rows = lifting.rows
    leading = rows.spread(rows.sum(jnp.where(leads, pieces, 0)))
    return jnp.where(rows.spread(lifting.is_cone), pieces, leading - pieces)


def _relative_violation(model: Model, constraints: Array, changes: Array) -> Array:
    violations = model.violations(constraints)
    return largest(jnp.where(violations == 0, 0, violations / changes))


def _prices(
    model: Model, here: _Values, pullback: _Pullback, y: Array, side: Array
) -> tuple[Array, Array, Array]:
    """Each entry's price, and whether the entry is convex, or concave.

    A derivative for each constraint would cost too much, so the signs are read from the
    derivatives of a few weighted sums of the functions.
    """

    def by_entries(weights: Array) -> Array:
        no_entries, no_pieces = jnp.zeros_like(here.entries), jnp.zeros_like(here.pieces)
        return side * finite_or(pullback(_Values(weights, no_entries, no_pieces))[1], 0)

    lagrangian = jnp.append(1, y).astype(side.dtype)
    weights = jnp.concatenate([_sums(model, here.functions), lagrangian[None]])
    *rising, in_equalities, price = jax.vmap(by_entries)(weights)
    concave = (jnp.min(jnp.stack(rising), axis=0) < 0) | (in_equalities != 0)
    return price, (jnp.max(jnp.stack(rising), axis=0) > 0) & ~concave, concave


def _is_zero_but_for_rounding(
    x: Array, here: _Values, pullback: _Pullback, gaps_of: Callable[[Array], Array], closed: Array
) -> Array:
    """Marks the variables that are not much larger than a Newton step on to their kinks.

    `gaps_of` maps the pieces to their gaps, and `closed` marks the gaps that ought to be zero.
    """
    gaps, gaps_pullback = jax.vjp(gaps_of, here.pieces)

    def by_variables(weights: Array) -> Array:
        no_functions, no_entries = jnp.zeros_like(here.functions), jnp.zeros_like(here.entries)
        return pullback(_Values(no_functions, no_entries, *gaps_pullback(weights)))[0]

    weights = jnp.where(closed, irregular(gaps), 0)
    weighted_gaps = jnp.where(closed, weights * gaps, 0)
    slope, product = jax.vmap(by_variables)(jnp.stack([weights, weighted_gaps]))
    return jnp.abs(x) * slope**2 < 4 * jnp.abs(product)


def _sums(model: Model, like: Array) -> Array:
    """Weights for the objective, for two uneven sums of inequalities, and for the equalities."""
    index, count = np.arange(like.size), model.program.layout("inequality").size
    uneven = 1e3 ** np.random.default_rng(0).uniform(-1, 1, like.size)
    bounded = (index > 0) & (index <= count)
    sums = index == 0, bounded * uneven, bounded / uneven, (index > count) * uneven
    return jnp.asarray(np.stack(sums), like.dtype)
