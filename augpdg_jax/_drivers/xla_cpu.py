"""Two requests to XLA's CPU backend, made only of the JAX versions that they were tested on.

Neither changes what is computed, and with any other version both do nothing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import xla_metadata

from .._model.arrays import PyTree
from .._model.program import Code

_VERSION = jax.__version_info__[:2]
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


def can_fuse(code: Code) -> bool:
    """Whether `fused_loop` is safe and needed: later versions of XLA do as much by themselves."""
    return _VERSION == (0, 10) and all(
        equation.primitive.name in _INLINE
        and all(getattr(v.aval, "size", 0) <= _LARGEST_ARRAY for v in equation.invars)
        for equation in code.equations()
    )


def fused_loop(
    body: Callable[[Array, PyTree, PyTree], PyTree], count: Array, data: PyTree, carry: PyTree
) -> PyTree:
    """`carry = body(k, data, carry)` for `k < count`, compiled as one native function.

    Left alone, XLA launches each operation separately, which for some tens of variables costs
    several times the arithmetic. It has this optimisation itself, but applies it only to the very
    smallest loops. `body` must close over no array, and `can_fuse` must have passed it.
    """
    leaves, structure = jax.tree.flatten((data, carry))
    empty = [jax.ShapeDtypeStruct(a.shape, a.dtype) if a.size == 0 else None for a in leaves]

    def loop(count: Array, arrays: list[Array]) -> PyTree:
        # XLA aborts on an argument that it finds unused, so the count is made to read them all.
        reads = sum((a.ravel()[0] > 0).astype(jnp.int32) for a in arrays)
        count = jnp.minimum(count, reads + 2**30)
        rest = iter(arrays)
        data, carry = structure.unflatten(
            [next(rest) if a is None else jnp.zeros(a.shape, a.dtype) for a in empty]
        )
        return jax.lax.fori_loop(0, count, lambda k, carry: body(k, data, carry), carry)

    arrays = [a for a in leaves if a.size]
    return xla_metadata.set_xla_metadata(jax.jit(loop)(count, arrays), **_ATTRIBUTES)


def quick_compilation(tree: PyTree) -> dict[str, Any]:
    """Options for a top-level `jit` on arrays so small that compiling is nearly all the time."""
    if sum(leaf.size for leaf in jax.tree.leaves(tree)) > _LARGEST_ARRAY // 10:
        return {}
    return {
        (0, 10): {"xla_cpu_use_fusion_emitters": False},
        (0, 12): {"xla_backend_optimization_level": 0},
    }.get(_VERSION, {})
