"""Finds a function's kinks, and its other operations that may not be smooth."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax

from .._compiler.tracing import walk
from .._compiler.tracing.code import Code
from .._core.arrays import is_floating
from . import flow, graph
from .flow import ORDERINGS, Forms, Reach
from .graph import Block, Node, Value
from .kinds import KINDS, LARGEST_MAGNITUDE, Kind

# These operations may jump, or have kinks that cannot be written with a few smooth pieces.
_ROUGH = frozenset(
    "argmax argmin ceil clamp eig eigh floor rem round sign sort svd top_k".split()  # noqa: SIM905
)
_SUSPECTS = _ROUGH | ORDERINGS | (set(KINDS) - {"select_n"})
# A kink cannot be rewritten inside these calls. Each has its name for the user, and the parameter
# that holds its body.
_HIDING = {"while": ("while_loop", "body_jaxpr"), "custom_vjp_call": ("custom_vjp", "call_jaxpr")}
_PLAIN_KINKS = ("abs", "max", "min", "reduce_max", "reduce_min")


class Doubt(enum.IntEnum):
    """How likely a kink is to be part of a smooth function, such as Huber's loss."""

    NONE = 0  # The kink enters the objective or an inequality linearly, so it is surely real.
    CURVED = 1  # The kink lies inside a nonlinear function or an equality, which may smooth it out.
    CONDITIONAL = 2  # The kink decides a `where`, or is itself a `where` between curved branches.


@dataclass(eq=False)
class Site:
    """One kink of the user's code."""

    node: Node
    kind: Kind
    doubt: Doubt
    shape: tuple[int, ...]  # The lengths of any enclosing scans, and then the entries' own shape.
    pieces: int  # The number of pieces in each entry.
    has_rows: bool  # Whether the pieces become rows. If not, the one piece replaces the kink.


class Findings(NamedTuple):
    block: Block
    sites: dict[Node, Site]
    # The calls of `abs` that are skipped, because their result is only squared or maximised.
    passed: set[Node]
    # The operations that may not be smooth and cannot be lifted, each with a name to show the user.
    rough: list[tuple[str, Node]]


def may_have_kinks(code: Code) -> bool:
    return any(equation.primitive.name in _SUSPECTS for equation in code.operations)


def find(code: Code, variables: Sequence[int], role: str) -> Findings:
    """Finds the kinks of the objective, the inequality or the equality, as `role` says.

    `variables` are the positions of the variables among the code's inputs.
    """
    block = graph.read(code.body)
    nodes = list(block.all_nodes())
    x = [block.inputs[i] for i in variables]
    forms, sloped = flow.forms(nodes, x), flow.sloped(nodes, x, block.outputs)
    kinks = {node for node in nodes if _is_kink(node, forms)}
    # A kink that only decides something, as a norm chooses the order of a series, bends nothing.
    kinds = {n: KINDS[n.name] for n in nodes if n in kinks and n.outputs[0] in sloped}
    passed = {n for n in kinds if n.name == "abs" and _is_absorbed(n.outputs[0], block, kinds)}
    for node in passed:
        del kinds[node]
        kinds.update((r, LARGEST_MAGNITUDE) for r in node.outputs[0].readers if r in kinds)

    def is_plain(node: Node) -> bool:
        return node in passed or (node in kinds and kinds[node].is_plain(node, forms))

    results = dict.fromkeys(block.outputs, Reach.CURVED if role == "equality" else Reach.LINEAR)
    reaches = flow.reaches(nodes, results, forms, is_plain)
    live = [n for n in nodes if any(reaches[v] and forms[v].varies for v in n.outputs)]
    sites = {
        node: _site(node, kinds[node], reaches[node.outputs[0]], is_plain(node), role)
        for node in live
        if node in kinds
    }
    rough = [(name, n) for n in live if n not in kinks and (name := _roughness(n, forms))]
    return Findings(block, sites, passed, rough)


def _is_kink(node: Node, forms: Forms) -> bool:
    if node.name not in KINDS or not forms[node.outputs[0]].varies:
        return False
    operand, result = node.equation.invars[-(node.name == "select_n")], node.equation.outvars[0]
    real = (is_floating(operand.aval) or node.name == "modulus") and is_floating(result.aval)
    return real and result.aval.size > 0 and KINDS[node.name].applies(node, forms)


def _is_absorbed(magnitude: Value, block: Block, kinds: dict[Node, Kind]) -> bool:
    """Whether the result of an `abs` is only squared, or only has its largest entry taken."""
    readers = magnitude.readers
    absorbs = (flow.is_square(r) or (r.name == "reduce_max" and r in kinds) for r in readers)
    return magnitude not in block.outputs and all(absorbs)


def _site(node: Node, kind: Kind, reach: Reach, is_plain: bool, role: str) -> Site:
    def pieces(*operands: jax.Array) -> jax.Array:
        kink = kind.pose(node.equation, *operands)
        return kink.pieces(kink.value)

    operands = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in node.equation.invars)
    *shape, count = jax.eval_shape(pieces, *operands).shape
    doubt = Doubt(reach - Reach.LINEAR) if is_plain else Doubt.CONDITIONAL
    has_rows = not kind.is_cone or role == "inequality"
    return Site(node, kind, doubt, (*node.lengths, *shape), count, has_rows)


def _roughness(node: Node, forms: Forms) -> str:
    """The name to show for an operation that may not be smooth, and an empty string otherwise."""
    if node.name in _ROUGH:
        return node.name
    if node.name == "link":
        return ""
    if node.name == "_interp":
        return "interp" * any(forms[value].varies for value in node.inputs[:2])
    if any(forms[value].ordered for value in node.inputs) and not forms[node.outputs[0]].ordered:
        return "where" if node.name == "select_n" else "a comparison"
    if node.name == "cond":
        inner = (e for body in walk.bodies(node.equation) for e in walk.equations(body.jaxpr))
        return "cond" * any(equation.primitive.name in _SUSPECTS for equation in inner)
    return _hidden_kink(node.equation)


def _hidden_kink(equation: Any) -> str:
    """Names a kink that this operation hides in a `while_loop`'s body, or in a `custom_vjp`."""
    for call in walk.with_nested(equation):
        if call.primitive.name in _HIDING:
            label, parameter = _HIDING[call.primitive.name]
            for inner in walk.equations(walk.Body.of(call.params[parameter]).jaxpr):
                if inner.primitive.name in _PLAIN_KINKS and is_floating(inner.outvars[0].aval):
                    return f"{inner.primitive.name} inside a {label}"
    return ""
