"""Equilibrates the KKT matrix.

The iteration is that of Ruiz (2001), "A scaling algorithm to equilibrate both rows and columns
norms in matrices", on 2-norms that are estimated by probing. Unlike Ruiz, we normalise the
constraints fully in each pass.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._core.arrays import finite_or, largest
from ..._linalg.probing import norms
from ..._problem.lagrangian import kkt_operator
from ..._problem.local_scaling import LocalScaling
from ..._problem.model import Model
from . import constants as tuned


def equilibrate(model: Model, local: LocalScaling) -> tuple[Array, Array]:
    """A factor for each variable's scale, and the constraints' slopes in the new variables."""
    operator = kkt_operator(model, local.x, local.y)
    no_dx, no_dy = jnp.zeros_like(local.x), jnp.zeros_like(local.y)
    first_slopes = jnp.where(local.effective_slope > 0, local.effective_slope, 1)
    mean_curvature = jnp.where(largest(local.curvature) > 0, jnp.mean(local.curvature), 1)

    def one_pass(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, slopes = carry
        columns = norms(lambda w: operator(no_dx, w)[0], 1 / slopes) * local.scale * factor
        columns = jnp.hypot(columns, jnp.sqrt(local.curvature / mean_curvature) * factor)
        factor /= jnp.where(columns > 0, jnp.sqrt(jnp.clip(columns, *tuned.RUIZ_NORMS)), 1)
        slopes = finite_or(norms(lambda v: operator(v, no_dy)[1], factor * local.scale), 0)
        return factor, jnp.where(slopes > 0, slopes, 1)

    return jax.lax.fori_loop(0, tuned.RUIZ_PASSES, one_pass, (jnp.ones_like(local.x), first_slopes))
