"""Decides whether a fixed step is compiled to straight-line code on a CPU, and records it if so.

A step that is long, or that has an operation which the tape lacks, is left to XLA's array code.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import jax

from .._compiler.native import probe
from .._compiler.tape import recurrence
from .._compiler.tape.graph import Graph, Unsupported
from .._compiler.tape.recurrence import Recurrence
from .._compiler.tracing.code import Code, describe
from .._core import settings
from .._core.arrays import PyTree
from .._kkt.structure import Knowledge, leaf_nodes
from .._methods import recurrences
from .._methods.augpdg import AugPDG, State
from .._methods.method import Method
from .._methods.recurrences import Stretch
from .._problem.model import Model
from . import analysis, knowledge
from .recall import Recall

# The limit on a compiled step's instructions. LLVM's time grows with their count, and this many
# take about as long to compile as XLA takes for the array code.
_LONGEST = 2000
_RECORDED_FOR_KEPT = 10  # Recording may visit so many operations for each that it keeps.


class Choice(NamedTuple):
    recurrence: Recurrence | None
    reason: str


_choices: Recall[Choice] = Recall(32)


def for_trajectory(
    model: Model, varies: Sequence[Any], record: Code | None, recorded: list[Any]
) -> Recurrence | None:
    """`varies` is as in `Use`. `recorded` holds the values that `record` closes over."""

    def pair(model: Model) -> PyTree:
        layouts = model.program.variables, model.program.rows
        return tuple([jax.ShapeDtypeStruct(s, model.dtype) for s in a.shapes] for a in layouts)

    known = knowledge.of_closure(record, recorded) if record else []
    more = list(zip(map(describe, recorded), known, strict=True))
    purpose = "trajectory", record, *((shape, knowledge.key(k)) for shape, k in more)
    function = functools.partial(recurrences.of_trajectory, record)
    return _choose(model, varies, purpose, function, pair, more).recurrence


def for_solve(model: Model, varies: Sequence[Any]) -> Choice:
    def stretch(model: Model) -> Stretch:
        layouts = model.program.variables, model.program.rows
        x, lam = (jax.ShapeDtypeStruct((layout.size,), model.dtype) for layout in layouts)
        number: Any = jax.ShapeDtypeStruct((), model.dtype)
        return Stretch(State(x, lam, *[number] * (len(fields(State)) - 2)), number, number, number)

    return _choose(model, varies, "solve", recurrences.of_solve, stretch, [])


def data(model: Model, method: Method, recorded: list[Any]) -> list[Any]:
    """The leaves that a recurrence of this file takes as its data."""
    return [*model.numbers(), *jax.tree.leaves(method), *recorded]


@settings.own()
def _choose(
    model: Model,
    varies: Sequence[Any],
    purpose: Hashable,
    function: Callable[..., tuple[PyTree, PyTree]],
    state: Callable[[Model], PyTree],
    more: list[tuple[jax.ShapeDtypeStruct, Knowledge]],
) -> Choice:
    def build(model: Model, known: list[Knowledge]) -> Choice:
        work, count = analysis.outline_given(model, known).work, len(known)
        if max(work, model.size) > _LONGEST:
            return Choice(None, f"its functions take about {work:,.0f} scalar operations")

        def on_leaves(leaves: list[Any], state: PyTree) -> tuple[PyTree, PyTree]:
            method = AugPDG.tree_unflatten(None, (leaves[count], leaves[count + 1]))
            return function(model.with_numbers(leaves[:count]), method, leaves[count + 2 :], state)

        graph, setting = Graph(_RECORDED_FOR_KEPT * _LONGEST), jax.ShapeDtypeStruct((), model.dtype)
        sources: list[tuple[Any, Knowledge]] = list(zip(model.numbers(), known, strict=True))
        sources += [(setting, Knowledge()), (setting, Knowledge()), *more]
        try:
            graph.spend(sum(_entries(*source) for source in sources))
            given = [(shape, leaf_nodes(graph, shape, known)) for shape, known in sources]
            found = recurrence.record(graph, on_leaves, given, state(model), _LONGEST)
        except Unsupported as error:
            return Choice(None, str(error))
        return Choice(found, f"a step takes about {found.step.length:,} instructions")

    if obstacle := probe.obstacle():
        return Choice(None, obstacle)
    return _choices.get(model, varies or [False] * len(model.numbers()), purpose, build)


def _entries(shape: Any, known: Knowledge) -> int:
    """How many of a leaf's entries become nodes of the graph."""
    return int(shape.size if known.present is None else known.present.sum())
