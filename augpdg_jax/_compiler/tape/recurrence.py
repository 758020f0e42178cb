"""Records a loop's body, `state -> state`, as scalar instructions for straight-line code."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core.arrays import PyTree
from ..tracing.code import trace
from .data import Data
from .graph import CONSTANT, INPUT, POINT, VARYING, Graph, Nodes, TooLong, Unsupported
from .hoisting import Scope
from .operations import OPERATIONS
from .record import Recorder
from .registers import for_few_registers
from .schedule import in_depth_order


class Block(NamedTuple):
    """Instructions in the order in which they run, and the nodes that they are to produce."""

    rows: np.ndarray  # A row holds an operation's code, its node, and three operands.
    outputs: Nodes

    @property
    def length(self) -> int:
        """About how many machine instructions the block takes."""
        return sum(OPERATIONS[code].length for code in self.rows[:, 0]) + len(self.outputs)


@dataclass(frozen=True, eq=False)
class Recurrence:
    """A step of a state, and an observation of that state. Both may read data that stays fixed."""

    dtype: np.dtype
    data: Data
    state: Nodes  # The state's leaves lie here one after another.
    constants: dict[int, float]
    setup: Block  # It computes what depends on the data alone, once for all steps.
    step: Block
    observation: Block
    observed: PyTree  # These are the shapes and dtypes of one observation.

    @property
    def length(self) -> int:
        return self.setup.length + self.step.length + self.observation.length


#: It takes the data's leaves and a state. It returns the next state, and an observation of the old.
Function = Callable[[list[Any], PyTree], tuple[PyTree, PyTree]]


def record(
    graph: Graph,
    function: Function,
    data: Sequence[tuple[jax.ShapeDtypeStruct, Nodes]],
    state: PyTree,
    longest: int,
) -> Recurrence:
    """Raises `Unsupported` if a tape cannot hold the function in `longest` instructions.

    `data` has the shape of each leaf, and its nodes in the graph. `state` has shapes for leaves,
    all of one floating dtype.
    """
    leaves = jax.tree.leaves(state)
    code, dtype = trace(function, [shape for shape, _ in data], state), leaves[0].dtype
    if code.body.jaxpr.effects:
        raise Unsupported("it has side effects, such as printing")
    scope = Scope.of(code.body, [*[True] * len(data), *[False] * len(leaves)])
    recorder, given = Recorder(graph, scope, dtype), [nodes for _, nodes in data]
    if recorder.dtype != dtype:
        raise Unsupported(f"it computes in {recorder.dtype}, and its variables are {dtype}")
    old = [graph.inputs(math.prod(a.shape), POINT).reshape(a.shape) for a in leaves]
    outputs = recorder.record([*given, *old])
    step, observation = (_block(graph, a) for a in (outputs[: len(old)], outputs[len(old) :]))

    operation, depends = np.array(graph.operation), np.array(graph.depends)
    read = _read_by(step, observation)
    fixed = read[(operation[read] >= 0) & (depends[read] & VARYING == 0)]
    setup = Block(in_depth_order(graph, fixed, varying=False), fixed)
    read = _read_by(setup, step, observation)
    constants = {node: graph.value[node] for node in read[operation[read] == CONSTANT].tolist()}
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in code.body.jaxpr.outvars]
    found = Recurrence(
        dtype,
        Data.of(scope, given, recorder.hoisted, read[operation[read] == INPUT]),
        _flat(old),
        constants,
        setup,
        step,
        observation,
        code.output.tree(shapes)[1],
    )
    if found.length > longest:
        raise TooLong(f"its step takes about {found.length:,} instructions")
    return found


def _flat(arrays: Sequence[Nodes]) -> Nodes:
    return np.fromiter(itertools.chain.from_iterable(map(np.ravel, arrays)), np.int64)


def _block(graph: Graph, outputs: Sequence[Nodes]) -> Block:
    nodes = _flat(outputs)
    return Block(for_few_registers(graph, in_depth_order(graph, nodes, varying=True)), nodes)


def _read_by(*blocks: Block) -> Nodes:
    return np.unique(_flat([part for rows, outputs in blocks for part in (rows[:, 2:], outputs)]))
