"""Has XLA's CPU backend compile a small loop as one native function.

Left alone, it launches each operation of a loop separately, which for a problem of some tens of
variables costs several times the arithmetic. XLA has this optimisation itself, but applies it only
to the very smallest loops; here it is asked for by name. Results are the same either way.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.experimental import xla_metadata
from jax.extend.core import jaxprs_in_params

from .._model.arrays import PyTree

_KNOWN_TO_WORK = (0, 10) <= jax.__version_info__[:2] <= (0, 12)
_LARGEST_ARRAY = 20_000  # entries; beyond that, XLA's library kernels and threads are faster
_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}

# What XLA can emit inline. Anything else (scatter, sort, LAPACK, callbacks) needs its runtime.
_INLINE = frozenset(
    """abs acos add add_any and argmax argmin asin atan atan2 broadcast_in_dim cbrt ceil clamp
    closed_call concatenate cond convert_element_type copy cos cosh custom_jvp_call custom_vjp_call
    div dot_general dynamic_slice dynamic_update_slice eq erf exp exp2 expm1 floor ge gt integer_pow
    iota is_finite jit le log log1p logistic lt lt_to max min mul ne neg not or pad pow reduce_and
    reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev rsqrt scan select_n sign
    sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack
    while xor""".split()  # noqa: SIM905
)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def can_fuse(jaxpr: Any) -> bool:
    return _KNOWN_TO_WORK and all(
        equation.primitive.name in _INLINE
        and all(getattr(v.aval, "size", 0) <= _LARGEST_ARRAY for v in equation.invars)
        for equation in _equations(jaxpr)
    )


def fused(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Calls `function`, whose operations `can_fuse` must have passed."""
    if jax.__version_info__[:2] == (0, 10):
        return xla_metadata.set_xla_metadata(jax.jit(function)(*arguments), **_ATTRIBUTES)
    return xla_metadata.xla_metadata_call(function, **_ATTRIBUTES)(*arguments)  # type: ignore[attr-defined,unused-ignore]
