"""Rewrites CasADi's expressions as POUNCE's, which it differentiates without calling Python."""

import operator
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
import pounce
from families import Family, flat
from pounce import NlExpr
from symbolic import Program


def _elementary(name: str) -> Callable[[Any], Any]:
    return lambda a: getattr(NlExpr if isinstance(a, NlExpr) else np, name)(a)


_OPERATIONS: dict[int, Callable[..., Any]] = {
    casadi.OP_ADD: operator.add,
    casadi.OP_SUB: operator.sub,
    casadi.OP_MUL: operator.mul,
    casadi.OP_DIV: operator.truediv,
    casadi.OP_NEG: operator.neg,
    casadi.OP_SQ: lambda a: a**2,
    casadi.OP_TWICE: lambda a: 2 * a,
    casadi.OP_INV: lambda a: 1 / a,
    casadi.OP_SIN: _elementary("sin"),
    casadi.OP_COS: _elementary("cos"),
    casadi.OP_TAN: _elementary("tan"),
    casadi.OP_LOG: _elementary("log"),
}


def build(family: Family, program: Program, count: int) -> list[pounce.NlProblem]:
    """Builds a model for each of the first lanes, with that lane's `params` as constants.

    Linear rows are given as a matrix, which spares POUNCE from differentiating them.
    """
    x, rows = program.x, casadi.vertcat(program.equality, program.inequality)
    floor = np.repeat([0, -np.inf], [program.equality.numel(), program.inequality.numel()])
    curved = casadi.DM(casadi.which_depends(rows, x, 2, True))
    straight = rows * (1 - curved)
    linear = casadi.Function("rows", [x, program.params], [casadi.jacobian(straight, x), straight])
    expressions = _replay(program, casadi.vertcat(program.objective, rows * curved))
    (lower, upper), models = family.bounds(), []
    for x0, params in zip(flat(family.x0)[:count], family.params, strict=False):
        matrix, offsets = linear(x0 * 0, params)
        matrix, offsets = matrix.sparse().tocsr(), offsets.full().ravel()
        objective, *constraints = expressions(params)
        models.append(
            pounce.build_nl_problem(
                len(x0),
                objective,
                constraints,
                x_l=lower,
                x_u=upper,
                x0=x0,
                g_l=floor - offsets,
                g_u=-offsets,
                con_linear=(matrix.indptr, matrix.indices, matrix.data),
            )
        )
    return models


def _replay(program: Program, outputs: casadi.SX) -> Callable[[np.ndarray], list[Any]]:
    """Returns a function of `params` that runs CasADi's instructions on POUNCE's variables."""
    f = casadi.Function("f", [program.x, program.params], [casadi.densify(outputs)], {"cse": True})
    instructions = [
        (f.instruction_id(k), f.instruction_input(k), f.instruction_output(k), k)
        for k in range(f.n_instructions())
    ]

    def expressions(params: np.ndarray) -> list[Any]:
        inputs = NlExpr.vars(program.x.numel()), params.tolist()
        registers: list[Any] = [None] * f.sz_w()
        results: list[Any] = [None] * outputs.numel()
        for code, sources, targets, k in instructions:
            if code == casadi.OP_OUTPUT:
                results[targets[1]] = registers[sources[0]]
            elif code == casadi.OP_INPUT:
                registers[targets[0]] = inputs[sources[0]][sources[1]]
            elif code == casadi.OP_CONST:
                registers[targets[0]] = f.instruction_constant(k)
            else:
                registers[targets[0]] = _OPERATIONS[code](*(registers[i] for i in sources))
        return results

    return expressions
