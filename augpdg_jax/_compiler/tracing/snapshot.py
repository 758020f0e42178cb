"""Records everything that Python functions can read, so that a later call can see any change.

Tracing a function again gives the same result if its snapshot is the same. A snapshot follows
closures, defaults, globals and modules' attributes. If it meets anything that it cannot see
through, such as an instance of a class, there is no snapshot.
"""

import collections
import dis
import functools
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

from ..._core.arrays import is_traced
from .purity import has_fixed_attributes, is_pure

# Beyond these limits, a snapshot could take longer than a trace.
MOST_BYTES, _MOST_VALUES = 2**20, 10_000
_SCALARS = frozenset([type(None), type(...), bool, int, float, complex, str, range])
_TUPLES_OWN = frozenset(vars(collections.namedtuple("Empty", "")))


@dataclass(frozen=True)
class Snapshot:
    parts: tuple[Hashable, ...]
    # The parts name these arrays by their addresses, which must not be given to other objects.
    arrays: list[Any] = field(compare=False)


class _Opaque(Exception):
    """The functions may read something whose changes a snapshot would not show."""


def snapshot(values: Any) -> Snapshot | None:
    """A snapshot of these values, and of all that the functions among them can read."""
    walk = _Walk()
    try:
        walk.visit([values])
        while attributes := walk.new_attributes():
            walk.visit(attributes)
    except _Opaque:
        return None
    return Snapshot(tuple(walk.parts), walk.arrays)


class _Walk:
    def __init__(self) -> None:
        self.parts: list[Any] = []
        self.arrays: list[Any] = []
        self._bytes = 0
        self._seen: dict[int, tuple[int, Any]] = {}  # An address gives a position and the object.
        self._names: set[str] = set()  # These are the attributes that some function asks for.
        self._modules: dict[ModuleType, set[str]] = {}  # Each has the names looked up so far.

    def visit(self, pending: list[Any]) -> None:
        while pending:
            if len(self.parts) + len(pending) > _MOST_VALUES:
                raise _Opaque
            value = pending.pop()
            if type(value) in _SCALARS:
                self.parts.append(repr(value))  # Unlike `==`, this tells 1 from 1.0, and -0 from 0.
            elif id(value) in self._seen:
                self.parts.append(self._seen[id(value)][0])
            else:
                self._seen[id(value)] = len(self.parts), value
                label, contents = self._opened(value)
                self.parts.append((type(value), label, len(contents)))
                pending += contents

    def new_attributes(self) -> list[Any]:
        """A module can be passed around, so any function may ask it for any of the names."""
        found: list[Any] = []
        for module, done in self._modules.items():
            found += _look_up(sorted(self._names - done), vars(module))
            done |= self._names
        return found

    def _opened(self, value: Any) -> tuple[Hashable, list[Any]]:
        """What identifies the value, and the other values that it holds."""
        kind = type(value)
        if kind in (tuple, list) or _is_plain_named_tuple(kind):
            return None, list(value)
        if kind is dict:
            return None, [*value, *value.values()]
        if kind is functools.partial:
            return None, [value.func, value.args, value.keywords, vars(value)]
        if kind is ModuleType and has_fixed_attributes(value):
            self._modules[value] = set()
            return value, []
        if kind is np.ndarray or isinstance(value, np.number | np.bool_ | jax.Array):
            return self._array(value), []
        is_fixed = isinstance(value, np.dtype | jax.ShapeDtypeStruct)
        if is_fixed or _is_plain_named_tuple(value) or is_pure(value):
            return value, []
        if kind is FunctionType:
            return value.__code__, self._reads(value)
        raise _Opaque

    def _array(self, array: Any) -> Hashable:
        """A trace may share an array's memory, so an equal array at another address will not do."""
        is_jax_array = isinstance(array, jax.Array)
        if is_traced(array) or (not is_jax_array and array.dtype.hasobject):
            raise _Opaque
        self._bytes += array.size * array.dtype.itemsize
        if self._bytes > MOST_BYTES:
            raise _Opaque
        self.arrays.append(array)
        return id(array) if is_jax_array else (id(array), array.shape, array.dtype, array.tobytes())

    def _reads(self, function: Any) -> list[Any]:
        names, attributes = _names(function.__code__)
        self._names |= attributes
        try:
            cells = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:  # The enclosing function has not yet set one of its variables.
            raise _Opaque from None
        scope = collections.ChainMap(function.__globals__, function.__builtins__)
        own = function.__defaults__, function.__kwdefaults__, vars(function)
        return [*own, *cells, *_look_up(names, scope)]


def _look_up(names: Iterable[str], scope: Any) -> list[Any]:
    """Each name that is defined, followed by its value."""
    return [part for name in names if name in scope for part in (name, scope[name])]


def _is_plain_named_tuple(kind: Any) -> bool:
    """Whether this is the class of a named tuple, and has no methods of the user's."""
    if not isinstance(kind, type) or kind.__bases__ != (tuple,) or "_fields" not in vars(kind):
        return False
    added = vars(kind).keys() - _TUPLES_OWN - set(vars(kind)["_fields"])
    return added <= {"__annotations__", "__orig_bases__", "__static_attributes__"}


@functools.lru_cache(256)
def _names(code: CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals and the attributes that this code names, or that code nested in it does."""
    names, attributes = set[str](), set[str]()
    for instruction in dis.get_instructions(code):
        operation, argument = instruction.opname, instruction.argval
        if "IMPORT" in operation or "CLASS" in operation:
            raise _Opaque
        if isinstance(argument, CodeType):
            inner = _names(argument)
            names.update(inner[0])
            attributes.update(inner[1])
        elif instruction.opcode in dis.hasname:
            (names if "GLOBAL" in operation else attributes).add(argument)
    # These lead from a value to others that it does not hold, such as the rest of a viewed array.
    if any(name == "base" or name.startswith("__") for name in attributes):
        raise _Opaque
    return tuple(sorted(names)), frozenset(attributes)
