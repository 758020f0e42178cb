"""A function as a graph of operations, with its plain calls inlined and its scans opened."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._compiler.tracing import walk
from .._compiler.tracing.walk import Body

# A call with a custom derivative rule, such as `relu`, is opened if it has only these operations.
# Any other, such as `logaddexp`, has its rule because it is smoother than its operations suggest.
_PIECEWISE_LINEAR = frozenset(
    "abs add broadcast_in_dim convert_element_type jit max min neg sub".split()  # noqa: SIM905
)


@dataclass(eq=False)
class Value:
    """An array in the graph."""

    constant: Any = None  # The array's value, if the code itself holds it.
    maker: "Node | None" = None
    readers: list["Node"] = field(default_factory=list)


@dataclass(eq=False)
class Node:
    """An operation. A `link` joins a scan's operands, its body and its results."""

    name: str
    equation: Any  # The operation's `JaxprEqn`. A link has `None`.
    inputs: list[Value]
    outputs: list[Value]
    # The equation that the user's own line made. For an operation inside one of JAX's functions, it
    # is the call of that function.
    written_at: Any = None
    lengths: tuple[int, ...] = ()  # The lengths of the scans that enclose the operation.
    body: "Block | None" = None

    def __post_init__(self) -> None:
        for value in self.inputs:
            value.readers.append(self)
        for value in self.outputs:
            value.maker = self


@dataclass(eq=False)
class Block:
    inputs: list[Value]
    nodes: list[Node]
    outputs: list[Value]
    links: list[Node] = field(default_factory=list)

    def all_nodes(self) -> Iterator[Node]:
        """Every operation, with each scan's body and links in place of the scan."""
        for node in self.nodes:
            yield from (*node.body.all_nodes(), *node.body.links) if node.body else (node,)

    def run(self, arguments: Sequence[Any], rule: Callable[[Node, list[Any]], Any]) -> list[Any]:
        """Evaluates the block. `rule` gives each node's outputs."""
        known = dict(zip(self.inputs, arguments, strict=True))
        for node in self.nodes:
            outputs = rule(node, [known.get(value, value.constant) for value in node.inputs])
            known.update(zip(node.outputs, outputs, strict=True))
        return [known.get(value, value.constant) for value in self.outputs]


def read(body: Body, lengths: tuple[int, ...] = ()) -> Block:
    block = Block([Value() for _ in body.jaxpr.invars], [], [])

    def inline(body: Body, arguments: list[Value], caller: Any) -> list[Value]:
        def rule(equation: Any, inputs: list[Value]) -> list[Value]:
            if inner := _opened(equation):
                is_jax = walk.is_from_jax(inner)
                return inline(inner, inputs, caller or (equation if is_jax else None))
            name, outputs = _name(equation), [Value() for _ in equation.outvars]
            block.nodes.append(Node(name, equation, inputs, outputs, caller or equation, lengths))
            if name == "scan":
                _open_scan(block.nodes[-1])
            return outputs

        return walk.evaluate(body, arguments, rule, Value)

    block.outputs = inline(body, block.inputs, None)
    return block


def _name(equation: Any) -> str:
    """JAX has one `abs`, but that of a complex number is a Euclidean length."""
    if equation.primitive.name == "abs" and equation.invars[0].aval.dtype.kind == "c":
        return "modulus"
    return walk.whole_call(equation) or str(equation.primitive.name)


def _opened(equation: Any) -> Body | None:
    name = equation.primitive.name
    if name in (*walk.PLAIN_CALLS, *walk.CHECKPOINTS) and not walk.whole_call(equation):
        return walk.bodies(equation)[0]
    if name == "custom_jvp_call":
        body = Body.of(equation.params["call_jaxpr"])
        names = {inner.primitive.name for inner in walk.equations(body.jaxpr)}
        if names <= _PIECEWISE_LINEAR and names & {"abs", "max", "min"}:
            return body
    return None


def _open_scan(scan: Node) -> None:
    length = scan.equation.params["length"]
    body = scan.body = read(walk.bodies(scan.equation)[0], (*scan.lengths, length))
    _, carry, _ = walk.scan_operands(scan.equation, body.inputs)
    returned = dict(zip(carry, body.outputs, strict=False))
    for value in scan.inputs:
        value.readers.remove(scan)
    for outer, inner in zip(scan.inputs, body.inputs, strict=True):
        sources = [outer, returned[inner]] if inner in returned else [outer]
        body.links.append(Node("link", None, sources, [inner]))
    for inner, outer in zip(body.outputs, scan.outputs, strict=True):
        body.links.append(Node("link", None, [inner], [outer]))
