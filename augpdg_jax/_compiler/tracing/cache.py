"""Caches of bounded size, including one that frees the compiled functions that it drops."""

import contextlib
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import jax

from ..._core import memory, settings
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


def shapes_key(tree: PyTree) -> Hashable:
    """A key for a cache, which is equal for trees with the same structure and shapes."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *(getattr(leaf, "shape", ()) for leaf in leaves)


@dataclass
class _Entry:
    function: Any  # It is the result of `jax.jit`.
    is_new: bool = True
    compiler: threading.Thread | None = None  # This thread compiles the function ahead of its call.


_functions: Cache[_Entry] = Cache(_MOST_COMPILED)


@dataclass(frozen=True)
class Compiled:
    """A function that is compiled for each combination of its operands' shapes.

    JAX keeps every compilation of a function for as long as the function lives. So each combination
    gets a function of its own, which the cache can drop.
    """

    function: Callable[..., PyTree]
    static: tuple[Hashable, ...]
    options: Options

    @settings.own()
    def __call__(self, *operands: PyTree) -> PyTree:
        entry = self._entry(operands)
        if entry.compiler:
            entry.compiler.join()
        if not entry.is_new:
            return entry.function(*operands)
        entry.is_new = False
        with memory.without_garbage_collection():
            return entry.function(*operands)

    @settings.own()
    def prepare(self, *operands: PyTree) -> None:
        """Traces the function for such operands, and leaves XLA to compile it in another thread.

        The caller can do other work meanwhile. A later call finds the result in JAX's cache.
        """
        entry = self._entry(operands)
        if not entry.is_new:
            return
        entry.is_new = False
        with memory.without_garbage_collection():
            lowered = entry.function.lower(*operands)
        callers_settings = settings.for_other_threads()

        def work() -> None:
            # If compilation fails, the call tries again and reports the error.
            with callers_settings(), contextlib.suppress(jax.errors.JaxRuntimeError):
                lowered.compile()

        compiler = threading.Thread(target=work, name="augpdg-jax")
        compiler.start()
        entry.compiler = compiler

    def _entry(self, operands: PyTree) -> _Entry:
        def build() -> _Entry:
            function = functools.partial(self.function, *self.static)
            return _Entry(jax.jit(function, compiler_options=dict(self.options)))

        return _functions.get((self, shapes_key(operands)), build)


def compiled(function: Callable[..., PyTree], *static: Hashable, options: Options = ()) -> Compiled:
    """`jit` of `function`, with `static` as its first arguments and these options for XLA.

    JAX accepts options only for a call that is outside every other `jit`.
    """
    return Compiled(function, static, options)
