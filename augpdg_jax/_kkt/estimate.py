"""Estimates a sparse factorisation's work before any derivative is recorded."""

from collections.abc import Sequence

import jax
import numpy as np
import scipy.sparse
from jax import Array

from .._compiler.tape.couplings import couplings, require_known
from .._compiler.tape.graph import POINT, Graph
from .._compiler.tape.hoisting import Scope
from .._compiler.tape.record import Recorder
from .._compiler.tracing.code import describe, trace
from .._compiler.tracing.custom_rules import CUSTOM_CALLS
from .._linalg import ordering
from .._problem.model import Model
from .structure import Knowledge, leaf_nodes

# With more products than this, finding a Hessian's pattern would cost more than it could save.
_MOST_PRODUCTS = 3e8


def factor_exceeds(
    model: Model, knowledge: Sequence[Knowledge], operations: int, most: float
) -> bool:
    """Whether the KKT matrix's sparse factor clearly takes more than `most` multiplications.

    Only the model's shapes are read. `Unsupported` is raised if the functions alone do not fit on a
    tape with this many `operations`.
    """

    def functions(numbers: list[Array], x: Array) -> tuple[Array, Array]:
        lane = model.with_numbers(numbers)

        def both(x: Array) -> tuple[Array, Array]:
            return lane.objective(x), lane.rows(x)

        return jax.vjp(both, x)[0] if _changes_when_differentiated(model) else both(x)

    n, numbers = model.program.variables.size, model.numbers()
    body = trace(
        functions, list(map(describe, numbers)), jax.ShapeDtypeStruct((n,), model.dtype)
    ).body
    graph = Graph(operations)
    leaves = [leaf_nodes(graph, *pair) for pair in zip(numbers, knowledge, strict=True)]
    x, scope = graph.inputs(n, POINT), Scope.of(body, [*[True] * len(leaves), False])
    objective, rows = Recorder(graph, scope, model.dtype).record([*leaves, x])
    if ordering.clique_work(model.size) <= most:
        require_known(graph, np.append(rows, objective))
        return False
    left, right, jacobian = couplings(graph, x, objective, rows)

    # Every pair of sets that are coupled leaves a clique as large as the smaller one.
    sizes = np.diff(left.indptr), np.diff(right.indptr)
    if ordering.clique_work(float(np.minimum(*sizes).max(initial=0))) > most:
        return True
    if sizes[0].astype(float) @ sizes[1] > _MOST_PRODUCTS:
        return False
    hessian = left.T @ right
    blocks = [[hessian + hessian.T, jacobian.T], [jacobian, None]]
    return ordering.exceeds(scipy.sparse.block_array(blocks, format="csr"), most)


def _changes_when_differentiated(model: Model) -> bool:
    """Whether a derivative rule may compute a value with other operations, which the tape has."""
    operations = (equation for code in model.program.code.values() for equation in code.operations)
    return any(equation.primitive.name in ("reduce", *CUSTOM_CALLS) for equation in operations)
