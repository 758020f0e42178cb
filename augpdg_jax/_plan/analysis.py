"""Chooses how a CPU evaluates a model, by a tape or as arrays, once for each kind of model."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._compiler.tape.graph import Unsupported
from .._compiler.tape.record import may_lack
from .._compiler.tracing.cache import Cache
from .._compiler.tracing.survey import Term, survey
from .._core import memory, settings
from .._kkt.backend import Backend
from .._kkt.estimate import factor_exceeds
from .._kkt.lapack_system import LapackBackend
from .._kkt.sparse_system import SparseBackend
from .._kkt.structure import Knowledge, Limits, analyse
from .._kkt.system import Degrees
from .._linalg.ordering import TooMuchFill, clique_work
from .._problem.model import Model
from .costs import Costs
from .plan import Route
from .recall import Recall


class Need(NamedTuple):
    """What the model is wanted for."""

    many: bool = False  # A batch, or a compiled program that runs often, is worth a longer tape.
    matrix_free: bool = False  # Whether the method can do without a factor.


class Choice(NamedTuple):
    backend: Backend
    route: Route
    reason: str  # This says why a tape was made, or why none was.
    worthwhile: bool  # Whether this factorisation is better than matrix-free steps.
    work: float = 0  # If XLA evaluates the functions, that takes so many scalar operations.


class Outline(NamedTuple):
    degrees: Degrees
    work: float  # One evaluation of the functions takes so many scalar operations.


_outlines: Cache[Outline] = Cache(32)
_choices: Recall[Choice] = Recall(32)


@settings.own()
def choose(model: Model, varies: Sequence[Any], need: Need) -> Choice:
    """`varies` says which of the model's `numbers` have the lanes' axis."""
    return _choices.get(model, varies, need, functools.partial(_choose, need=need))


@memory.without_garbage_collection()
def _choose(model: Model, known: list[Knowledge], need: Need) -> Choice:
    degrees, work = outline_given(model, known)
    costs = Costs(model, work, degrees.quadratic, *need)
    counted, most = f"its functions take about {work:,.0f} scalar operations", costs.dearest_factor

    def without_tape(reason: str) -> Choice:
        return Choice(LapackBackend(degrees), Route.RELAY, reason, costs.suits_lapack, work)

    if costs.suits_arrays:
        return without_tape(f"{counted}, which arrays do faster")
    if costs.has_long_loops:
        return without_tape("its scans would take too long to unroll")
    try:
        # The estimate also finds an operation that the tape lacks, before any derivative is traced.
        doubtful = clique_work(model.size) > most or any(map(may_lack, model.program.code.values()))
        if doubtful and factor_exceeds(model, known, costs.longest_tape, most):
            return without_tape(f"a sparse factor would take over {most:,.0f} multiplications")
        limits = Limits(costs.longest_tape, costs.most_fill, costs.dearest_matrices)
        backend = SparseBackend(*analyse(model, known, limits))
    except (Unsupported, TooMuchFill) as error:
        return without_tape(str(error))
    return Choice(backend, Route.NATIVE, counted, True)


def outline(model: Model) -> Outline:
    """What the functions' code alone shows. All their data is taken to be dense."""
    return _outlines.get(
        model.program, lambda: outline_given(model, [Knowledge() for _ in model.numbers()])
    )


def outline_given(model: Model, known: list[Knowledge]) -> Outline:
    """As `outline`, but the known zeros of the model's numbers cost no work."""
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
    return Outline(Degrees(linear, linear and pure and objective <= 2), work)
