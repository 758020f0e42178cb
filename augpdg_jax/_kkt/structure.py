"""Finds a problem's sparsity, and makes the tables from which a CPU solves it.

The tape is recorded from JAX's own derivatives, in reverse mode twice over: that gives `H v` and
`J v`, and works with `custom_vjp` too. Zeros of closed-over matrices count as structure, and so do
arrays of indices. All other numbers are the tape's data.
"""

import hashlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.native.tables import rounded
from .._compiler.tape import linear
from .._compiler.tape.data import Data
from .._compiler.tape.graph import DATA, DIRECTION, POINT, WEIGHT, ZERO, Graph, Nodes, Unsupported
from .._compiler.tape.hoisting import Scope
from .._compiler.tape.record import Recorder
from .._compiler.tape.schedule import schedule
from .._compiler.tape.tape import Tape
from .._compiler.tracing.code import describe, trace
from .._compiler.tracing.vectorise import vectorised
from .._compiler.tracing.walk import Body
from .._core.arrays import PyTree, join
from .._core.entries import Entries
from .._linalg.ordering import TooMuchFill
from .._linalg.sparse_ldl import SparseLDL
from .._linalg.sparse_matrix import SparseMatrix
from .._problem.model import Model
from .system import Degrees, Kinds, all_rows, padded, row_count, sides


class Limits(NamedTuple):
    operations: int  # Recording the tape may take so many operations.
    fill: float  # The factor may have so many entries.
    matrices: float  # The Jacobian and the Hessian may take so many of the operations.


class Knowledge(NamedTuple):
    """What a tape may assume about one of a model's arrays."""

    values: np.ndarray | None = None
    present: np.ndarray | None = None  # This is true for each entry that may differ from `absent`.
    absent: float = 0  # The other entries have this value, which is infinite for a bound.


class Tables(NamedTuple):
    """All that the kernels know of a problem. The matrices' values lie in the tape's memory."""

    setup: Tape
    main: Tape
    jacobian: SparseMatrix
    transposed: SparseMatrix
    hessian: SparseMatrix
    ldl: SparseLDL
    kinds: Kinds


@dataclass(frozen=True)
class Structure:
    """How a model's leaves become a tape's data, and the sizes of the system."""

    variables: int
    rows: int
    slots: int
    data_size: int
    dtype: np.dtype  # The solve works in the model's dtype, or in float64 if a function does.
    digest: bytes  # This digest stands for the fields that are not compared.
    # These count the nonzeros of the Jacobian, of the Hessian's triangle, and of the factor.
    nonzeros: tuple[int, int, int] = field(compare=False)
    sources: Data = field(compare=False)
    constants: np.ndarray = field(compare=False)

    def data(self, model: Model) -> Array:
        vectors = self.sources.vectors(model.numbers(), self.dtype)
        parts = [*(v for v in vectors if v is not None), jnp.asarray(self.constants, self.dtype)]
        return padded(join(parts, self.dtype), self.data_size)


def analyse(
    model: Model, knowledge: Sequence[Knowledge], limits: Limits
) -> tuple[Structure, Tables]:
    """`model` is one lane's, and only its shapes count. Raises `Unsupported` with the reason."""
    kept = _rows_present(model, knowledge)
    n, m = model.program.variables.size, len(kept)
    if any(code.body.jaxpr.effects for code in model.program.code.values()):
        raise Unsupported("it has side effects, such as printing")
    body = _derivatives(_with_array_code(model), n, kept)
    graph = Graph(limits.operations)
    leaves = [leaf_nodes(graph, *pair) for pair in zip(model.numbers(), knowledge, strict=True)]
    # No two kinds of array get the same length, so that one native function serves all problems.
    variables = max(n, 2)
    rows = _other_than(m, variables)
    x, y, weight = (
        graph.inputs(variables, POINT),
        graph.inputs(rows, WEIGHT),
        graph.inputs(1, WEIGHT),
    )
    scope = Scope.of(body, [*[True] * len(leaves), *[False] * 4])
    direction, recorder = graph.inputs(n, DIRECTION), Recorder(graph, scope, model.dtype)
    outputs = recorder.record([*leaves, x[:n], y[:m], weight, direction])
    objective, values, gradient, residual, hessian_product, jacobian_product = outputs

    products = np.concatenate([hessian_product, jacobian_product])
    entries = linear.coefficients(graph, products, direction, limits.matrices)
    is_linear = not graph.dependence(entries.places[entries.rows >= n]) & POINT
    is_quadratic = not (graph.dependence(entries.places) & POINT or graph.is_piecewise())
    kinds = Kinds.of(model, variables, rows, Degrees(is_linear, is_quadratic))
    entries = entries.where(entries.rows >= entries.columns)
    too_full = TooMuchFill(f"its factor has more than {limits.fill:,.0f} entries")
    if np.count_nonzero(entries.rows > entries.columns) > limits.fill:
        raise too_full
    if not kinds.regular:
        entries = entries._replace(places=graph.apply("finite_part", entries.places))
    hessian, jacobian = entries.where(entries.rows < n), entries.where(entries.rows >= n)
    jacobian = jacobian._replace(rows=jacobian.rows - n)

    on_diagonal, diagonal = hessian.rows == hessian.columns, np.full(variables, ZERO, np.int32)
    diagonal[hessian.rows[on_diagonal]] = hessian.places[on_diagonal]
    values = np.pad(values, (0, rows - m), constant_values=graph.constant(-np.inf))
    gradient, residual = (np.pad(a, (0, variables - n)) for a in (gradient, residual))
    # The results are in the order of the fields of `Values`.
    results = np.concatenate([objective.reshape(1), values, gradient, residual, diagonal])
    order = _by_locality(results, jacobian, hessian, rows, variables)
    plan = schedule(graph, np.concatenate([x, y, weight]), order, guard=not kinds.regular)

    hessian, jacobian = (e._replace(places=plan.slots[e.places]) for e in (hessian, jacobian))
    matrix = hessian.joined(jacobian._replace(rows=jacobian.rows + variables))
    first = np.concatenate([np.arange(variables) >= n, kinds.bound[:, 0]])
    try:
        ldl = SparseLDL.analyse(matrix, first, limits.fill)
    except TooMuchFill:
        raise too_full from None
    whole = hessian.joined(hessian.where(~on_diagonal).transposed)
    given = len(plan.data) + len(plan.constants)
    tables = Tables(
        Tape.of(plan.setup, 0, results[:0]),
        Tape.of(plan.main, given, plan.slots[results]),
        SparseMatrix.of(jacobian, rows),
        SparseMatrix.of(jacobian.transposed, variables),
        SparseMatrix.of(whole, variables),
        ldl,
        kinds,
    )
    sources = Data.of(scope, leaves, recorder.hoisted, plan.data)
    digest = hashlib.blake2b(repr((sources.hoisted, list(map(len, sources.picks)))).encode())
    for array in (*sources.picks, plan.constants):
        digest.update(array.tobytes())
    data_size = _other_than(rounded(given), variables, rows)
    slots = rounded(max(plan.size, data_size))
    sizes = variables, rows, slots, data_size, recorder.dtype
    constraints = int(np.count_nonzero(jacobian.rows < model.program.rows.size))
    nonzeros = constraints, len(hessian.rows), int(ldl.column_starts[-1])
    return Structure(*sizes, digest.digest(), nonzeros, sources, plan.constants), tables


