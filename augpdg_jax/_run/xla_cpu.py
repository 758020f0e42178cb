"""Requests to XLA's CPU backend, each made only of the JAX version that it was tested on.

No request changes what is computed. With any other version of JAX, the requests do nothing.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import xla_metadata
from jax.extend.core import Literal, jaxprs_in_params

from .._compiler.tracing.cache import Options
from .._compiler.tracing.code import Code, trace
from .._core.arrays import PyTree
from .._problem.model import Model
from .._problem.program import Program

_VERSION, _TESTED = jax.__version_info__[:3], ((0, 10), (0, 12))
# For arrays with more entries than this, XLA's library kernels and threads are faster.
_LARGEST_ARRAY = 20_000
# Fused loops, and version 0.10's quicker compilation, use an older code generator. It is given no
# code with more operations than this.
_LONGEST = 9000
# XLA's fusion copies a chain of cheap operations into each kernel that reads a link of it. In the
# derivatives of an unrolled loop that takes minutes, so chains longer than this are not fused.
_LONGEST_CHAIN = 60
# The names of the operations that end such a chain begin like this.
_CHAIN_ENDS = ("bcoo_", "conv_", "cum", "dot_general", "fft", "reduce_", "scatter", "sort")
# An array counts as tiny if its derivatives by all the variables are at most this many numbers.
_TINY_DERIVATIVE = 2000
_LIBRARY_SIZE = 4096  # XLA hands a reduction of this many entries or more to its kernel library.

_FUSING_VERSION = (0, 10, 2)
_NO_LIBRARY = (("xla_cpu_experimental_ynn_fusion_type", ""),)
_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}

# XLA can emit these operations inline. Any other (scatter, sort, LAPACK, a callback) needs XLA's
# runtime.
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
    """Whether XLA accepts this option. Its options come and go, and an unknown one is an error."""
    try:
        jax.jit(lambda: 0, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _known(*options: tuple[str, Any]) -> Options:
    return tuple(filter(_is_known, options))


def _is_small(tree: PyTree, limit: int) -> bool:
    return sum(leaf.size for leaf in jax.tree.leaves(tree)) <= limit


def _longest_chain(jaxpr: Any) -> int:
    """The most cheap operations that follow one another, here or in any loop or branch."""
    lengths: dict[Any, int] = {}
    longest = 0
    for equation in jaxpr.eqns:
        if inner := list(jaxprs_in_params(equation.params)):
            longest = max(longest, *map(_longest_chain, inner))
        elif not equation.primitive.name.startswith(_CHAIN_ENDS):
            given = (lengths.get(v, 0) for v in equation.invars if not isinstance(v, Literal))
            lengths.update(dict.fromkeys(equation.outvars, 1 + max(given, default=0)))
    return max(longest, *lengths.values(), 0)


@functools.lru_cache(32)
def _kernels(program: Program, taped: bool) -> Options:
    """Options for the way of making kernels that compiles these functions soonest.

    If the functions are on a tape, XLA compiles only their work on the data, and no derivatives.
    """
    codes = program.code.values()
    if not taped and max(_longest_chain(code.body.jaxpr) for code in codes) > _LONGEST_CHAIN:
        return (("xla_disable_hlo_passes", "fusion"),)
    length = sum(len(code.operations) for code in codes)
    wanted = _VERSION[:2] == (0, 10) and length <= _LONGEST
    return (("xla_cpu_use_fusion_emitters", False),) if wanted else ()


@functools.lru_cache(32)
def _vectors(program: Program) -> Options:
    """Loops over tiny arrays gain nothing from vectors, which take a third of the compilation."""
    operations = (e for code in program.code.values() for e in code.operations)
    sizes = (math.prod(getattr(v.aval, "shape", ())) for e in operations for v in e.invars)
    is_tiny = max(sizes, default=0) * program.variables.size <= _TINY_DERIVATIVE
    return (("xla_cpu_prefer_vector_width", 64),) if is_tiny else ()


def is_at_most(model: Model, numbers: int) -> bool:
    """Whether a model's variables, constraints and data total at most this many numbers."""
    return _is_small(model, numbers - model.size)


def quick_compilation(model: Model, optimised: bool, taped: bool = False) -> Options:
    """Options that make XLA optimise less, since a single solve mostly waits for compilation.

    Unless `optimised` is true, XLA's backend does not optimise at all.
    """
    if _VERSION[:2] not in _TESTED:
        return ()
    level = "xla_backend_optimization_level", int(optimised)
    return _known(level, *_kernels(model.program, taped), *_vectors(model.program))


def around_native_tiles(model: Model, taped: bool) -> Options:
    """Options for the array code of a batch whose steps run as native code."""
    return _known(*_kernels(model.program, taped)) if _VERSION[:2] in _TESTED else ()


def without_library(lane: PyTree) -> Options:
    """Options that turn off XLA's kernel library for small lanes, so that matrix products fuse."""
    return (
        _known(*_NO_LIBRARY)
        if _VERSION == _FUSING_VERSION and _is_small(lane, _LARGEST_ARRAY)
        else ()
    )


def allows_library(options: Options) -> bool:
    return _NO_LIBRARY[0] not in options


def can_fuse(code: Code, library: bool) -> bool:
    """Whether `fused_loop` is safe and needed: later versions of XLA do as much by themselves."""

    def inline(equation: Any) -> bool:
        shapes = [v.aval.shape for v in equation.invars]
        size, name = max(map(math.prod, shapes), default=0), equation.primitive.name
        if library and name == "dot_general" and min(map(len, shapes)) > 1:
            return False
        return name in _INLINE and size < (_LIBRARY_SIZE if library else _LARGEST_ARRAY)

    operations = code.operations if _VERSION == _FUSING_VERSION else []
    return 0 < len(operations) <= _LONGEST and all(map(inline, operations))


def fused_loop(
    body: Callable[[Array, PyTree, PyTree], PyTree], count: Array, data: PyTree, carry: PyTree
) -> PyTree:
    """`carry = body(k, data, carry)` for `k < count`, compiled as one native function.

    Left alone, XLA launches each operation separately, which for some tens of variables costs
    several times the arithmetic. XLA can fuse a loop by itself, but does so only for the very
    smallest loops. `body` must close over no array, and `can_fuse` must have accepted its code.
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

    # Mapped lanes take turns, since an outer `vmap` would bring in scatters.
    @jax.custom_batching.sequential_vmap
    def call(*operands: Any) -> PyTree:
        # The barrier stops XLA from moving a constant into the loop and leaving its argument
        # unused.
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
