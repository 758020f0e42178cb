"""A function of many lanes, as one JAX primitive that is expanded only when it is lowered.

By then the platform is known, so a CPU gets the native kernels, and any other platform, or an
exported module, gets array code; only the form that is used is traced. And `vmap` adds its axis to
the lanes, so that `vmap` of a single call runs as a batch does, with one copy of what is shared.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.tree_util import PyTreeDef

from .._compiler.native import machine
from .._compiler.tracing.cache import compiled
from .._core import settings
from .._core.arrays import PyTree
from .._core.lanes import Shared, split


class Target(NamedTuple):
    native: bool  # Whether our own machine code may be called.
    accelerator: bool


class _Job(NamedTuple):
    function: Callable[..., PyTree]
    static: tuple[Hashable, ...]
    structure: PyTreeDef
    batched: tuple[bool, ...]  # This is true for each leaf that has the lanes' axis.
    results: tuple[jax.ShapeDtypeStruct, ...]  # These are the shapes of one lane's results.


_primitive = Primitive("augpdg_lanes")
_primitive.multiple_results = True


def call(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    shared: Shared,
    own: list[Array],
    wanted: Array,
    like: PyTree,
) -> PyTree:
    """`function(*static, target, shared, own, wanted)`. Its results have the shapes of `like`."""
    leaves, structure = jax.tree.flatten(shared.fill(own))
    results = tuple(jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in jax.tree.leaves(like))
    job = _Job(function, static, structure, tuple(a is None for a in shared.leaves), results)
    return jax.tree.unflatten(jax.tree.structure(like), _primitive.bind(wanted, *leaves, job=job))


@settings.own()
def _expand(target: Target, wanted: Array, *leaves: Array, job: _Job) -> list[Array]:
    parts = split(job.structure.unflatten(leaves), job.structure.unflatten(job.batched))
    results = jax.tree.leaves(job.function(*job.static, target, *parts, wanted))
    chex.assert_shape(results, [a.shape for a in _shapes(wanted, job=job)])
    return results


def _bind(job: _Job, *operands: Array) -> list[Array]:
    return _primitive.bind(*operands, job=job)


def _run(*operands: Array, job: _Job) -> list[Array]:
    with jax.disable_jit(False):
        return compiled(_bind, job)(*operands)


def _shapes(wanted: Any, *_: Any, job: _Job) -> list[Any]:
    return [jax.core.ShapedArray((*wanted.shape, *a.shape), a.dtype) for a in job.results]


@machine.with_fallback
def _lower(accelerator: bool, context: Any, *operands: Any, job: _Job) -> Any:
    exported = context.module_context.lowering_parameters.for_export
    target = Target(not (accelerator or exported or machine.failure()), accelerator)
    return mlir.lower_fun(functools.partial(_expand, target, job=job))(context, *operands)


def _batch(
    mapped: Any, operands: list[Array], axes: list[int | None], job: _Job
) -> tuple[list[Array], list[int | None]]:
    if all(axis is None for axis in axes):
        return _primitive.bind(*operands, job=job), [None] * len(job.results)
    outer, inner = mapped.size, operands[0].shape[1 if axes[0] == 0 else 0]

    def fold(array: Array, axis: int | None, has_lanes: bool) -> Array:
        if axis is None and not has_lanes:
            return array
        array = array[None] if axis is None else jnp.moveaxis(array, axis, 0)
        array = array if has_lanes else array[:, None]
        shape = array.shape[2:]
        return jnp.broadcast_to(array, (outer, inner, *shape)).reshape(outer * inner, *shape)

    folded = list(map(fold, operands, axes, (True, *job.batched)))
    batched = tuple(
        old or axis is not None for old, axis in zip(job.batched, axes[1:], strict=True)
    )
    results = _primitive.bind(*folded, job=job._replace(batched=batched))
    return [a.reshape(outer, inner, *a.shape[1:]) for a in results], [0] * len(results)


_primitive.def_impl(_run)
_primitive.def_abstract_eval(_shapes)
batching.fancy_primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, functools.partial(_lower, False), platform="cpu")
mlir.register_lowering(_primitive, functools.partial(_lower, True))
