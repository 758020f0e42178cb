"""Takes variables with `lower == upper` out of every derivative."""

from dataclasses import dataclass, fields

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import finite_or
from .lagrangian import plain_gradient
from .model import Model


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Reduced(Model):
    def _held(self, x: Array) -> Array:
        return jnp.where(_is_fixed(self), jax.lax.stop_gradient(x), x)

    def objective(self, x: Array) -> Array:
        return super().objective(self._held(x))

    def rows(self, x: Array) -> Array:
        return super().rows(self._held(x))


def _is_fixed(model: Model) -> Array:
    return model.bound("lower") == model.bound("upper")


def without_fixed(model: Model) -> Model:
    """The model with a zero derivative in each fixed variable, where the true one may be inf."""
    if not model.is_boxed:
        return model
    return _Reduced(**{field.name: getattr(model, field.name) for field in fields(model)})


def with_fixed(model: Model, x: Array, y: Array, bound_multipliers: Array) -> Array:
    """Fills in the bound multipliers of the fixed variables. One that is not finite becomes 0."""
    if not model.is_boxed:
        return bound_multipliers
    return jnp.where(
        _is_fixed(model), finite_or(plain_gradient(model, x, y)[0], 0), bound_multipliers
    )
