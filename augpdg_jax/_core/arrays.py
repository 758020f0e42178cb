"""Turns what users pass into pytrees of arrays, and pytrees into flat vectors."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

PyTree = Any


def is_tracer(array: Any) -> bool:
    return isinstance(array, jax.core.Tracer)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf's value is unknown, or is being differentiated."""
    return any(map(is_tracer, jax.tree.leaves(tree)))


def is_readable(array: Any) -> bool:
    """Whether this process can read the array's value now."""
    return not is_tracer(array) and getattr(array, "is_fully_addressable", True)


def select(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def first(*cases: tuple[Array | bool, Array | int], otherwise: int = -1) -> Array:
    """The value of the first case whose condition holds. The default, -1, is `RUNNING`."""
    found = jnp.int32(otherwise)
    for holds, value in reversed(cases):
        found = jnp.where(holds, jnp.int32(value), found)
    return found


def largest(values: Array) -> Array:
    """The largest magnitude. It is zero for an empty array, and NaN if any entry is NaN.

    The magnitudes are compared as integers, because their bits have the same order and integers
    take a quarter of the instructions. The result therefore has no derivative.
    """
    bits = jax.lax.bitcast_convert_type(jnp.abs(values), f"int{8 * values.dtype.itemsize}")
    return jax.lax.bitcast_convert_type(jnp.max(bits, initial=0), values.dtype)


def dot(a: Array, b: Array) -> Array:
    """The dot product. XLA vectorises `dot`, but it does not vectorise `sum(a * b)`."""
    return jnp.dot(a, b, precision="highest")


def at_least(values: Array, floor: Array | float) -> Array:
    """A `maximum` in a quarter of the instructions. It passes on NaN from `values` only."""
    return jnp.where(values < floor, floor, values)


def ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, with 0 / 0 taken as 0."""
    return jnp.where(top == 0, 0, top / bottom)


def finite_or(values: Array, fallback: Array | float) -> Array:
    return jnp.where(jnp.isfinite(values), values, fallback)


def is_number_list(node: Any) -> bool:
    def is_number(item: Any) -> bool:
        if is_tracer(item):  # `jit` turns a Python number into a weak scalar.
            return item.ndim == 0 and jax.typeof(item).weak_type
        return isinstance(item, numbers.Number | np.bool_)

    if not isinstance(node, list) or not node:
        return False
    if all(map(is_number, node)):
        return True
    return all(map(is_number_list, node)) and len({len(row) for row in node}) == 1


def _as_array(leaf: Any, name: str) -> Any:
    if not isinstance(leaf, Array):
        array = jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
        if array.dtype.kind in "OSUMm":
            raise TypeError(f"{name} must hold numbers or arrays, got {type(leaf).__name__}")
        leaf = array
    if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
        raise TypeError(
            f"{name} must be real, got {leaf.dtype}; pass real and imaginary parts as two arrays"
        )
    return leaf


def as_arrays(tree: PyTree, name: str) -> PyTree:
    """Makes an array of each number and each list of numbers. Arrays keep their device."""
    return jax.tree.map(lambda leaf: _as_array(leaf, name), tree, is_leaf=is_number_list)


def is_floating(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))


def working_dtype(x0: PyTree) -> np.dtype:
    """The floating dtype of `x0`. Integers and Python numbers take that of the other leaves."""
    typed = [
        jax.dtypes.canonicalize_dtype(leaf.dtype)
        for leaf in jax.tree.leaves(x0)
        if hasattr(leaf, "dtype") and is_floating(leaf) and not getattr(leaf, "weak_type", False)
    ]
    dtype = np.dtype(jnp.result_type(*typed, float))
    if dtype.itemsize < 4:
        raise TypeError(f"x0 must be float32 or float64, got {dtype}")
    return dtype


def cast(array: Any, dtype: np.dtype) -> Any:
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    with np.errstate(over="ignore"):  # A bound of 1e300 should become infinite in float32.
        return array.astype(dtype)


@dataclass(frozen=True)
class Layout:
    """The structure and shapes of a pytree."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(tuple(leaf.shape) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def tree(self, leaves: Sequence[Any]) -> PyTree:
        return jax.tree.unflatten(self.structure, leaves)

    def split(self, vector: Array) -> list[Array]:
        """Cuts a flat vector into leaves."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(jax.lax.slice(vector, (start,), (stop,)).reshape(shape))
            start = stop
        return leaves

    def conform(self, value: PyTree, name: str, lead: tuple[int, ...] | None = None) -> list[Any]:
        """The leaves of `value`, checked against this layout.

        With `lead`, each leaf must have exactly those leading axes and then the layout's shape.
        Without `lead`, `value` is a bound, so one number may stand for a whole subtree, and a leaf
        only needs to broadcast.
        """
        template = self.tree([jax.ShapeDtypeStruct(shape, float) for shape in self.shapes])
        leaves: list[Any] = []

        def visit(wanted: PyTree, given: PyTree, path: str) -> None:
            if isinstance(wanted, jax.ShapeDtypeStruct):
                if jax.tree_util.all_leaves([given]) or isinstance(given, list | tuple):
                    leaves.append(_fit(given, wanted.shape, lead, path))
                    return
            elif lead is None and jax.tree_util.all_leaves([given]) and np.ndim(given) == 0:
                leaves.extend([_as_array(given, path)] * len(jax.tree.leaves(wanted)))
                return
            else:
                children, structure = _children(wanted)
                others, other_structure = _children(given)
                sequences = all(isinstance(node, list | tuple) for node in (wanted, given))
                if structure == other_structure or (sequences and len(others) == len(children)):
                    for (key, child), (_, other) in zip(children, others, strict=True):
                        visit(child, other, path + jax.tree_util.keystr(key))
                    return
            raise ValueError(
                f"{path} must have the structure {jax.tree.structure(wanted)}, "
                f"got {jax.tree.structure(given)}"
            )

        visit(template, value, name)
        return leaves


def _children(node: PyTree) -> tuple[list[tuple[Any, PyTree]], Any]:
    return jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)


def _fit(given: Any, shape: tuple[int, ...], lead: tuple[int, ...] | None, name: str) -> Any:
    array = _as_array(given, name)
    if lead is None:
        pairs = zip(array.shape[::-1], shape[::-1], strict=False)
        fits = array.ndim <= len(shape) and all(have in (1, want) for have, want in pairs)
    else:
        shape = lead + shape
        fits = array.shape == shape
    if not fits:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    return array


def join(leaves: Sequence[Array], dtype: np.dtype) -> Array:
    """Concatenates the leaves into one flat vector of this dtype."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves] or [np.zeros(0)], dtype=dtype)


def flat(tree: PyTree, dtype: np.dtype) -> Array:
    """All the entries of a pytree, in one vector."""
    return join(jax.tree.leaves(tree), dtype)


def scalar(value: Any, name: str) -> Any:
    """Checks that the value is one number, and returns it as a NumPy array unless it is traced."""
    array = _as_array(value, name)
    if array.shape != ():
        raise ValueError(f"{name} must be a scalar, got shape {array.shape}")
    return array if is_traced(array) else np.asarray(array)


def positive_scalar(value: Any, name: str) -> Any:
    array = scalar(value, name)
    if not is_traced(array) and not 0 < array < np.inf:
        raise ValueError(f"{name} must be positive and finite, got {array}")
    return array


def whole_number(value: Any, name: str, least: int) -> int:
    """Checks an integer argument. It decides the shape of an array, so it must not be traced."""
    if is_traced(value):
        raise TypeError(f"{name} must be a Python integer, got a traced value; make it static")
    if scalar(value, name).dtype.kind not in "iu":
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)
