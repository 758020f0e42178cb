"""Newton's equations, which all phases share:

    [H + a    J'] [dx]     [grad f + J' y]
    [  J     -b ] [dy] = - [      c      ]

`a` and `b` are diagonal. Each holds a proximal term, so that a singular Hessian and dependent
constraints do no harm (Friedlander and Orban 2012), and the barrier adds `s / y` to `b`. A damping
is added to `a` until the inertia is that of a minimum (Wächter and Biegler 2006, section 3.1).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._kkt.scales import Scales
from ..._kkt.system import AnyFactor, rigid
from . import constants as tuned
from .lanes import repeat, when
from .state import Evaluation


class Equations(NamedTuple):
    """The terms of Newton's equations, as one phase sets them up."""

    scales: Scales
    weights: Array  # These are the inverses of the constraints' scales, since dividing is slow.
    rows: Array  # These are the constraints' values, with zero for an absent one.
    held: Array  # These variables do not move.
    counted: Array  # These constraints are in the equations.
    a: Array
    b: Array
    softness: Array  # This is the part of `b` that is not the barrier's.
    elastic: Array  # If true, `c + s = softness y` is the aim, and not `c + s = 0`.
    metric: Array  # A damping of 1 adds this to `a`.
    inexact: Array  # Whether `a` and `b` are so small that the factor loses most of its digits.
    least_damping: Array
    first_damping: Array  # This is tried first if the inertia is wrong.


class Predictor(NamedTuple):
    """The step that aims at `mu = 0`, and the factorisation that gave it."""

    dx: Array
    dy: Array
    factor: AnyFactor
    damping: Array
    dual_error: Array  # This is the Lagrangian's largest change over a variable's scale.
    unreliable: Array  # Whether iterative refinement has changed the step much.


def diagonals(e: Equations) -> tuple[Array, Array]:
    """`a` and `b`, with huge entries for the variables and constraints that take no part."""
    huge = rigid(e.a.dtype)
    return jnp.where(e.held, huge, e.a), jnp.where(e.counted, jnp.minimum(e.b, huge), huge)


def residual_target(here: Evaluation, e: Equations) -> Array:
    """The target of each constraint's `c + s`, which is zero unless the equations are elastic."""
    return jnp.where(e.elastic, e.softness * here.point.y, 0)


def solve(here: Evaluation, e: Equations) -> Predictor:
    residual = here.values.residual
    (dual_error,) = here.system.reduce(
        "max", jnp.where(e.held, 0, jnp.abs(residual)) * e.scales.variables
    )
    factor, damping = _with_right_inertia(here, e)
    dx, dy, unreliable = refined(
        here, e, factor, damping, -residual, residual_target(here, e) - e.rows
    )
    return Predictor(dx, dy, factor, damping, dual_error, unreliable)


def refined(
    here: Evaluation, e: Equations, factor: AnyFactor, damping: Array, top: Array, bottom: Array
) -> tuple[Array, Array, Array]:
    """Solves for this right-hand side, with iterative refinement where the factor is inexact.

    The third result says whether the refinement has changed the step much.
    """
    system, matrices = here.system, here.matrices

    def masked(by_variables: Array, by_rows: Array) -> tuple[Array, Array]:
        return jnp.where(e.held, 0, by_variables), jnp.where(e.counted, by_rows, 0)

    top, bottom = masked(top, bottom)

    def improved(step: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        dx, dy = masked(*step[:2])
        curvature = system.hessian(matrices, dx) + (e.a + damping * e.metric) * dx
        left = masked(
            top - curvature - system.transposed(matrices, dy),
            bottom - system.jacobian(matrices, dx) + e.b * dy,
        )
        u, v = masked(*system.solve(factor, *left))
        size, correction = system.reduce(
            "max max", *(jnp.abs(a) / e.scales.variables for a in (dx, u))
        )
        return dx + u, dy + v, correction > tuned.NEAR * size

    first = *system.solve(factor, top, bottom), jnp.zeros_like(e.inexact)
    dx, dy, unreliable = when(e.inexact, improved, first)
    return *masked(dx, dy), unreliable


def _with_right_inertia(here: Evaluation, e: Equations) -> tuple[AnyFactor, Array]:
    a, b = diagonals(e)

    def factorised(damping: Array) -> tuple[AnyFactor, Array, Array]:
        return *here.system.factor(here.matrices, a + damping * e.metric, b), damping

    def is_wrong(tried: tuple[AnyFactor, Array, Array]) -> Array:
        _, definite, damping = tried
        return here.finite & ~definite & (damping < tuned.MOST_DAMPING)

    def damped(tried: tuple[AnyFactor, Array, Array]) -> tuple[AnyFactor, Array, Array]:
        more = jnp.maximum(tuned.DAMPING_GROWTH * tried[2], e.first_damping)
        return factorised(jnp.where(is_wrong(tried), more, tried[2]))

    factor, _, damping = repeat(is_wrong, damped, factorised(e.least_damping))
    return factor, damping
