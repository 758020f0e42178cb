"""Finds how each array of a graph depends on the variables, and how the results depend on it."""

import enum
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from .._compiler.tracing.survey import MOVES, PRODUCTS, SUMS
from .graph import Node, Value

ORDERINGS = frozenset(("ge", "gt", "le", "lt"))
_PIECEWISE = frozenset(
    "_interp abs cummax cummin max min reduce_max reduce_min select_n".split()  # noqa: SIM905
)
_FLAT = frozenset(("ceil", "floor", "round", "stop_gradient"))
_LINEAR = MOVES | SUMS | {"link", "real"}
_PRODUCTS = PRODUCTS | {"bcoo_dot_general", "bcsr_dot_general"}


class Form(NamedTuple):
    """How an array depends on the variables."""

    varies: bool = False
    curved: bool = False  # Whether it may be more than piecewise linear in them.
    ordered: bool = False  # Whether it is a truth value that asks which of two numbers is larger.
    squares: bool = False  # Whether it is a weighted sum of squares, with nothing added.
    positive: bool = False  # Whether it is a sum of exponentials.


class Reach(enum.IntEnum):
    """The least linear of the paths by which an array affects the function's results."""

    NONE = 0  # No derivative passes through it.
    LINEAR = 1  # The array enters linearly, or through other kinks that do.
    CURVED = 2  # The array passes through a nonlinear operation.
    CONDITION = 3  # The array is compared with something.


Forms = defaultdict[Value, Form]


def forms(nodes: Sequence[Node], variables: Iterable[Value]) -> Forms:
    """Finds how each array depends on the variables, by passing forwards through the graph."""
    found = Forms(Form, dict.fromkeys(variables, Form(varies=True)))
    changed = True
    while changed:  # A scan's carry needs more than one pass.
        changed = False
        for node in nodes:
            form = _form(node, found)
            changed |= any(found[value] != form for value in node.outputs)
            found.update(dict.fromkeys(node.outputs, form))
    return found


def reaches(
    nodes: Sequence[Node],
    results: dict[Value, Reach],
    known: Forms,
    is_plain_kink: Callable[[Node], bool],
) -> defaultdict[Value, Reach]:
    """Finds how each array affects the results, by passing backwards through the graph."""
    found, changed = defaultdict(lambda: Reach.NONE, results), True
    while changed:
        changed = False
        for node in reversed(nodes):
            reach = max((found[value] for value in node.outputs), default=Reach.NONE)
            if not reach or node.name == "stop_gradient":
                continue
            if node.name in ORDERINGS:
                reach = Reach.CONDITION
            elif not (_is_linear(node, known) or is_plain_kink(node)):
                reach = max(reach, Reach.CURVED)
            for value in node.inputs:
                changed |= reach > found[value]
                found[value] = max(reach, found[value])
    return found


def sloped(
    nodes: Sequence[Node], variables: Iterable[Value], results: Iterable[Value]
) -> set[Value]:
    """The arrays through which a derivative may pass, from the variables to the results."""
    paths = [(node.inputs, node.outputs) for node in nodes if not _is_flat(node)]
    backwards = [(outputs, inputs) for inputs, outputs in reversed(paths)]
    return _spread(variables, paths) & _spread(results, backwards)


def _spread(first: Iterable[Value], paths: list[tuple[list[Value], list[Value]]]) -> set[Value]:
    found, count = set(first), 0
    while count < len(found):
        count = len(found)
        for sources, targets in paths:
            if found.intersection(sources):
                found.update(targets)
    return found


def _is_flat(node: Node) -> bool:
    results = node.equation.outvars if node.equation else ()
    is_discrete = all(str(v.aval.dtype).startswith(("bool", "int", "uint")) for v in results)
    return node.name in _FLAT or bool(results and is_discrete)


def is_square(node: Node) -> bool:
    if node.name in ("mul", "dot_general"):
        a, b = map(_without_conjugation, node.inputs)
        return a is b and _pairs_like_entries(node)
    return node.name == "square" or (node.name == "integer_pow" and node.equation.params["y"] == 2)


def _without_conjugation(value: Value) -> Value:
    return value.maker.inputs[0] if value.maker and value.maker.name == "conj" else value


def _pairs_like_entries(node: Node) -> bool:
    if node.name == "mul":
        return True
    summed, shared = node.equation.params["dimension_numbers"]
    is_whole = len(summed[0]) + len(shared[0]) == node.equation.invars[0].aval.ndim
    return is_whole and summed[0] == summed[1] and shared[0] == shared[1]


def _is_linear(node: Node, known: Forms) -> bool:
    varying = [known[value].varies for value in node.inputs]
    if node.name in _PRODUCTS:
        return sum(varying) <= 1
    if node.name in ("div", "select_n"):
        return not varying[node.name == "div"]
    return node.name in _LINEAR


def _form(node: Node, known: Forms) -> Form:
    given = [known[value] for value in node.inputs]
    varying = [form for form in given if form.varies]
    if not varying:
        return Form()
    linear, adds_data = _is_linear(node, known), node.name == "add" and len(varying) < 2
    keeps_sign = linear and node.name not in ("link", "neg", "sub") and not adds_data
    is_truth = node.equation and all(str(v.aval.dtype) == "bool" for v in node.equation.outvars)
    operands = given[1:] if node.name == "select_n" else given
    return Form(
        varies=True,
        curved=any(form.curved for form in operands) or not (linear or node.name in _PIECEWISE),
        ordered=node.name in ORDERINGS or bool(is_truth and any(form.ordered for form in given)),
        squares=is_square(node) or (keeps_sign and all(form.squares for form in varying)),
        positive=node.name == "exp" or (node.name == "reduce_sum" and varying[0].positive),
    )
