"""Chooses how a CPU evaluates a model, by a tape or as arrays, once for each kind of model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from .._compiler.tape.graph import Unsupported
from .._compiler.tracing.cache import Cache
from .._compiler.tracing.code import describe
from .._compiler.tracing.survey import Term, survey
from .._core import memory, settings
from .._kkt.backend import Backend
from .._kkt.lapack_system import LapackBackend
from .._kkt.sparse_system import SparseBackend
from .._kkt.structure import Knowledge, Limits, analyse
from .._linalg.dense import DENSE_LIMIT
from .._linalg.ordering import TooMuchFill
from .._problem.model import Model
from . import knowledge
from .plan import Route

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


class Need(NamedTuple):
    """What the model is wanted for."""

    many: bool = False  # A batch, or a compiled program that runs often, is worth a longer tape.
    matrix_free: bool = False  # Whether the method can do without a factor.


class Choice(NamedTuple):
    backend: Backend
    route: Route
    reason: str  # This says why a tape was made, or why none was.


_choices: Cache[list[tuple[list[Knowledge], Choice]]] = Cache(32)


@settings.own()
def choose(model: Model, varies: Sequence[Any], need: Need) -> Choice:
    """`varies` says which of the model's `numbers` have the lanes' axis."""
    shapes = [
        jax.ShapeDtypeStruct(a.shape[mapped:], a.dtype)
        for a, mapped in zip(map(describe, model.numbers()), varies, strict=True)
    ]
    known, bounds = knowledge.of_model(model, varies), jax.tree.structure(model.bounds)
    latest = _choices.get((model.program, need, bounds, *shapes, *map(knowledge.key, known)), list)
    for assumed, choice in latest:
        if all(map(knowledge.covers, assumed, known)):
            return choice
        known = list(map(knowledge.united, assumed, known))
    choice = _choose(model.with_numbers(shapes), known, need)
    latest[:] = [(known, choice)]
    return choice


def _choose(model: Model, known: list[Knowledge], need: Need) -> Choice:
    dense, work = _survey(model, known)
    limits = _limits(model, work, need)
    for_one = max(_WORK, _WORK_AN_ENTRY * model.size)
    most = limits.operations / _TAPE_FOR_WORK if need.many else for_one
    counted = f"its functions take about {work:,.0f} scalar operations"
    if work > most and model.program.variables.size <= DENSE_LIMIT:
        return Choice(dense, Route.RELAY, f"{counted}, which arrays do faster")
    try:
        return Choice(SparseBackend(*analyse(model, known, limits)), Route.NATIVE, counted)
    except (Unsupported, TooMuchFill) as error:
        return Choice(dense, Route.RELAY, str(error))


def _limits(model: Model, work: float, need: Need) -> Limits:
    """The largest tape and factor that are worth making, for functions that take this much work."""
    n, room = model.program.variables.size, memory.capacity()
    operations: float = _OPERATIONS + _OPERATIONS_AN_ENTRY * model.size
    fill = _MOST_FILL
    if n > DENSE_LIMIT:
        operations = max(operations, _OPERATIONS_IF_LARGE)
    if n > DENSE_LIMIT and need.matrix_free and _suits_matrix_free_steps(model):
        operations = min(operations, _OPERATIONS + _TAPE_BESIDE_STEPS * work)
        # A factor with `k` entries takes at least `k^2 / 2n` multiplications.
        fill = min(fill, (2 * n * max(_QUICK_FACTOR, _FACTOR_BESIDE_STEPS * work)) ** 0.5)
    return Limits(
        int(min(operations, room / 2 / _BYTES_AN_OPERATION)), min(fill, room / _BYTES_AN_ENTRY)
    )


def _suits_matrix_free_steps(model: Model) -> bool:
    """They are sure only without constraints, and they call the functions on the bounds."""
    return not model.program.rows.size and model.program.code["objective"].regular


def _survey(model: Model, known: list[Knowledge]) -> tuple[LapackBackend, float]:
    """The backend for the functions' degrees, and the scalar operations of one evaluation."""
    codes = model.program.code
    terms = model.with_numbers(
        [
            Term(0, 1 if k.present is None else k.present.sum() / max(k.present.size, 1))
            for k in known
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
    return LapackBackend(linear, linear and pure and objective <= 2), work
