"""Lets a solve run inside the user's `shard_map`.

Inside `shard_map`, an array's type names the mesh axes over which it varies, and every loop and
branch must preserve those types. A solve never communicates with another device, so it can ignore
them. The axes are removed from its inputs' types, and all are added to its results' types.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import ManualAxisType, NamedSharding

from ..._core.arrays import PyTree, is_traced
from ..._core.lanes import split

Axes = frozenset[Hashable]

# This primitive returns its operand with another type. JAX's own `pcast` can only add axes.
_retype = Primitive("augpdg_retype")


def per_shard(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, whose results vary over every axis that an argument varies over."""
    axes: Axes = frozenset().union(*map(_axes, filter(is_traced, jax.tree.leaves(arguments))))
    if not axes:
        return function(*arguments)
    known, traced = split(arguments, jax.tree.map(is_traced, arguments))

    def untyped(traced: list[Array]) -> PyTree:
        results = function(*known.fill([_retype.bind(a, axes=frozenset()) for a in traced]))
        return jax.tree.map(functools.partial(_retype.bind, axes=axes), results)

    # The transpose of `pcast` sums over the devices, as the gradient of a shared input needs.
    varying = [jax.lax.pcast(a, tuple(axes - _axes(a)), to="varying") for a in traced]
    # The checkpoint keeps untyped values from being stored for the reverse pass.
    return jax.jit(jax.checkpoint(untyped))(varying)


def _axes(array: Array) -> Axes:
    return jax.typeof(array).manual_axis_type.varying


def _with_axes(kind: Any, axes: Axes) -> Any:
    sharding = NamedSharding(jax.sharding.get_abstract_mesh(), kind.sharding.spec)
    return kind.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=axes))


def _transposed(cotangent: Array, operand: Any, axes: Axes) -> list[Array]:
    return [_retype.bind(cotangent, axes=operand.aval.manual_axis_type.varying)]


_retype.def_impl(lambda array, axes: array)
_retype.def_abstract_eval(_with_axes)
ad.deflinear2(_retype, _transposed)
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda context, array, axes: [array])