def _rows_present(model: Model, knowledge: Sequence[Knowledge]) -> np.ndarray:
    """The places in `all_rows` of all but the bounds that are known to be infinite."""
    masks = [True if known.present is None else known.present for known in knowledge]
    bounds, shapes = model.with_numbers(masks).bounds, model.program.variables.shapes
    parts = [np.ones(model.program.rows.size, bool)]
    for side in sides(model):
        leaves: list[Any] = bounds.get(side) or [True for _ in shapes]
        pairs = zip(leaves, shapes, strict=True)
        parts += [np.broadcast_to(mask, shape).ravel() for mask, shape in pairs]
    return np.flatnonzero(np.concatenate(parts)).astype(np.int32)


def _with_array_code(model: Model) -> Model:
    """The same model, with any long scalar code of its functions turned into array code."""
    codes, leaves = dict(model.program.code), len(model.program.variables.shapes)
    for name in {"objective", "inequality", "equality"} & set(codes):
        first = len(model.constants[name])
        codes[name] = vectorised(codes[name], range(first, first + leaves))
    return replace(model, program=replace(model.program, code=codes))


def _derivatives(model: Model, n: int, kept: np.ndarray) -> Body:
    chosen = slice(None) if len(kept) == row_count(model) else kept

    def function(leaves: list[Array], x: Array, y: Array, weight: Array, v: Array) -> PyTree:
        lane = model.with_numbers(leaves)

        def first(x: Array, y: Array) -> tuple[Array, PyTree]:
            objective, gradient = jax.value_and_grad(lane.objective)(x)
            rows, pullback = jax.vjp(lambda x: all_rows(lane, x)[chosen], x)
            return weight * gradient + pullback(y)[0], (objective, rows, gradient)

        residual, pullback, values = jax.vjp(first, x, y, has_aux=True)
        return *values, residual, *pullback(v)

    shapes = (jax.ShapeDtypeStruct((size,), model.dtype) for size in (n, len(kept), 1, n))
    return trace(function, list(map(describe, model.numbers())), *shapes).body


def leaf_nodes(graph: Graph, leaf: Any, known: Knowledge) -> Nodes:
    if known.values is not None:
        return graph.constants(known.values)
    present = np.ones(leaf.shape, bool) if known.present is None else known.present
    nodes = np.full(leaf.shape, graph.constant(known.absent), np.int32)
    nodes[present] = graph.inputs(int(np.count_nonzero(present)), DATA)
    return nodes


def _by_locality(results: Nodes, jacobian: Entries, hessian: Entries, m: int, n: int) -> Nodes:
    """All outputs, in the order of the last variable that each is about. Then a stage of a control
    problem is finished before the next begins, and its work stays in the cache."""
    last = np.zeros(m, np.int64)
    np.maximum.at(last, jacobian.rows, jacobian.columns)
    keys = np.concatenate([[n], last, np.tile(np.arange(n), 3), last[jacobian.rows], hessian.rows])
    return np.concatenate([results, jacobian.places, hessian.places])[
        np.argsort(keys, kind="stable")
    ]


def _other_than(length: int, *taken: int) -> int:
    return next(k for k in itertools.count(max(length, 2)) if k not in taken)
