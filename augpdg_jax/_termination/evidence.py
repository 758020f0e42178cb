"""Gathers what the certificates need from derivative products, for a method that has no matrix.

The evidence comes from differences between iterates. Banjac, Goulart, Stellato and Boyd (2019),
"Infeasibility detection in the alternating direction method of multipliers for convex
optimization", do the same for convex programs.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import finite_or, largest
from .._kkt.system import rigid
from .._linalg.probing import irregular, norms
from .._problem.local_scaling import LocalScaling
from .._problem.model import Model
from .._problem.scales import reduce_vectors
from . import certificates
from . import constants as tuned


def infeasible(model: Model, local: LocalScaling, earlier: Array) -> Array:
    """Whether the multipliers, or their change since `earlier`, prove the problem infeasible.

    The change is often the better proof, because it lacks the part that balances the objective.
    """
    x, transposed = local.x, model.transposed_jacobian(local.x)
    rows, size = finite_or(local.rows, 0), local.slope + local.row_curvature

    def proves(w: Array) -> Array:
        term = transposed(w)
        # The probes do not say which variables the curvature belongs to, so each gets it all.
        curvature = jnp.sum(jnp.where(w != 0, jnp.abs(w) * local.row_curvature, 0))
        at = certificates.Weighted(
            y=w,
            rows=rows,
            row_scale=jnp.where(w != 0, size, 0),
            term=jnp.where(model.blocked(x, -term), 0, term),
            scale=local.scale,
            curvature=curvature / local.scale**2,
        )
        return certificates.is_infeasible(at, functools.partial(norms, transposed), reduce_vectors)

    weights = jnp.stack([local.y, jnp.maximum(local.y - earlier, model.floor)])
    return jnp.any(jax.vmap(proves)(weights))


def may_be_local(model: Model, local: LocalScaling) -> Array:
    """Whether a violated constraint is nonlinear, so that the violation may be less elsewhere."""
    curved = local.row_curvature > model.eps**tuned.CURVED_POWER * local.slope
    return jnp.any((curved | (local.slope == 0)) & (model.violations(local.rows) > 0))


def unbounded(model: Model, local: LocalScaling, direction: Array, level: Array) -> Array:
    """Whether a ray from this feasible point stays feasible while the objective keeps falling.

    The objective must fall below `level`. The ray is sampled to the end of the floats' range, since
    a solution may merely be far away.
    """
    x, scale, small = local.x, local.scale, model.eps**tuned.RAY_ROUNDING_POWER
    ray = jnp.where(model.blocked(x, direction, model.huge), 0, direction)
    ray = jnp.where(jnp.abs(ray) > small * largest(ray / scale) * scale, ray, 0)
    unit = finite_or(ray / largest(ray), 0)
    tilted = unit * (1 + model.eps**tuned.RAY_TILT_POWER * irregular(x))
    first_length = jnp.minimum(tuned.RAY * largest(ray), rigid(x.dtype))
    bounds = model.bound("lower"), model.bound("upper")

    def sample(length: Array) -> tuple[Array, Array, Array]:
        growth = model.violations(model.rows(x + length * unit) - local.rows)
        growth = jnp.where(local.rows > -jnp.inf, growth, 0)
        # If a slight tilt changes the slope, then the error in the ray's direction has taken it up
        # the side of a valley. That change is the slope's noise.
        points = x[None] + length * jnp.stack([unit, tilted])
        values, gradients = jax.vmap(jax.value_and_grad(model.objective))(points)
        slopes = jnp.sum(jnp.where(unit[None] != 0, gradients * unit[None], 0), axis=1)
        noise = small * local.slope * largest(length * unit / scale)
        at = certificates.OnRay(
            length, growth, noise, slopes[0], 2 * jnp.abs(slopes[1] - slopes[0])
        )
        refuted = certificates.is_obstructed(unit, *bounds, at, reduce_vectors)
        passes = (values[0] < level) & ~jnp.any(jnp.isnan(growth))
        return refuted, passes, certificates.has_levelled(at, jnp.abs(level - local.objective))

    count = int(np.log(model.huge) / -np.log(model.eps)) + 1
    lengths = (rigid(x.dtype) * model.eps ** np.arange(count)).astype(x.dtype)
    refuted, passes, levelled = jax.lax.map(
        sample, jnp.append(first_length, jnp.maximum(lengths, first_length))
    )
    return passes[0] & ~jnp.any(refuted) & ~levelled[1]
