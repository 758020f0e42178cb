"""Translates a problem's jaxpr to CasADi's SX, so that every peer gets the very same functions.

An array of symbols is held as one SX column, in row-major order, and its shape is the jaxpr's.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import jax
import numpy as np
from casadi import SX
from families import Family
from jax.extend import core

_ENTRYWISE = {
    "add": casadi.plus,
    "sub": casadi.minus,
    "mul": casadi.times,
    "div": casadi.rdivide,
    "neg": lambda a: -a,
    "square": lambda a: a**2,
    "pow": casadi.power,
    "abs": casadi.fabs,
    "max": casadi.fmax,
    "min": casadi.fmin,
    "or": casadi.logic_or,
    "select_n": lambda which, if_false, if_true: casadi.if_else(which, if_true, if_false),
    **{name: getattr(casadi, name) for name in ("sin", "cos", "tan", "asin", "tanh")},
    **{name: getattr(casadi, name) for name in ("exp", "log", "sqrt", "erf")},
    **{name: getattr(casadi, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
}
_COPYING = {
    *("broadcast_in_dim", "concatenate", "dynamic_slice", "gather", "pad", "rev", "scatter"),
    *("reshape", "slice", "split", "stack", "transpose", "unstack"),
}
# These primitives leave a column of symbols as it is.
_IDENTITIES = {"convert_element_type", "copy", "squeeze"}


class Program(NamedTuple):
    x: SX
    params: SX
    objective: SX
    inequality: SX
    equality: SX


def translate(family: Family) -> Program:
    return translate_function(family.evaluate, len(family.bounds()[0]), family.params.shape[1])


def translate_function(evaluate: Callable[..., Any], variables: int, params: int) -> Program:
    """`evaluate(x, params)` returns the objective, the inequalities and the equalities."""
    symbols = SX.sym("x", variables), SX.sym("params", params)
    traced = jax.make_jaxpr(evaluate)(np.zeros(variables), np.zeros(params))
    return Program(*symbols, *map(_column, _run(traced, symbols)))


def _run(traced: core.ClosedJaxpr, arguments: Any) -> list[Any]:
    values = dict(zip(traced.jaxpr.invars, arguments, strict=True))
    values.update(zip(traced.jaxpr.constvars, traced.consts, strict=True))

    def look_up(atoms: Any) -> list[Any]:
        return [a.val if isinstance(a, core.Literal) else values[a] for a in atoms]

    for eqn in traced.jaxpr.eqns:
        operands, name = look_up(eqn.invars), eqn.primitive.name
        if not any(isinstance(a, SX) for a in operands):
            results = _numeric(eqn, operands)
        elif name == "jit":
            results = _run(eqn.params["jaxpr"], operands)
        elif name in _IDENTITIES or (name == "reshape" and eqn.params["dimensions"] is None):
            results = operands[:1]
        elif name == "cumsum" and eqn.invars[0].aval.ndim == 1 and not eqn.params["reverse"]:
            results = [casadi.cumsum(operands[0])]
        elif name == "integer_pow":
            results = [operands[0] ** eqn.params["y"]]
        elif name in _ENTRYWISE:
            results = [_entrywise(eqn, operands)]
        elif name in _COPYING:
            results = _copy(eqn, operands)
        elif name in ("reduce_sum", "scatter-add"):
            results = [_accumulate(eqn, operands)]
        elif name == "dot_general":
            results = [_contract(eqn, operands)]
        else:
            raise NotImplementedError(f"no translation of {name} to CasADi")
        values.update(zip(eqn.outvars, results, strict=True))
    return look_up(traced.jaxpr.outvars)


def _numeric(eqn: core.JaxprEqn, operands: list[Any]) -> list[Any]:
    if eqn.primitive.name == "slice":
        # Scalar code takes hundreds of different slices, and JAX would compile each one.
        starts, limits = eqn.params["start_indices"], eqn.params["limit_indices"]
        strides = eqn.params["strides"] or [1] * len(starts)
        return [np.asarray(operands[0])[tuple(map(slice, starts, limits, strides))]]
    result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return result if eqn.primitive.multiple_results else [result]


def _column(value: Any) -> SX:
    if isinstance(value, SX):
        return value
    return SX(casadi.DM(np.asarray(value, float).reshape(-1, 1))) if np.size(value) else SX(0, 1)


def _numbering(atom: Any) -> np.ndarray:
    return np.arange(atom.aval.size).reshape(atom.aval.shape)


def _take(value: Any, indices: Any) -> SX:
    return _column(value)[np.asarray(indices, int).ravel().tolist(), 0]


def _entrywise(eqn: core.JaxprEqn, operands: list[Any]) -> SX:
    indices = np.broadcast_arrays(*map(_numbering, eqn.invars))
    return _ENTRYWISE[eqn.primitive.name](*map(_take, operands, indices))


def _copy(eqn: core.JaxprEqn, operands: list[Any]) -> list[SX]:
    """JAX moves the entries' numbers, which shows where each entry of the result comes from."""
    source, numbered = SX(0, 1), list(operands)
    for k, atom in enumerate(eqn.invars):
        if atom.aval.dtype.kind == "f":
            numbered[k] = np.asarray(_numbering(atom) + source.numel(), float)
            source = casadi.vertcat(source, _column(operands[k]))
    return [_take(source, indices) for indices in _numeric(eqn, numbered)]


def _accumulate(eqn: core.JaxprEqn, operands: list[Any]) -> SX:
    """The transpose of a sum is a copy, which shows the total that each term goes to."""
    fixed = [np.zeros(a.aval.shape) for a in eqn.invars[:1] if len(operands) > 1] + operands[1:-1]
    terms, totals = eqn.invars[-1].aval, _numbering(eqn.outvars[0])
    _, transpose = jax.vjp(lambda a: _numeric(eqn, [*fixed, a])[0], np.zeros(terms.shape))
    goes_to = np.asarray(transpose(totals.astype(float))[0], int).ravel().tolist()
    pattern = casadi.Sparsity.triplet(totals.size, terms.size, goes_to, list(range(terms.size)))
    sums = casadi.densify(casadi.DM.ones(pattern) @ _column(operands[-1]))
    return sums + _column(operands[0]) if fixed else sums


def _contract(eqn: core.JaxprEqn, operands: list[Any]) -> SX:
    factors = []
    for value, atom, inner, outer in zip(
        operands, eqn.invars, *eqn.params["dimension_numbers"], strict=True
    ):
        free = [k for k in range(atom.aval.ndim) if k not in (*inner, *outer)]
        shape = [math.prod(atom.aval.shape[k] for k in axes) for axes in (outer, free, inner)]
        blocks = _numbering(atom).transpose([*outer, *free, *inner]).reshape(shape)
        factors.append([_take(value, block).reshape((shape[2], shape[1])) for block in blocks])
    # CasADi's matrices are column-major, so each product is formed as its transpose.
    return casadi.vertcat(*(casadi.vec(b.T @ a) for a, b in zip(*factors, strict=True)))
