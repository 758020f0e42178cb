"""How a tape, which has one floating dtype, keeps to the several dtypes of a jaxpr."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from . import movement
from .graph import Unsupported

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_HELD = frozenset(map(np.dtype, ("bool", "float32", "float64", *_INTEGERS)))

# Each entry of these operations' results is an entry of an operand, so they commute with rounding.
_SELECTING = frozenset(movement.RULES) | frozenset(
    "select_n gather scatter dynamic_slice dynamic_update_slice".split()  # noqa: SIM905
)


def is_opaque(dtype: Any) -> bool:
    """Whether one real number cannot stand for an entry."""
    return jnp.issubdtype(dtype, jnp.complexfloating) or jnp.issubdtype(dtype, jax.dtypes.extended)


def require_held(equation: Any) -> None:
    for variable in equation.invars:
        if is_opaque(variable.aval.dtype):
            raise Unsupported(f"it computes in {variable.aval.dtype}")
    for variable in equation.outvars:
        if variable.aval.dtype not in _HELD:
            raise Unsupported(f"it computes in {variable.aval.dtype}")


def only_selects(equation: Any) -> bool:
    return equation.primitive.name in _SELECTING


def needs_float64(equation: Any) -> bool:
    """Whether the equation would lose digits in float32, beyond the rounding of its result."""
    if not any(v.aval.dtype == np.float64 for v in (*equation.invars, *equation.outvars)):
        return False
    converts = equation.primitive.name == "convert_element_type"
    to_float = converts and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating)
    return not (to_float or only_selects(equation))


def widest(dtype: np.dtype, equations: Iterable[Any]) -> np.dtype:
    """The dtype of a tape for these equations, and for variables of this dtype."""
    wider = dtype != np.float64 and any(map(needs_float64, equations))
    return np.dtype(np.float64) if wider else dtype
