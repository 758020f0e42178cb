"""The masks that let lanes in different phases take one pass together.

The other modules compute as if for one problem. A function that holds only for some lanes is
applied through `where` or `when`, which keep its result in those lanes and the old value in the
rest. The calls nest, so an inner one acts only on lanes that the outer ones have chosen too.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")

_chosen: contextvars.ContextVar[Array | None] = contextvars.ContextVar("chosen", default=None)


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
    """`new` in these lanes, and `old` in the others. A part that both share is left as it is."""

    def leaf(new: Array, old: Array) -> Array:
        return old if new is old else jnp.where(lanes, jnp.asarray(new, old.dtype), old)

    return jax.tree.map(leaf, new, old)


def cases(old: Tree, *options: tuple[Array, Tree], otherwise: Tree) -> Tree:
    """In each lane, the first option whose condition holds. All options are changes of `old`."""
    new = choose(jnp.bool(True), otherwise, old)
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


def if_any(lanes: Array, function: Callable[..., Any], *arguments: Any) -> Any:
    """As `when`, for a function that changes its last argument only through `where` and `when`."""
    leaves, structure = jax.tree.flatten(arguments[-1])
    changed: list[int] = []

    # Only the arrays that change go through the branch, since XLA would copy the others.
    def run() -> list[Array]:
        new = jax.tree.leaves(function(*arguments))
        changed[:] = [i for i, leaf in enumerate(leaves) if new[i] is not leaf]
        return [new[i] for i in changed]

    with _within(lanes) as chosen:
        # The first branch is traced first, which tells the second what to return.
        skipped = (~jnp.any(chosen)).astype(jnp.int32)
        results = jax.lax.switch(skipped, [run, lambda: [leaves[i] for i in changed]])
    merged = dict(zip(changed, results, strict=True))
    return jax.tree.unflatten(structure, [merged.get(i, leaf) for i, leaf in enumerate(leaves)])


def repeat(wanted: Callable[[Tree], Array], function: Callable[[Tree], Tree], first: Tree) -> Tree:
    """Applies `function` while any lane wants it. It must leave the other lanes as they are."""

    def goes_on(value: Tree) -> Array:
        with _within(wanted(value)) as chosen:
            return jnp.any(chosen)

    return jax.lax.while_loop(goes_on, function, first)
