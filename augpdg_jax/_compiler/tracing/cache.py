"""Caches of bounded size, including one that frees the compiled functions that it drops."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax

from ..._core import settings
from ..._core.arrays import PyTree

T = TypeVar("T")
#: Options for XLA, as pairs of a name and a value.
Options = tuple[tuple[str, Any], ...]

# Each compiled function holds a few megabytes and a few hundred memory mappings, so only the most
# recent ones are kept.
_MOST_COMPILED = 48


class Cache(Generic[T]):
    """Keeps the most recently used values."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._entries: OrderedDict[Hashable, T] = OrderedDict()

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key]
        value = build()
        with self._lock:
            value = self._entries.setdefault(key, value)
            while len(self._entries) > self._size:
                self._entries.popitem(last=False)
        return value


_functions: Cache[Callable[..., PyTree]] = Cache(_MOST_COMPILED)


def compiled(
    function: Callable[..., PyTree], *static: Hashable, options: Options = ()
) -> Callable[..., PyTree]:
    """`jit` of `function`, with `static` as its first arguments and these options for XLA.

    JAX accepts options only for a call that is outside every other `jit`. It also keeps every
    compilation of a function for as long as the function lives. So each combination of shapes gets
    a function of its own, which the cache can drop.
    """

    def build() -> Callable[..., PyTree]:
        return jax.jit(functools.partial(function, *static), compiler_options=dict(options))

    @settings.own()
    def call(*operands: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(operands)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        return _functions.get((function, static, options, structure, shapes), build)(*operands)

    return call
