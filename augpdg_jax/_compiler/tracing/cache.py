"""Bounded caches, and compiled functions that are freed when they leave one."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax

from ..._core import settings
from ..._core.arrays import PyTree

T = TypeVar("T")
Options = tuple[tuple[str, Any], ...]  # for XLA

_COMPILED = 48  # functions kept; each holds some megabytes and some hundred memory mappings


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


_functions: Cache[Callable[..., PyTree]] = Cache(_COMPILED)


def compiled(
    function: Callable[..., PyTree], *static: Hashable, options: Options = ()
) -> Callable[..., PyTree]:
    """`jit` of `function`, with these first arguments. Only a top-level call may have options.

    JAX keeps all that it has compiled of a function for as long as the function lives, so each
    kind of call gets a function of its own.
    """

    def build() -> Callable[..., PyTree]:
        return jax.jit(functools.partial(function, *static), compiler_options=dict(options))

    @settings.own()
    def call(*operands: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(operands)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        return _functions.get((function, static, options, structure, shapes), build)(*operands)

    return call
