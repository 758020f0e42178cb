"""Separates a function's code from its numbers.

The function is traced anew, so any change in what it reads is seen. Its literals and the arrays
that it closes over become arguments, and the rest is looked up by its structure. The same code
therefore gives the same `Code` object, and whatever was compiled for it is used again.
"""

import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from ..._core.arrays import PyTree, is_floating, is_traced
from . import custom_rules, walk
from .cache import Cache
from .code import Code, describe, trace
from .walk import Body

_codes: Cache[Code] = Cache(256)
# The key of a loop or call must include these parameters, because `walk.rebuild` reads them and
# neither the bodies nor the shapes imply them.
_SETTINGS = {
    "scan": ("length", "reverse"),
    "while": ("cond_nconsts",),
    **dict.fromkeys(walk.CHECKPOINTS, ("policy",)),
}


def capture(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[Code, list[Array]]:
    """The function's code for arguments of these shapes, and the constants to call it with."""
    raw = trace(function, *arguments)
    reader = _Reader()
    key, places = reader.read(raw.body, top=True)
    literals = {dtype: np.array(values, dtype) for dtype, values in reader.literals.items()}
    constants: list[Any] = [*reader.arrays, *literals.values()]
    rules = _rules_key(raw, reader.custom_calls)

    def hoisted(constants: list[Array], *leaves: Array) -> PyTree:
        vectors = dict(zip(literals, constants[len(reader.arrays) :], strict=True))
        return raw.output.tree(_replay(raw.body, places, constants, vectors, *leaves))

    def build() -> Code:
        return trace(hoisted, list(map(describe, constants)), *jax.tree.leaves(arguments))

    return _codes.get(_Key((key, rules, raw.output)), build), constants


class _Key:
    """A long tuple that is hashed once."""

    def __init__(self, parts: tuple[Hashable, ...]) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self.parts == other.parts


class _Places(NamedTuple):
    """Where the numbers that were taken out of a body are stored."""

    constants: range  # The positions of the body's constants in `_Reader.arrays`.
    # For each equation, a map from an operand's position to its index among the literals of its
    # dtype.
    literals: list[dict[int, int]]
    inner: list[list["_Places"]]  # For each equation, the places of each of its bodies.


class _Reader:
    """Reads a jaxpr into a key, and collects the numbers that the key leaves out."""

    def __init__(self, hoist: bool = True) -> None:
        self.hoist = hoist
        self.custom_calls: list[Any] = []
        self.arrays: list[Any] = []
        self.literals: dict[np.dtype, list[Any]] = {}

    def read(self, body: Body, top: bool = False) -> tuple[Hashable, _Places]:
        jaxpr, first = body.jaxpr, len(self.arrays)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers = {variable: number for number, variable in enumerate(inputs)}
        key: list[Hashable] = [len(body.constants), *map(_kind, inputs)]
        self.arrays += body.constants
        places = _Places(range(first, len(self.arrays)), [], [])
        if not self.hoist:
            key += map(_content, body.constants)

        def name(variable: Any) -> Hashable:
            return _content(variable.val) if isinstance(variable, Literal) else numbers[variable]

        for equation in jaxpr.eqns:
            operands, moved = [], {}
            for position, variable in enumerate(equation.invars):
                if self.hoist and _is_data(equation, position, top):
                    values = self.literals.setdefault(variable.aval.dtype, [])
                    moved[position] = len(values)
                    values.append(variable.val)
                operands.append(_kind(variable) if position in moved else name(variable))
            bodies = walk.bodies(equation)
            inner = [self.read(b, top and equation.primitive.name != "jit") for b in bodies]
            settings = self._settings(equation, bool(bodies)), walk.whole_call(equation)
            key.append((equation.primitive, *operands, settings, *(k for k, _ in inner)))
            places.literals.append(moved)
            places.inner.append([p for _, p in inner])
            for variable in equation.outvars:
                numbers[variable] = len(numbers)
        return (*key, *map(name, jaxpr.outvars)), places

    def _settings(self, equation: Any, entered: bool) -> Hashable:
        params = equation.params
        if entered:
            return tuple(params[name] for name in _SETTINGS.get(equation.primitive.name, ()))
        # A custom rule is a new object in every trace, so it cannot be part of the key.
        if equation.primitive.name in custom_rules.CUSTOM_CALLS:
            self.custom_calls.append(equation)
            return self._setting(params["call_jaxpr"])
        return tuple((name, self._setting(value)) for name, value in params.items())

    def _setting(self, value: Any) -> Hashable:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            reader = _Reader(hoist=False)
            key = reader.read(Body.of(value))[0]
            self.custom_calls += reader.custom_calls
            return key
        if isinstance(value, tuple | list):
            return tuple(map(self._setting, value))
        if isinstance(value, np.ndarray | Array | float):
            return _content(value)
        try:
            hash(value)
        except TypeError:
            return object()  # This equals no other key, so the code is treated as new.
        return value


def _kind(variable: Any) -> Hashable:
    return getattr(variable.aval, "shape", None), getattr(variable.aval, "dtype", None)


def _content(value: Any) -> Hashable:
    if is_traced(value):
        return object()
    if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    data = array.tobytes()
    return array.shape, array.dtype, hashlib.blake2b(data).digest() if array.ndim else data


def _is_data(equation: Any, position: int, top: bool) -> bool:
    """Whether an operand is a literal to pass as data, because it may differ in the next call."""
    operand, name = equation.invars[position], equation.primitive.name
    if not isinstance(operand, Literal) or np.ndim(operand.val) or not is_floating(operand.aval):
        return False
    value = float(operand.val)
    if name == "pow" and position == 1:
        return value not in (-1, 0.5, 2, 3)  # These powers compile to much faster code.
    if name == "pad" or (name == "broadcast_in_dim" and is_matrix(equation.outvars[0].aval)):
        return value != 0  # A zero here makes a matrix sparse, so it stays in the code.
    # Inside an inner `jit`, as in JAX's own functions, 0 and 1 are taken to be part of the code.
    return top or value not in (0, 1)


def is_matrix(array: Any) -> bool:
    return sum(length > 1 for length in array.shape) > 1


def _rules_key(code: Code, calls: Sequence[Any]) -> Hashable:
    """A key for the derivative rules of the function's custom calls.

    Tracing the rules alone is much the quicker way. If that fails, the whole derivative is traced.
    """
    rules = list(map(custom_rules.forward_rule, calls))
    if all(rules):
        return tuple(_Reader(hoist=False).read(rule)[0] for rule in filter(None, rules))
    jaxpr, count = code.body.jaxpr, len(code.body.constants)

    def function(*values: Array) -> list[Array]:
        return walk.evaluate(Body(jaxpr, values[:count]), values[count:], walk.bind)

    arguments = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.invars]
    traced = custom_rules.derivative(function, [*code.body.constants, *arguments], count)
    return _Reader(hoist=False).read(traced.body)[0] if traced else object()


