"""Remembers what was built for a kind of model, while the numbers that it assumed still hold."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, TypeVar

import jax

from .._compiler.tracing.cache import Cache
from .._compiler.tracing.code import describe
from .._kkt.structure import Knowledge
from .._problem.model import Model
from . import knowledge

T = TypeVar("T")


class Recall(Generic[T]):
    def __init__(self, size: int) -> None:
        self._latest: Cache[list[tuple[list[Knowledge], T]]] = Cache(size)

    def get(
        self,
        model: Model,
        varies: Sequence[Any],
        purpose: Hashable,
        build: Callable[[Model, list[Knowledge]], T],
    ) -> T:
        """`build` gets one lane's model, with shapes for its numbers, and what it may assume.

        `varies` says which of the model's numbers have the lanes' axis. If a matrix has gained a
        nonzero, the value is built again for the old nonzeros and the new ones together.
        """
        shapes = [
            jax.ShapeDtypeStruct(a.shape[mapped:], a.dtype)
            for a, mapped in zip(map(describe, model.numbers()), varies, strict=True)
        ]
        known, bounds = knowledge.of_model(model, varies), jax.tree.structure(model.bounds)
        key = model.program, purpose, bounds, *shapes, *map(knowledge.key, known)
        latest = self._latest.get(key, list)
        for assumed, value in latest:
            if all(map(knowledge.covers, assumed, known)):
                return value
            known = list(map(knowledge.united, assumed, known))
        value = build(model.with_numbers(shapes), known)
        latest[:] = [(known, value)]
        return value
