"""Chooses how a CPU evaluates a model, by a tape or as arrays, once for each kind of model."""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compiler.native import probe
from .._compiler.tape.graph import Unsupported
from .._compiler.tracing.cache import Cache
from .._compiler.tracing.capture import is_matrix
from .._compiler.tracing.code import describe
from .._compiler.tracing.survey import Term, survey
from .._core import memory, settings
from .._core.arrays import is_readable
from .._kkt.lapack_system import Dense
from .._kkt.structure import Knowledge, Limits, analyse
from .._linalg.dense import DENSE_LIMIT
from .._linalg.ordering import TooMuchFill
from .._problem.model import Model

# Scalar operations that may be recorded, at about a microsecond each. A small problem that needs
# more is better off with array derivatives. A large one has no such choice.
_OPERATIONS, _OPERATIONS_AN_ENTRY, _OPERATIONS_IF_LARGE = 1_500_000, 1000, 20_000_000
# A tape is not tried if the functions alone take more operations than these, in all and for each
# variable or constraint. So much for each shows matrix products or sums over data.
_WORK, _WORK_AN_ENTRY = 30_000, 200
_TAPE_FOR_WORK = 3  # A tape with two derivatives is at least so many times the functions' work.
# Matrix-free steps are preferred to a tape, or to a factorisation, of so many times that work.
_TAPE_BESIDE_STEPS, _FACTOR_BESIDE_STEPS = 100, 10_000
_QUICK_FACTOR = 5e8  # A factorisation with fewer multiplications is always worth having.
_BYTES_AN_OPERATION = 150  # while recording
_BYTES_AN_ENTRY = 200  # of the factor: its value, its tables and their making, and room to spare
_MOST_FILL = 5e7  # entries; beyond that, a factorisation takes minutes
_FEW_INDICES = 64  # in `params`, that a tape selects by, so that new ones need no new tape
_NO_BOUND = {"lower": -np.inf, "upper": np.inf}


class Use(NamedTuple):
    """What the model is wanted for."""

    many: bool = False  # A batch, or a compiled program that runs often, is worth a longer tape.
    matrix_free: bool = False  # Whether the method can do without a factor.


class Analysis(NamedTuple):
    knowledge: list[Knowledge]
    structure: Any  # or `None`, with the reason in `refusal`
    tables: Any
    refusal: str
    dense: Dense | None  # in place of a structure


_ONE_FACTOR = Use()
_analyses: Cache[list[Analysis]] = Cache(32)


@settings.own()
def analysed(model: Model, batched: Sequence[Any], use: Use = _ONE_FACTOR) -> Model:
    """The model with its `structure` and `tables`, or with the `refusal` that says why not.

    `batched` says which of its `numbers` have the lanes' axis.
    """
    if obstacle := probe.obstacle():
        return replace(model, refusal=obstacle)
    leaves = model.numbers()
    shapes = [
        jax.ShapeDtypeStruct(a.shape[varies:], a.dtype)
        for a, varies in zip(map(describe, leaves), batched, strict=True)
    ]
    knowledge = [
        Knowledge() if varies or not is_readable(leaf) else _knowledge(leaf, *role)
        for leaf, role, varies in zip(leaves, _roles(model), batched, strict=True)
    ]
    bounds = jax.tree.structure(model.bounds)
    latest = _analyses.get((model.program, use, bounds, *shapes, *map(_key, knowledge)), list)
    found = latest[0] if latest else None
    if found is None or not all(map(_covers, found.knowledge, knowledge)):
        knowledge = list(map(_united, found.knowledge, knowledge)) if found else knowledge
        found = _analyse(model.with_numbers(shapes), knowledge, use)
        latest[:] = [found]
    _, structure, tables, refusal, dense = found
    return replace(model, structure=structure, tables=tables, refusal=refusal, dense=dense)


