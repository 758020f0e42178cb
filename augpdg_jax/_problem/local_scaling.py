"""Measures a problem's scaling at a point, with a few derivative products and no matrix.

The stopping test and the certificates measure errors against these norms, and the methods choose
their steps and penalties from them. Each norm is proportional to the unit of its variable,
objective or constraint, which is why results do not depend on those units.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import finite_or, largest, ratio
from .._linalg.probing import column_norms, norms, probes
from . import constants as tuned
from .lagrangian import kkt_operator
from .model import Model
from .scales import FirstScales
from .variable_scales import local_scales


class LocalScaling(NamedTuple):
    """A point and the derivatives' norms there, in the scaled variables `x / scale`."""

    x: Array
    # The multipliers, with zero for each inequality whose slack shows that it is inactive.
    y: Array
    first: FirstScales
    objective: Array
    rows: Array
    gradient: Array  # The objective's gradient.
    constraint_term: Array  # The product `J' y`.

    # These fields have an entry for each variable.
    scale: Array  # The variable's unit in the steps.
    test_scale: Array  # The stopping test allows an error of `tol` times this distance.
    terms: Array  # The size of the terms that the variable's entry of `J' y` sums.
    curvature: Array  # The norm of the variable's row of the Lagrangian's Hessian.
    column_norm: Array  # The norm of its column in the active constraints' normalised Jacobian.

    # These fields have an entry for each constraint.
    slope: Array  # The norm of the constraint's gradient.
    secant_slope: Array  # The slope over a finite step, which a singularity cannot inflate.
    row_curvature: Array  # The size of the constraint's second derivative.

    @property
    def effective_slope(self) -> Array:
        """Each constraint's slope or, if larger, the slope that curvature adds on its way to 0."""
        return _effective_slope(self.slope, self.rows, self.row_curvature)


def _effective_slope(slope: Array, rows: Array, row_curvature: Array) -> Array:
    from_curvature = jnp.sqrt(jnp.abs(finite_or(rows, 0))) * jnp.sqrt(row_curvature)
    return jnp.maximum(finite_or(slope, 0), from_curvature)


def local_scaling(
    model: Model, x: Array, y: Array, tol: Array | float, first: FirstScales
) -> LocalScaling:
    scale, test_scale = local_scales(model, x, y, first)
    objective, gradient = jax.value_and_grad(model.objective)(x)
    rows, raw_pullback = jax.vjp(model.rows, x)
    pullback = model.guard(raw_pullback)
    # This product is not guarded, so that a derivative that is NaN shows in the slopes.
    pushforward = jax.vjp(raw_pullback, jnp.zeros_like(y))[1]
    h = model.eps**tuned.DIFFERENCE_STEP_POWER

    def probe(z: Any) -> tuple[Array, Array, Array]:
        """The constraints' linearised change along `z`, their true change, and the difference."""
        step = h * scale * z
        step = jnp.where(model.blocked(x, step, jnp.abs(step)), -step, step)
        # If the step is blocked both ways, the bounds are too close together for it.
        fits = ~jnp.any(model.blocked(x, step, jnp.abs(step)))
        tangent, secant = pushforward((step,))[0], model.rows(model.project(x + step)) - rows
        excess = jnp.abs(secant - tangent) - tuned.DIFFERENCE_ROUNDING * model.eps * jnp.abs(rows)
        secant = finite_or(jnp.where(fits, secant, tangent), 0)
        return tangent, secant, jnp.where(fits & (excess > 0), finite_or(excess, 0), 0)

    tangents, secants, excesses = jax.vmap(probe)(probes(x.size, model.dtype))
    slope, secant_slope = column_norms(tangents) / h, column_norms(secants) / h
    row_curvature = jnp.sum(excesses, axis=0) / h**2
    y = _complementary(model, y, rows, slope, largest(gradient * scale), tol)

    hessian = kkt_operator(model, x, y)
    active = (y != 0) | (model.floor < 0) | (rows > 0)
    normalise = finite_or(active / _effective_slope(slope, rows, row_curvature), 0)
    z = probes(y.size, model.dtype)
    products = jax.vmap(lambda w: pullback(w)[0])(
        jnp.concatenate([y[None], z * y[None], z * normalise[None]])
    )
    return LocalScaling(
        x=x,
        y=y,
        first=first,
        objective=objective,
        rows=rows,
        gradient=gradient * scale,
        constraint_term=products[0] * scale,
        scale=scale,
        test_scale=test_scale,
        terms=column_norms(products[1 : 1 + len(z)]) * scale,
        curvature=finite_or(norms(lambda v: hessian(v, jnp.zeros_like(y))[0], scale) * scale, 0),
        column_norm=column_norms(products[1 + len(z) :]) * scale,
        slope=slope,
        secant_slope=secant_slope,
        row_curvature=row_curvature,
    )


def _complementary(
    model: Model, y: Array, rows: Array, slope: Array, gradient_norm: Array, tol: Array | float
) -> Array:
    """Sets to zero the multiplier of each inequality that is better regarded as inactive.

    Where an inequality has both slack and a multiplier, one of the two is an error. The multiplier
    is kept only if the slack is the smaller of them, each in relative terms.
    """
    inequality = model.floor == 0
    slack = jnp.where(inequality, ratio(-rows, slope), 0)
    spurious = ~(slack <= tol) & ~(ratio(y * slope, gradient_norm) > slack) & (rows < 0)
    return jnp.where(spurious | (gradient_norm == 0) & (rows <= 0) & inequality, 0, y)
