"""Orders straight-line instructions so that their values can stay in a processor's registers."""

from collections import Counter, defaultdict
from collections.abc import Hashable

import numpy as np

from .graph import VARYING, Graph
from .operations import CODES, MUL, OPERATIONS

# So many rows of a matrix product are summed side by side. With two registers for each, they hide
# the latency of a fused multiply-add, and leave half of the registers free.
_ACCUMULATORS = 4
_ADD_PRODUCT = CODES["add_product"]


def for_few_registers(graph: Graph, rows: np.ndarray) -> np.ndarray:
    """Reorders depth-first rows, so that the latest value's other users come before new work.

    Functions such as `exp` come first of all, with whatever they need.
    """
    row_of = {node: index for index, node in enumerate(rows[:, 1].tolist())}
    operands = [[row_of[a] for a in row if a in row_of] for row in rows[:, 2:].tolist()]
    users: list[list[int]] = [[] for _ in rows]
    for index, needed in enumerate(operands):
        for operand in needed:
            users[operand].append(index)
    functions = _functions_by_level(rows, operands)
    for siblings in _side_by_side(graph, rows):
        partial_sums = [row_of[node] for node in rows[siblings, 4].tolist()]
        for index in siblings:
            operands[index] += partial_sums

    done: dict[int, None] = {}  # A dictionary keeps its keys in order.

    def compute(goal: int) -> list[int]:
        """Adds a row after any that it still needs, and returns all that were added."""
        pending, added = [goal], []
        while pending:
            index = pending[-1]
            if missing := [operand for operand in operands[index] if operand not in done]:
                pending.append(min(missing))
            elif pending.pop() not in done:
                done[index] = None
                added.append(index)
        return added

    for function in functions:
        compute(function)
    goals = list(reversed(range(len(rows))))
    while goals:
        for index in compute(goals.pop()):
            goals += reversed(users[index])
    return rows[list(done)]


def _functions_by_level(rows: np.ndarray, operands: list[list[int]]) -> list[int]:
    """The rows of functions such as `exp`, with those that do not depend on each other together.

    Each is one long chain of instructions, and a processor can overlap only neighbouring chains.
    """
    is_function = [OPERATIONS[code].length > 1 for code in rows[:, 0]]
    levels: list[int] = []
    for counts, needed in zip(is_function, operands, strict=True):
        levels.append(counts + max((levels[operand] for operand in needed), default=0))
    return sorted(np.flatnonzero(is_function).tolist(), key=levels.__getitem__)


def _side_by_side(graph: Graph, rows: np.ndarray) -> list[list[int]]:
    """Groups of rows that add the same term of a matrix product to different sums.

    The sums in a group have had the same varying factors so far, so none depends on another. To
    advance them together is register blocking, as in any fast matrix product.
    """
    groups: dict[Hashable, list[int]] = defaultdict(list)
    history: dict[int, Hashable] = {}  # For each partial sum, this stands for its factors so far.
    begun: Counter[int] = Counter()
    for index, (code, node, a, b, c) in enumerate(rows.tolist()):
        factors = [factor for factor in (a, b) if graph.depends[factor] & VARYING]
        if len(factors) == 1 and code == MUL:
            history[node] = factors[0], begun[factors[0]] // _ACCUMULATORS
            begun[factors[0]] += 1
        elif len(factors) == 1 and code == _ADD_PRODUCT and c in history:
            group = groups[history[c], factors[0]]
            group.append(index)
            history[node] = group[0]
    return list(groups.values())