def _clipping(equation: Any) -> Any:
    """Makes a gather's derivative agree with its value.

    `x[i]` promises that `i` is in range. If it is not, the value is that of the nearest entry, but
    JAX's reverse mode gives that entry no derivative unless the gather is told to clip.
    """
    modes = jax.lax.GatherScatterMode
    if equation.primitive.name == "gather" and equation.params["mode"] == modes.PROMISE_IN_BOUNDS:
        return equation.replace(params=equation.params | {"mode": modes.CLIP})
    return equation


def _replay(
    body: Body,
    places: _Places,
    arrays: Sequence[Array],
    vectors: dict[np.dtype, Array],
    *arguments: Array,
) -> list[Array]:
    """Evaluates `body` with its numbers from `arrays` and `vectors`, and plain calls inlined."""
    plans = zip(places.literals, places.inner, strict=True)

    def rule(equation: Any, inputs: list[Any]) -> Sequence[Any]:
        moved, inner = next(plans)
        for position, index in moved.items():
            vector = vectors[equation.invars[position].aval.dtype]
            inputs[position] = jax.lax.index_in_dim(vector, index, keepdims=False)
        # `pvary` only changes a type inside the user's `shard_map`. See `varying.py`.
        if equation.primitive.name == "pvary":
            return inputs
        # These calls are kept whole, because the tape must recognise a binary search, and the
        # search for kinks must recognise `interp` and `hypot`.
        if walk.is_binary_search(equation) or walk.whole_call(equation):
            return walk.bind(equation, inputs)
        if not inner:
            return custom_rules.bind(_clipping(equation), inputs)
        pairs = zip(walk.bodies(equation), inner, strict=True)
        functions = [functools.partial(_replay, b, p, arrays, vectors) for b, p in pairs]
        return walk.rebuild(equation, inputs, functions)

    return walk.evaluate(Body(body.jaxpr, [arrays[i] for i in places.constants]), arguments, rule)
