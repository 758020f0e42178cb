"""Puts the nodes that some outputs need in order, and gives each a slot of a small memory.

It is a compiler's instruction scheduling and register allocation. The order is depth first, which
needs few slots. For the interpreter, nearby instructions of one kind are then put together.
"""

from typing import NamedTuple

import numpy as np

from .graph import CONSTANT, INPUT, UNKNOWN, VARYING, WEIGHT, Graph, Nodes, Unsupported
from .operations import ADD, CODES, DIV, MUL, SUB

_FOREVER = 2**40  # A node with this count of uses never gives its slot away.
# This many instructions are reordered together. More would give longer runs, and need more slots.
_WINDOW = 8192
_SUMS = CODES["add_product"], CODES["sub_product"]


class Schedule(NamedTuple):
    """The memory begins with the data, the constants and the varying inputs, in that order.

    An instruction is a row: the operation, the result's slot, three operands' slots, and whether
    the result has a single use. The last operand is repeated to make three.
    """

    data: Nodes  # These are the inputs that are needed and do not vary.
    constants: np.ndarray
    setup: np.ndarray  # These instructions depend only on the data and the constants.
    main: np.ndarray
    slots: np.ndarray  # This holds each node's slot.
    size: int


def schedule(graph: Graph, inputs: Nodes, outputs: Nodes, guard: bool) -> Schedule:
    """Schedules the instructions that compute the outputs.

    Outputs that share their work should be neighbours, so that few slots are in use at a time.
    With `guard`, a weight of zero cancels a NaN that it multiplies.
    """
    order, uses = _depth_first(graph, outputs.tolist())
    operation, depends = np.array(graph.operation), np.array(graph.depends)
    needed = np.array(order, np.int64)
    fixed = needed[depends[needed] & VARYING == 0]
    data, constants = (np.sort(fixed[operation[fixed] == kind]) for kind in (INPUT, CONSTANT))
    leaves = np.concatenate([data, constants, inputs])

    computed = needed[operation[needed] >= 0]
    varies = depends[computed] & VARYING != 0
    rows = _instructions(graph, np.r_[computed[~varies], computed[varies]], np.array(uses), guard)
    in_main = depends[rows[:, 1]] & VARYING != 0
    rows[in_main] = _in_runs(rows[in_main], uses)
    operands = rows[in_main, 2:].ravel()
    lasting = np.concatenate([leaves, outputs, operands[depends[operands] & VARYING == 0]])
    slots, size = _allocate(rows, leaves, lasting, len(graph))
    once = (np.array(uses)[rows[:, 1]] == 1) & ~np.isin(rows[:, 1], lasting)
    rows = np.column_stack([rows[:, 0], slots[rows[:, 1:]], once])
    values = np.array(graph.value)[constants]
    return Schedule(data, values, rows[~in_main], rows[in_main], slots, size)


def in_depth_order(graph: Graph, outputs: Nodes, varying: bool) -> np.ndarray:
    """Rows of an operation, its node and three operands, each after the rows of its operands.

    They compute either the needed nodes that vary, or those that depend on the data alone.
    """
    order, uses = _depth_first(graph, outputs.tolist())
    nodes = np.array(order, np.int64)
    varies = graph.dependences(nodes) & VARYING != 0
    computed = nodes[(np.array(graph.operation)[nodes] >= 0) & (varies == varying)]
    return _instructions(graph, computed, np.array(uses), guard=False)


def _depth_first(graph: Graph, outputs: list[int]) -> tuple[list[int], list[int]]:
    """The needed nodes, each after its operands, and how often each node is used.

    It raises `Unsupported` if the tape cannot compute one of them.
    """
    operation, left, right = graph.operation, graph.left, graph.right
    order, uses, pending = [], [0] * len(graph), outputs[::-1]
    while pending:
        node = pending.pop()
        if node < 0:
            order.append(~node)
            continue
        if operation[node] == UNKNOWN:
            raise Unsupported(graph.reasons[node])
        uses[node] += 1
        if uses[node] == 1:
            pending += (~node, right[node], left[node]) if operation[node] >= 0 else (~node,)
    return order, uses


def _instructions(graph: Graph, nodes: Nodes, uses: np.ndarray, guard: bool) -> np.ndarray:
    """Makes a row for each node. A product that only one sum uses becomes part of that sum."""
    operation, left, right, depends = map(
        np.array, (graph.operation, graph.left, graph.right, graph.depends)
    )
    if guard:
        weighted = depends & WEIGHT != 0
        swap = (operation == MUL) & weighted[right]
        left, right = np.where(swap, right, left), np.where(swap, left, right)
        for plain, name in ((MUL, "guarded_mul"), (DIV, "guarded_div")):
            operation[(operation == plain) & weighted[left]] = CODES[name]
    rows = np.stack([operation[nodes], nodes, left[nodes], right[nodes], right[nodes]], axis=1)
    absorbed = np.zeros(len(operation), bool)
    for code, side, name in ((ADD, 3, "add"), (ADD, 2, "add"), (SUB, 3, "sub")):
        term, other = rows[:, side], rows[:, 5 - side]
        together = (depends[term] & VARYING != 0) == (depends[nodes] & VARYING != 0)
        fuse = (rows[:, 0] == code) & (operation[term] == MUL) & (uses[term] == 1) & together
        absorbed[term[fuse]] = True
        rows[fuse, 2:] = np.stack([left[term], right[term], other], axis=1)[fuse]
        rows[fuse, 0] = CODES[f"{name}_product"]
    return rows[~absorbed[nodes]]


def _in_runs(rows: np.ndarray, uses: list[int]) -> np.ndarray:
    """Reorders nearby rows, so that independent rows of one operation follow each other.

    The interpreter branches once for such a run. A sum of products stays together.
    """
    levels, groups = [0] * len(uses), []
    previous, floor, level, group = -1, 0, 0, 0
    for index, (code, result, a, b, c) in enumerate(zip(*rows.T.tolist(), strict=True)):
        ready = max(levels[a], levels[b])
        if not (code in _SUMS and c == previous and uses[c] == 1 and ready < level):
            if index >= _WINDOW * (1 + floor // len(rows)):
                floor = index // _WINDOW * len(rows)
            level = 1 + max(ready, levels[c], floor)
            group = level * len(CODES) + code
        levels[result], previous = level, result
        groups.append(group)
    return rows[np.argsort(groups, kind="stable")]


def _allocate(
    rows: np.ndarray, leaves: Nodes, lasting: Nodes, count: int
) -> tuple[np.ndarray, int]:
    """A slot is free after its node's last use, and the last one freed is the first taken."""
    remaining = np.bincount(rows[:, 2:].ravel(), minlength=count)
    remaining[lasting] = _FOREVER
    first = np.zeros(count, np.int64)
    first[leaves] = np.arange(len(leaves))
    uses, slots, size, free = remaining.tolist(), first.tolist(), len(leaves), []
    for result, *operands in zip(*rows[:, 1:].T.tolist(), strict=True):
        for operand in operands:
            uses[operand] -= 1
            if not uses[operand]:
                free.append(slots[operand])
        if free:
            slots[result] = free.pop()
        else:
            slots[result], size = size, size + 1
    return np.array(slots), size
