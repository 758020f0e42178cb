"""Makes the KKT system of some lanes of a model."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import PyTree
from .._core.lanes import Shared
from .._problem.model import Model
from . import lapack_system
from .dense_system import DenseSystem
from .sparse_system import SparseSystem
from .system import System, padded, row_count


def sizes(model: Model) -> tuple[int, int]:
    """The system's variables and constraints, with any padding."""
    if model.structure:
        return model.structure.variables, model.structure.rows
    if model.dense:
        return lapack_system.sizes(model)
    return model.program.variables.size, row_count(model)


def working_dtype(model: Model) -> np.dtype:
    """The dtype of the system's arrays, which may be wider than the model's."""
    return model.structure.dtype if model.structure else model.dtype


def _data_and_bounds(shared: Shared, own: list[Array], width: int) -> tuple[Array, Array, Array]:
    def lane(own: list[Array]) -> PyTree:
        model = shared.fill(own)
        bounds = [model.bound(side).astype(working_dtype(model)) for side in ("lower", "upper")]
        bounds = [padded(bound, sizes(model)[0]) for bound in bounds]
        return model.structure.data(model) if model.structure else jnp.zeros(0), *bounds

    return jax.vmap(lane, out_axes=1, axis_size=width)(own)


def system_of(shared: Shared, own: list[Array], width: int, threaded: bool = True) -> System:
    """`shared` is a model's, and `own` has the lanes first. It is sparse if the model is."""
    whole, (data, lower, upper) = shared.fill(own), _data_and_bounds(shared, own, width)
    if whole.structure:
        slots = jax.lax.empty((whole.structure.slots,), jnp.int32)
        return SparseSystem(whole.tables, slots, data, lower, upper, threaded)
    return DenseSystem(shared, own, lower, upper)


def evaluator_of(shared: Shared, own: list[Array], width: int) -> lapack_system.ArrayEvaluator:
    """In place of a system, for a model that is `dense`."""
    return lapack_system.ArrayEvaluator(shared, own, *_data_and_bounds(shared, own, width)[1:])
