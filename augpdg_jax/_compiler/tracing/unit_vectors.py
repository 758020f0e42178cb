"""Applies a linear function to unit vectors, without multiplying a matrix by their zeros.

A matrix times a unit vector is one of the matrix's columns. So the `n` products that build the
Hessian of `x' Q x` need only `n**2` operations, where multiplying by the identity takes `n**3`.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import PyTree
from . import walk
from .code import trace

# These operations move entries, and never copy one to several places.
_MOVING = ("convert_element_type", "copy", "pad", "reshape", "slice", "split", "squeeze")
# These multiply each entry by a number of its own. So does a `dot_general` that contracts no axis.
_SCALING = ("div", "dot_general", "mul", "neg", "select_n")


class _Kind(enum.Enum):
    CONSTANT = enum.auto()  # The value does not depend on the unit vector.
    SINGLE = enum.auto()  # At most one of its entries is not zero.
    FULL = enum.auto()


class _Value(NamedTuple):
    array: Any
    kind: _Kind = _Kind.CONSTANT


def for_unit_vectors(linear: Callable[[Array], PyTree], like: Array) -> Callable[[Array], PyTree]:
    """Returns a function that equals `linear` on every multiple of a unit vector."""
    code = trace(linear, like)

    def call(unit: Array) -> PyTree:
        results = walk.evaluate(code.body, [_Value(unit, _Kind.SINGLE)], _rule, _Value)
        return code.output.tree([result.array for result in results])

    return call


def _rule(equation: Any, inputs: list[_Value]) -> Sequence[_Value]:
    arrays = [value.array for value in inputs]
    varying = [k for k, value in enumerate(inputs) if value.kind != _Kind.CONSTANT]
    kind = _Kind.FULL if varying else _Kind.CONSTANT
    if len(varying) == 1 and inputs[varying[0]].kind == _Kind.SINGLE:
        (which,) = varying
        if equation.primitive.name in walk.PLAIN_CALLS:
            return walk.evaluate(walk.bodies(equation)[0], inputs, _rule, _Value)
        if _contracts(equation) and arrays[which].ndim == 1 and arrays[which].size:
            return [_Value(_chosen_slice(equation, arrays, which), _Kind.FULL)]
        if _keeps_single(equation, which):
            kind = _Kind.SINGLE
    return [_Value(array, kind) for array in walk.bind(equation, arrays)]


def _contracts(equation: Any) -> bool:
    """Whether the operation is a matrix product that sums over an axis."""
    is_product = equation.primitive.name == "dot_general"
    return is_product and len(equation.params["dimension_numbers"][0][0]) > 0


def _keeps_single(equation: Any, which: int) -> bool:
    """Whether the result has at most one entry that is not zero, as input number `which` has.

    The function is linear, so whatever else is padded on or selected must be zero.
    """
    name = equation.primitive.name
    if name in _SCALING:
        given, result = equation.invars[which].aval, equation.outvars[0].aval
        return not _contracts(equation) and given.shape == result.shape
    return name in _MOVING and which == 0


def _chosen_slice(equation: Any, arrays: list[Array], which: int) -> Array:
    """The product of the two arrays, of which number `which` is a multiple of a unit vector."""
    vector, matrix = arrays[which], arrays[1 - which]
    axis = equation.params["dimension_numbers"][0][1 - which][0]
    place = jnp.argmax(jnp.abs(vector))
    chosen = jnp.moveaxis(matrix, axis, 0)[place]
    return (jnp.sum(vector) * chosen).astype(equation.outvars[0].aval.dtype)
