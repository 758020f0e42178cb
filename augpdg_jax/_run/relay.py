"""Alternates XLA's evaluations of the functions with the method's native passes.

This is reverse communication, as in L-BFGS-B: a pass ends by naming the point at which it wants
the functions next. So XLA compiles only the user's derivatives, and never the method.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.native.function import call_on_lanes
from .._core.arrays import PyTree
from .._kkt.lapack_system import ArrayEvaluator, LapackSystem
from .._methods.method import TileMethod
from .call import Settings


class Carry(NamedTuple):
    """Its arrays are `[lanes, entries, 1]`, with floats for integers and truth values too."""

    state: Any
    request: tuple[Array, Array, Array]


class Relay:
    """The passes of one tile."""

    def __init__(self, method: TileMethod, evaluator: ArrayEvaluator, settings: Settings) -> None:
        dtype, lanes = evaluator.lower.dtype, evaluator.lower.shape[1]

        def lanes_first(array: Array) -> Array:
            spread = jnp.broadcast_to(array, (len(array) if array.ndim else 1, lanes))
            return spread.astype(dtype).T[..., None]

        kinds = jax.tree.map(lambda a: a if a.ndim else lanes_first(a), evaluator.kinds)
        bounds = map(lanes_first, (evaluator.lower, evaluator.upper))
        self._method, self._evaluate = method, evaluator.prepared()
        self._problem = kinds, *bounds
        self._settings = Settings(*map(lanes_first, settings))

    def begin(self) -> Carry:
        return call_on_lanes(_begin, (self._method,), self._problem, self._settings)

    def advance(self, carry: Carry) -> Carry:
        given = self._evaluate(*carry.request)
        arguments = self._problem, self._settings, given, carry.state
        return call_on_lanes(_advance, (self._method,), *arguments)

    @staticmethod
    def state(carry: Carry) -> Any:
        """With the lanes last, and still all in floats."""
        return jax.tree.map(lambda a: a[..., 0].T, carry.state)


def _system(problem: tuple[Any, Array, Array], given: Any) -> LapackSystem:
    kinds, lower, upper = problem
    kinds = jax.tree.map(lambda a: a if a.dtype == bool else a != 0, kinds)
    return LapackSystem(kinds, lower, upper, given)


def _first_state(method: TileMethod, system: LapackSystem, settings: Settings) -> Any:
    x, y, warm, refusal, *_ = settings
    return method.begin(system, x, y, warm != 0, refusal.astype(jnp.int32))


def _carry(method: TileMethod, state: Any, like: Array) -> Carry:
    return jax.tree.map(lambda a: a.astype(like.dtype), Carry(state, method.request(state)))


def _begin(method: TileMethod, problem: PyTree, settings: Settings) -> Carry:
    return _carry(method, _first_state(method, _system(problem, None), settings), settings.x)


def _advance(
    method: TileMethod, problem: PyTree, settings: Settings, given: Any, floats: Any
) -> Carry:
    system = _system(problem, given)
    typed = jax.eval_shape(lambda: _first_state(method, system, settings))
    state = jax.tree.map(
        lambda a, like: a != 0 if like.dtype == bool else a.astype(like.dtype), floats, typed
    )
    limit = settings.max_steps.astype(jnp.int32)
    _, state = method.advance(system, settings.tol, limit, system.blank(), state)
    return _carry(method, state, settings.x)
