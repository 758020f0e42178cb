"""Requests to XLA's CPU backend, each made only of the JAX version that it was tested on.

None changes what is computed, and with any other version they do nothing.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import xla_metadata

from .._compiler.tracing.cache import Options
from .._compiler.tracing.code import Code, trace
from .._core.arrays import PyTree
from .._problem.model import Model
from .._problem.program import Program

_VERSION, _TESTED = jax.__version_info__[:3], ((0, 10), (0, 12))
_LARGEST_ARRAY = 20_000  # entries; beyond that, XLA's library kernels and threads are faster
# Fused loops, and version 0.10's quicker compilation, use an older code generator, which can take
# many minutes on long scalar code. These bound a problem's operations, and a whole solver's.
_LONGEST_PROBLEM, _LONGEST_SOLVER = 150, 9000
_LIBRARY_SIZE = 4096  # entries from which XLA hands a reduction to its kernel library

_FUSES = (0, 10, 2)
_NO_LIBRARY = (("xla_cpu_experimental_ynn_fusion_type", ""),)
_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}

# What XLA can emit inline. Anything else (scatter, sort, LAPACK, callbacks) needs its runtime.
_INLINE = frozenset(
    """abs acos add add_any and argmax argmin asin atan atan2 bitcast_convert_type broadcast_in_dim
    cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos cosh
    custom_jvp_call custom_vjp_call div dot_general dynamic_slice dynamic_update_slice eq erf
    exp exp2 expm1 floor ge gt integer_pow iota is_finite jit le log log1p logistic lt lt_to max
    min mul ne neg not or pad pow reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem reshape rev rsqrt scan select_n sign sin sinh slice split sqrt square squeeze
    stack stop_gradient sub tan tanh transpose unstack while xor""".split()  # noqa: SIM905
)


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA refuses an option that it does not know, and its options come and go."""
    try:
        jax.jit(lambda: 0, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _known(*options: tuple[str, Any]) -> Options:
    return tuple(filter(_is_known, options))


def _is_small(tree: PyTree, limit: int) -> bool:
    return sum(leaf.size for leaf in jax.tree.leaves(tree)) <= limit


def _older_generator(program: Program, longest: int = _LONGEST_PROBLEM) -> Options:
    length = sum(len(code.operations) for code in program.code.values())
    wanted = _VERSION[:2] == (0, 10) and length <= longest
    return (("xla_cpu_use_fusion_emitters", False),) if wanted else ()


def is_at_most(model: Model, numbers: int) -> bool:
    """Whether a model's variables, constraints and data are no more than so many."""
    return _is_small(model, numbers - model.size)


def quick_compilation(model: Model, optimised: bool) -> Options:
    """One solve waits mostly for its compilation, so XLA is to optimise less, or not at all."""
    if _VERSION[:2] not in _TESTED:
        return ()
    level = "xla_backend_optimization_level", int(optimised)
    return _known(level, *_older_generator(model.program))


def around_native_tiles(model: Model, taped: bool) -> Options:
    """For a batch. If its functions are on a tape, XLA compiles only what they do to their data."""
    return _known(*_older_generator(model.program, _LONGEST_SOLVER if taped else _LONGEST_PROBLEM))


def without_library(lane: PyTree) -> Options:
    """For small lanes, whose matrix products can then be fused too."""
    return _known(*_NO_LIBRARY) if _VERSION == _FUSES and _is_small(lane, _LARGEST_ARRAY) else ()


def can_fuse(code: Code, library: bool) -> bool:
    """Whether `fused_loop` is safe and needed: later versions of XLA do as much by themselves."""

    def inline(equation: Any) -> bool:
        shapes = [v.aval.shape for v in equation.invars]
        size, name = max(map(math.prod, shapes), default=0), equation.primitive.name
        if library and name == "dot_general" and min(map(len, shapes)) > 1:
            return False
        return name in _INLINE and size < (_LIBRARY_SIZE if library else _LARGEST_ARRAY)

    operations = code.operations if _VERSION == _FUSES else []
    return 0 < len(operations) <= _LONGEST_SOLVER and all(map(inline, operations))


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
        data, carry = jax.tree.unflatten(
            structure, [next(rest) if a is None else jnp.zeros(a.shape, a.dtype) for a in empty]
        )
        return jax.lax.fori_loop(0, count, lambda k, carry: body(k, data, carry), carry)

    @jax.custom_batching.sequential_vmap  # an outer `vmap` would bring in scatters
    def call(*operands: Any) -> PyTree:
        # The barrier stops XLA from moving a constant inside, which would leave its place unused.
        operands = jax.lax.optimization_barrier(operands)
        return xla_metadata.set_xla_metadata(jax.jit(loop)(*operands), **_ATTRIBUTES)

    return call(count, [a for a in leaves if a.size])


def fused(
    function: Callable[[PyTree, PyTree], PyTree], data: PyTree, carry: PyTree, library: bool
) -> PyTree:
    """`function(data, carry)`, which gives a new carry, as one native function if that is safe."""
    code = trace(function, data, carry)
    constants, code = list(code.body.constants), code.with_constants(())

    def body(_: Array, given: PyTree, carry: PyTree) -> PyTree:
        leaves = jax.tree.leaves((given[1], carry))
        return code.output.tree(code.with_constants(given[0])([], *leaves))

    if can_fuse(code, library):
        return fused_loop(body, jnp.int32(1), (constants, data), carry)
    return body(jnp.int32(0), (constants, data), carry)
