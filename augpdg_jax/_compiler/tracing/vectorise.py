"""Turns long scalar code into array code, which JAX differentiates in a fraction of the time.

A Python loop over data leaves many copies of the same few operations. Those that are alike and lie
at the same depth become one operation on a vector. This is Larsen and Amarasinghe's (2000)
superword-level parallelism, with the simplest schedule.
"""

import collections
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from ..._core.arrays import is_floating
from . import walk
from .code import Code, trace

_ELEMENTWISE = frozenset(
    """abs add atan convert_element_type cos div exp expm1 integer_pow log log1p logistic mul neg
    pow rsqrt sin sqrt square sub tan tanh""".split()  # noqa: SIM905
)
_SELECTIONS = ("broadcast_in_dim", "reshape", "slice", "squeeze")
# Gathering the operands of fewer operations than this costs more than it saves.
_FEWEST_ALIKE = 4
# Code is left as it is, unless vectorising would remove at least this many operations.
_FEWEST_SAVED = 200


class _Entry(NamedTuple):
    """A single number that is still stored as an entry of a vector."""

    vector: Array
    position: int


def vectorised(code: Code, varying: range) -> Code:
    """The same function, in fewer and longer operations.

    Operations that read none of the `varying` inputs are never merged with those that do.
    """
    jaxpr = code.body.jaxpr
    groups = _groups(jaxpr, {jaxpr.invars[i] for i in varying})
    if sum(len(group) - 1 for group in groups if len(group) >= _FEWEST_ALIKE) < _FEWEST_SAVED:
        return code

    def function(*arguments: Array) -> list[Array]:
        values = _Values([*jaxpr.constvars, *jaxpr.invars], [*code.body.constants, *arguments])
        for group in groups:
            if len(group) >= _FEWEST_ALIKE:
                values.apply_to_vectors(group)
            else:
                for equation in group:
                    values.apply(equation)
        return list(map(values.whole, jaxpr.outvars))

    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.invars]
    return Code(trace(function, *shapes).body, code.output)


def _groups(jaxpr: Any, varying: set[Any]) -> list[list[Any]]:
    """The equations in an order in which they can run, with those that are alike together."""
    depths: dict[Any, int] = collections.defaultdict(int)
    groups: dict[tuple[int, int, Hashable], list[Any]] = collections.defaultdict(list)
    for number, equation in enumerate(jaxpr.eqns):
        variables = [v for v in equation.invars if not isinstance(v, Literal)]
        # A selection adds no depth. It runs after the other operations of the same depth.
        is_selection = _selects_one(equation)
        depth = max((depths[v] for v in variables), default=0) + (not is_selection)
        depths.update(dict.fromkeys(equation.outvars, depth))
        kind: Hashable = number
        if _is_scalar(equation):
            operands = (
                float(v.val) if isinstance(v, Literal) else (v.aval.dtype, v in varying)
                for v in equation.invars
            )
            kind = (
                equation.primitive,
                equation.outvars[0].aval.dtype,
                *operands,
                *equation.params.items(),
            )
        if varying.intersection(variables):
            varying.update(equation.outvars)
        groups[depth, is_selection, kind].append(equation)
    return [groups[key] for key in sorted(groups, key=lambda key: key[:2])]


def _is_scalar(equation: Any) -> bool:
    return equation.primitive.name in _ELEMENTWISE and all(
        not v.aval.shape and is_floating(v.aval) for v in (*equation.invars, *equation.outvars)
    )


def _selects_one(equation: Any) -> bool:
    """Whether the equation only picks one number out of its single operand."""
    if equation.primitive.name not in _SELECTIONS or len(equation.invars) != 1:
        return False
    return bool(equation.outvars[0].aval.size == 1 and is_floating(equation.outvars[0].aval))


class _Values:
    """Holds each variable as an array or as an entry of a vector, and converts it on demand."""

    def __init__(self, variables: Sequence[Any], arrays: Sequence[Array]) -> None:
        self._arrays = dict(zip(variables, arrays, strict=True))
        self._entries: dict[Any, _Entry] = {}

    def whole(self, variable: Any) -> Any:
        if isinstance(variable, Literal):
            return variable.val
        if variable not in self._arrays:
            vector, position = self._entries[variable]
            self._arrays[variable] = vector[position : position + 1].reshape(variable.aval.shape)
        return self._arrays[variable]

    def _first_entry(self, variable: Any) -> _Entry:
        if isinstance(variable, Literal):
            return _Entry(jnp.full(1, variable.val, cast(Any, variable.aval).dtype), 0)
        if variable not in self._entries:
            self._entries[variable] = _Entry(jnp.ravel(self._arrays[variable]), 0)
        return self._entries[variable]

    def _gathered(self, variables: Sequence[Any]) -> Array:
        """The vector of these variables' values."""
        entries = list(map(self._first_entry, variables))
        sources = {id(entry.vector): entry.vector for entry in entries}
        ends = np.cumsum([len(vector) for vector in sources.values()])
        starts = {key: end - len(sources[key]) for key, end in zip(sources, ends, strict=True)}
        places = np.array([starts[id(vector)] + position for vector, position in entries], np.int32)
        joined = jax.lax.concatenate(list(sources.values()), 0)
        if np.array_equal(places, np.arange(len(joined))):
            return joined
        return joined.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def apply(self, equation: Any) -> None:
        name, operands, results = equation.primitive.name, equation.invars, equation.outvars
        if _selects_one(equation):
            vector, position = self._first_entry(operands[0])
            if name == "slice":
                position += int(
                    np.ravel_multi_index(equation.params["start_indices"], operands[0].aval.shape)
                )
            self._entries[results[0]] = _Entry(vector, position)
        elif (
            name in ("concatenate", "stack")
            and results[0].aval.shape == (len(operands),)
            and all(v.aval.size == 1 for v in operands)
        ):
            self._arrays[results[0]] = self._gathered(operands)
        else:
            found = walk.bind(equation, list(map(self.whole, operands)))
            self._arrays.update(zip(results, found, strict=True))

    def apply_to_vectors(self, group: list[Any]) -> None:
        columns = zip(*(equation.invars for equation in group), strict=True)
        operands = [c[0].val if isinstance(c[0], Literal) else self._gathered(c) for c in columns]
        (vector,) = walk.bind(group[0], operands)
        vector = jnp.broadcast_to(vector, len(group))  # All operands may have been literals.
        for position, equation in enumerate(group):
            self._entries[equation.outvars[0]] = _Entry(vector, position)
