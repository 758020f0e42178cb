"""Finds a jaxpr's degree as a polynomial, and the work that it does, without running it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core.arrays import is_floating, is_traced
from . import walk
from .custom_rules import CUSTOM_CALLS
from .walk import Body

# These operations are linear in their floating operands, unless an index or a condition varies.
MOVES = frozenset(
    """broadcast_in_dim concatenate convert_element_type copy dynamic_slice dynamic_update_slice
    gather pad reshape rev select_n slice split squeeze stack transpose unstack""".split()  # noqa: SIM905
)
SUMS = frozenset(("add", "add_any", "cumsum", "neg", "reduce_sum", "scatter-add", "sub"))
PRODUCTS = frozenset(("conv_general_dilated", "dot_general", "mul"))


class Term(NamedTuple):
    """What is known of an array."""

    # The degree is 0 for data, and infinite for an array that is not a polynomial of the variables.
    degree: float = 0
    # The share of the array's entries that may be nonzero.
    density: float = 1


class Survey(NamedTuple):
    results: list[Term]
    # The number of scalar operations that depend on the variables.
    work: float


def survey(body: Body, arguments: Sequence[Term]) -> Survey:
    """Surveys a body. A degree is never too low, but the work may be too low on sparse data."""
    work = 0.0

    def rule(equation: Any, inputs: list[Term]) -> list[Term]:
        nonlocal work
        found = _equation(equation, inputs)
        work += found.work
        return found.results

    results = walk.evaluate(body, arguments, rule, _of_constant)
    return Survey(results, work)


def _of_constant(value: Any) -> Term:
    is_number = not is_traced(value) and np.ndim(value) == 0 and is_floating(jax.typeof(value))
    return Term(0, 0 if is_number and value == 0 else 1)


def _equation(equation: Any, inputs: list[Term]) -> Survey:
    name, count = equation.primitive.name, len(equation.outvars)
    density = min((term.density for term in inputs), default=1)
    if not any(term.degree for term in inputs):
        # JAX builds an identity or a diagonal matrix by comparing two arrays of indices.
        is_diagonal = name == "eq" and equation.outvars[0].aval.ndim > 1
        return Survey([Term(0, 0 if is_diagonal else density)] * count, 0)
    unknown = [Term(math.inf)] * count
    if name == "scan":
        return _scan(equation, inputs)
    if name in (*walk.PLAIN_CALLS, *walk.CHECKPOINTS):
        return survey(walk.bodies(equation)[0], inputs)
    # A custom rule's derivatives need not be those of its body, so the degree is unknown.
    if name in CUSTOM_CALLS:
        return Survey(unknown, survey(Body.of(equation.params["call_jaxpr"]), inputs).work)
    keeps_zeros = name in MOVES or name == "mul" or name.startswith("scatter")
    result = Term(_degree(equation, inputs), density if keeps_zeros else 1)
    return Survey([result] * count, density * _operations(equation))


def _degree(equation: Any, inputs: list[Term]) -> float:
    name, degrees = equation.primitive.name, [term.degree for term in inputs]
    if not all(is_floating(variable.aval) for variable in equation.outvars):
        return math.inf  # Whatever reads a varying index or condition is then no polynomial.
    if name in MOVES or name in SUMS or (name == "div" and not degrees[1]):
        return max(degrees)
    if name in PRODUCTS:
        return sum(degrees)
    if name == "square" or (name == "integer_pow" and equation.params["y"] > 0):
        return float(degrees[0] * equation.params.get("y", 2))
    return math.inf


def _operations(equation: Any) -> int:
    name, operands = equation.primitive.name, [variable.aval for variable in equation.invars]
    size = sum(variable.aval.size for variable in equation.outvars)
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        return int(size * math.prod(operands[0].shape[axis] for axis in summed))
    if name.startswith("scatter"):
        return int(operands[-1].size)
    return 0 if name in MOVES else int(max(size, *(operand.size for operand in operands)))


def _scan(equation: Any, inputs: list[Term]) -> Survey:
    constants, carry, slices = walk.scan_operands(equation, inputs)
    while True:
        found = survey(walk.bodies(equation)[0], [*constants, *carry, *slices])
        # A degree that rises in one iteration may rise in every one, so it becomes infinite. The
        # exception is a carry that began as data, whose first rise is expected.
        after = [
            old if new.degree <= old.degree else Term(math.inf if old.degree else new.degree)
            for old, new in zip(carry, found.results, strict=False)
        ]
        if after == carry:
            return Survey(
                carry + found.results[len(carry) :], equation.params["length"] * found.work
            )
        carry = after
