"""The masks that let lanes in different phases take one pass together.

The other modules compute as if for one problem. A function that holds only for some lanes is
applied through `where` or `when`, which keep its result in those lanes and the old value in the
rest. The calls nest, so an inner one acts only on lanes that the outer ones have chosen too.

`when` also skips work that no lane wants. On an accelerator the host would wait for every such
decision, so inside `sparing_branches` only `seldom` and `repeat` branch, and the rest is masked.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Tree = TypeVar("Tree")

_LATECOMERS = 4  # Lanes wait for each other until at most one in so many is still missing.

_chosen: contextvars.ContextVar[Array | None] = contextvars.ContextVar("chosen", default=None)
_sparing = contextvars.ContextVar("sparing", default=False)


@contextlib.contextmanager
def sparing_branches() -> Iterator[None]:
    """In this context, `when` and `if_any` do their work even if no lane wants it."""
    token = _sparing.set(True)
    try:
        yield
    finally:
        _sparing.reset(token)


@contextlib.contextmanager
def _within(lanes: Array) -> Iterator[Array]:
    outer = _chosen.get()
    lanes = lanes if outer is None else lanes & outer
    token = _chosen.set(lanes)
    try:
        yield lanes
    finally:
        _chosen.reset(token)


def choose(lanes: Array, new: Tree, old: Tree) -> Tree:
    """Takes `new` in these lanes and `old` in the others. A leaf that both share is untouched."""

    def leaf(new: Array, old: Array) -> Array:
        return old if new is old else jnp.where(lanes, _like(new, old), old)

    return jax.tree.map(leaf, new, old)


def _like(new: Any, old: Array) -> Any:
    """NumPy converts a plain number, which saves JAX the tracing of that."""
    return new.astype(old.dtype) if isinstance(new, Array) else np.asarray(new, old.dtype)


def cases(old: Tree, *options: tuple[Array, Tree], otherwise: Tree) -> Tree:
    """Takes the first option whose condition holds in each lane. Each is a changed `old`."""
    new = jax.tree.map(lambda new, old: old if new is old else _like(new, old), otherwise, old)
    for condition, option in reversed(options):
        new = choose(condition, option, new)
    return new


def where(lanes: Array, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` in these lanes, and the last argument in the others."""
    with _within(lanes) as chosen:
        return choose(chosen, function(*arguments), arguments[-1])


def when(lanes: Array, function: Callable[..., Any], *arguments: Any) -> Any:
    """As `where`, but the work is skipped if no lane wants it."""
    return if_any(lanes, lambda *given: where(lanes, function, *given), *arguments)


def holds(lanes: Array, test: Callable[..., Array], *arguments: Any) -> Array:
    """`lanes & test(*arguments)`, where the test is skipped if no lane wants it."""
    return when(lanes, lambda _: test(*arguments), jnp.zeros_like(lanes))


def seldom(lanes: Array, function: Callable[..., Any], *arguments: Any) -> Any:
    """As `when`, for work so costly and so rare that it is worth a branch on any device."""
    return branch(lanes, lambda *given: where(lanes, function, *given), *arguments)


def if_any(lanes: Array, function: Callable[..., Any], *arguments: Any) -> Any:
    """As `when`, for a function that changes its last argument only through `where` and `when`."""
    if not _sparing.get():
        return branch(lanes, function, *arguments)
    with _within(lanes):
        return function(*arguments)


def branch(lanes: Array, function: Callable[..., Any], *arguments: Any) -> Any:
    """As `if_any`, but it branches on any device."""
    skipping = _skipping_loop if _sparing.get() else _skipping_switch
    with _within(lanes) as chosen:
        return skipping(_any(chosen), functools.partial(function, *arguments[:-1]), arguments[-1])


def _skipping_switch(wanted: Array, function: Callable[[Tree], Tree], old: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(old)
    changed: list[int] = []

    # Only the arrays that change go through the branch, since the others would be copied.
    def run() -> list[Array]:
        new = jax.tree.leaves(function(old))
        changed[:] = [i for i, leaf in enumerate(leaves) if new[i] is not leaf]
        return [new[i] for i in changed]

    # The first branch is traced first and fills `changed`, which the second branch reads.
    skipped = (~wanted).astype(jnp.int32)
    results = jax.lax.switch(skipped, [run, lambda: [leaves[i] for i in changed]])
    merged = dict(zip(changed, results, strict=True))
    return jax.tree.unflatten(structure, [merged.get(i, leaf) for i, leaf in enumerate(leaves)])


def _skipping_loop(wanted: Array, function: Callable[[Tree], Tree], old: Tree) -> Tree:
    """Skips work with a loop that runs at most once.

    XLA runs a loop in place, but copies the results of a `cond`.
    """

    def once(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return ~carry[0], function(carry[1])

    return jax.lax.while_loop(lambda carry: carry[0], once, (wanted, old))[1]


def _any(lanes: Array) -> Array:
    """Whether the mask is true in any lane."""
    # The barrier stops XLA from unrolling the whole computation of `lanes` into this reduction.
    return jnp.any(jax.lax.optimization_barrier(lanes) if _sparing.get() else lanes)


def gathered(lanes: Array, on_their_way: Array) -> Array:
    """These lanes, or none of them while many more are `on_their_way` to the same work.

    Work costs a tile as much for one lane as for all, so the first lanes to want it wait.
    """
    if _sparing.get():
        return lanes
    return lanes & (jnp.sum(on_their_way, dtype=jnp.int32) <= lanes.size // _LATECOMERS)


def repeat(wanted: Callable[[Tree], Array], function: Callable[[Tree], Tree], first: Tree) -> Tree:
    """Applies `function` while any lane wants it. The function must not change other lanes."""

    def goes_on(value: Tree) -> Array:
        with _within(wanted(value)) as chosen:
            return _any(chosen)

    return jax.lax.while_loop(goes_on, function, first)