def _analyse(model: Model, knowledge: list[Knowledge], use: Use) -> Analysis:
    dense, work = _survey(model, knowledge)
    limits = _limits(model, work, use)
    for_one = max(_WORK, _WORK_AN_ENTRY * model.size)
    most = limits.operations / _TAPE_FOR_WORK if use.many else for_one
    if work > most and model.program.variables.size <= DENSE_LIMIT:
        refusal = f"its functions take about {work:,.0f} scalar operations, which arrays do faster"
        return Analysis(knowledge, None, None, refusal, dense)
    try:
        return Analysis(knowledge, *analyse(model, knowledge, limits), "", None)
    except (Unsupported, TooMuchFill) as error:
        return Analysis(knowledge, None, None, str(error), dense)


def _limits(model: Model, work: float, use: Use) -> Limits:
    """The largest tape and factor that are worth making, for functions that take this much work."""
    n, room = model.program.variables.size, memory.capacity()
    operations: float = _OPERATIONS + _OPERATIONS_AN_ENTRY * model.size
    fill = _MOST_FILL
    if n > DENSE_LIMIT:
        operations = max(operations, _OPERATIONS_IF_LARGE)
    if n > DENSE_LIMIT and use.matrix_free and _suits_matrix_free_steps(model):
        operations = min(operations, _OPERATIONS + _TAPE_BESIDE_STEPS * work)
        # A factor with `k` entries takes at least `k^2 / 2n` multiplications.
        fill = min(fill, (2 * n * max(_QUICK_FACTOR, _FACTOR_BESIDE_STEPS * work)) ** 0.5)
    return Limits(
        int(min(operations, room / 2 / _BYTES_AN_OPERATION)), min(fill, room / _BYTES_AN_ENTRY)
    )


def _suits_matrix_free_steps(model: Model) -> bool:
    """They are sure only without constraints, and they call the functions on the bounds."""
    return not model.program.rows.size and model.program.code["objective"].regular


def _survey(model: Model, knowledge: list[Knowledge]) -> tuple[Dense, float]:
    """The functions' degrees, and the scalar operations that one evaluation of them takes."""
    codes = model.program.code
    terms = model.with_numbers(
        [
            Term(0, 1 if k.present is None else k.present.sum() / max(k.present.size, 1))
            for k in knowledge
        ]
    )
    x, degrees, work = [Term(1)] * len(model.program.variables.shapes), {}, 0.0
    for name in ("objective", "inequality", "equality"):
        if name in codes:
            arguments: list[Any] = [*terms.constants[name], *x, *terms.params]
            found = survey(codes[name].body, arguments)
            degrees[name] = max((term.degree for term in found.results), default=0)
            work += found.work
    objective = degrees.pop("objective")
    linear = all(degree <= 1 for degree in degrees.values())
    # Constant matrices are evaluated outside the bounds, which no side effect may see.
    pure = not any(code.body.jaxpr.effects for code in codes.values())
    return Dense(linear, linear and pure and objective <= 2), work


def _roles(model: Model) -> list[tuple[str, bool]]:
    """For each of its numbers: where it comes from, and whether it is an index."""
    codes, count = model.program.code, len(model.params)
    roles = [
        ("closure", is_index)
        for name, constants in sorted(model.constants.items())
        for is_index in codes[name].indices[: len(constants)]
    ]
    roles += [(side, False) for side, leaves in sorted(model.bounds.items()) for _ in leaves]
    return roles + [("params", any(c.indices[k] for c in codes.values())) for k in range(-count, 0)]


def _knowledge(leaf: Any, source: str, is_index: bool) -> Knowledge:
    if source in _NO_BOUND:
        return Knowledge(None, np.asarray(np.asarray(leaf) != _NO_BOUND[source]), _NO_BOUND[source])
    closed_over = source == "closure"
    if is_index and leaf.size > (1 if closed_over else _FEW_INDICES):
        return Knowledge(np.array(leaf))
    if closed_over and is_matrix(leaf) and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended):
        return Knowledge(present=np.asarray(leaf) != 0)
    return Knowledge()


def _key(known: Knowledge) -> Hashable:
    if known.values is None:
        return known.present is None
    return hashlib.blake2b(known.values.tobytes()).digest()


def _covers(old: Knowledge, new: Knowledge) -> bool:
    return new.present is None or not (new.present > old.present).any()  # type: ignore[operator]


def _united(old: Knowledge, new: Knowledge) -> Knowledge:
    return new if new.present is None else new._replace(present=old.present | new.present)  # type: ignore[operator]
