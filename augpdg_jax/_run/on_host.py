"""Takes a solve's arrays to the host's CPU, and its results back to the caller's device."""

from collections.abc import Callable
from typing import TypeVar

import jax

from .._core import settings
from .._core.arrays import PyTree
from .._plan.hosting import Move
from .._plan.plan import Stage
from .watching import Sight, Watcher

Given = TypeVar("Given")
Found = TypeVar("Found")


def moved(move: Move | None, function: Callable[[Given], Found]) -> Callable[[Given], Found]:
    """Wraps `function` to run on the host. The wrapper's argument must not be traced."""
    if move is None:
        return function

    @settings.own()
    def run(given: Given) -> Found:
        with jax.default_device(move.host):
            found = function(jax.tree.map(to_host, given))
        return _returned(move, found)

    def to_host(leaf: PyTree) -> PyTree:
        return jax.device_put(leaf, move.host) if isinstance(leaf, jax.Array) else leaf

    return run


def at_home(move: Move | None, watcher: Watcher) -> Watcher:
    """A watcher that sees its iterates on the caller's device, while the solve runs on the host."""
    if move is None:
        return watcher
    callers_default = jax.default_device.value

    def watch(stage: Stage, sight: Sight) -> None:
        with jax.default_device(callers_default):
            watcher(stage, _returned(move, sight))

    return watch


@settings.own()
def _returned(move: Move, found: Found) -> Found:
    """Moves results back by way of NumPy, so that they are no longer committed to the host."""
    return jax.device_put(jax.device_get(found), move.home)
