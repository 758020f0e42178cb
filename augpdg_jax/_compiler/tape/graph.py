"""A graph of scalar operations. It folds constants, zeros and ones, and shares equal nodes.

In a compiler, these techniques are called constant folding and value numbering.
"""

import itertools
from array import array
from collections.abc import Iterable
from typing import Any

import numpy as np

from .operations import ADD, CODES, DIV, DROP, KEEP, MUL, NEG, OPERATIONS, PIECEWISE, SUB

Nodes = np.ndarray  # The entries are the numbers of nodes in a graph.

ZERO, ONE = 0, 1
CONSTANT, INPUT, UNKNOWN = -1, -2, -3  # A node that is not an operation has one of these codes.

# These bits say what a node depends on. A node with no bit set is a constant.
DATA, POINT, WEIGHT, DIRECTION = 1, 2, 4, 8
VARYING = POINT | WEIGHT | DIRECTION

_FEW_CONSTANTS = 8  # Up to this many constants are folded quicker one by one than as an array.
_MANY_NODES = 100  # This many operations are recorded quicker as an array than one by one.
_MOST_NODES = 2**28


class Unsupported(Exception):
    """A tape cannot hold the function. The message says why."""


class TooLong(Unsupported):
    """The function's tape would be too long to be worth making."""


class Graph:
    """Node `i` is `operation[i]` of the earlier nodes `left[i]` and `right[i]`."""

    def __init__(self, budget: int) -> None:
        self.operation, self.left, self.right = array("b"), array("i"), array("i")
        self.depends, self.value = array("b"), array("d")
        self.reasons: dict[int, str] = {}  # This says why each unknown node cannot be computed.
        self._budget = budget
        self._shared: dict[int, int] = {}
        self._constants: dict[str, int] = {}
        self.constants(np.array([0.0, 1.0]))

    def __len__(self) -> int:
        return len(self.operation)

    def spend(self, work: int) -> None:
        """Charges work before it is done, so that a hopeless tape is given up early."""
        self._budget -= work
        if self._budget < 0 or len(self) + work > _MOST_NODES // 2:
            raise TooLong("its derivatives take too many scalar operations")

    def _append(self, operation: int, left: int, right: int, depends: int, value: float) -> int:
        self.operation.append(operation)
        self.left.append(left)
        self.right.append(right)
        self.depends.append(depends)
        self.value.append(value)
        return len(self.left) - 1

    def _extend(self, count: int, operation: int, left: Any, right: Any, depends: Any) -> None:
        """Appends nodes that are not constants. A number stands for `count` equal entries."""
        columns: list[array] = [self.operation, self.left, self.right, self.depends, self.value]
        for column, values in zip(columns, (operation, left, right, depends, 0), strict=True):
            column.frombytes(np.full(count, values, column.typecode).tobytes())

    def constant(self, value: float) -> int:
        key = (float(value) + 0.0).hex()
        if key not in self._constants:
            self._constants[key] = self._append(CONSTANT, 0, 0, 0, value)
        return self._constants[key]

    def constants(self, values: np.ndarray) -> Nodes:
        values = np.asarray(values, float)
        if values.size == 1:
            return np.full(values.shape, self.constant(values.item()), np.int32)
        distinct, inverse = np.unique(values, return_inverse=True)
        return _nodes(map(self.constant, distinct.tolist()))[inverse].reshape(values.shape)

    def inputs(self, count: int, depends: int, kind: int = INPUT) -> Nodes:
        start = len(self)
        self._extend(count, kind, 0, 0, depends)
        return np.arange(start, len(self), dtype=np.int32)

    def unknown(self, depends: int, reason: str) -> int:
        """Adds a node that cannot be computed, which is an error only if an output needs it."""
        (node,) = self.inputs(1, depends | DATA, UNKNOWN).tolist()
        self.reasons[node] = reason
        return node

    def detach(self, node: int) -> int:
        """Turns an operation into an input, and returns a new node that computes its value."""
        operation, self.operation[node] = self.operation[node], INPUT
        return self._append(operation, self.left[node], self.right[node], self.depends[node], 0)

    def dependence(self, *arrays: Nodes) -> int:
        depends, found = np.frombuffer(self.depends, np.int8), 0
        for nodes in arrays:
            found |= int(np.bitwise_or.reduce(depends[nodes], axis=None))
        return found

    def dependences(self, nodes: Nodes) -> np.ndarray:
        """What each node depends on."""
        return np.asarray(np.frombuffer(self.depends, np.int8)[nodes])

    def is_piecewise(self) -> bool:
        """Whether anything that depends on the point has a kink or a jump."""
        operation, depends = (np.frombuffer(a, np.int8) for a in (self.operation, self.depends))
        return bool(np.any(depends[np.isin(operation, PIECEWISE)] & POINT))

    def known(self, nodes: Nodes) -> np.ndarray | None:
        """The nodes' values, if all are constants."""
        return None if self.dependence(nodes) else np.array(np.frombuffer(self.value)[nodes])

    def apply(self, name: str, *operands: Nodes | int) -> Nodes:
        """Applies an operation entry by entry."""
        code, arrays = CODES[name], np.broadcast_arrays(*operands)
        if arrays[0].size > _FEW_CONSTANTS and not self.dependence(*arrays):
            return self.constants(_fold(code, *map(self.known, arrays)))
        self.spend(int(np.count_nonzero(np.logical_and(arrays[0], arrays[-1]))))
        left, right = arrays[0].ravel(), arrays[-1].ravel()
        if len(left) < _MANY_NODES or code in (KEEP, DROP):
            return self._one_by_one(code, left, right).reshape(arrays[0].shape)
        result, special = np.empty(len(left), np.int32), self._may_simplify(left, right)
        result[special] = self._one_by_one(code, left[special], right[special])
        result[~special] = self._all_at_once(code, left[~special], right[~special])
        return result.reshape(arrays[0].shape)

    def _one_by_one(self, code: int, a: Nodes, b: Nodes) -> Nodes:
        return _nodes(map(self.node, itertools.repeat(code), a.tolist(), b.tolist()))

    def _may_simplify(self, a: Nodes, b: Nodes) -> np.ndarray:
        """Marks the pairs of operands to which one of the rules in `node` may apply."""
        operation = np.frombuffer(self.operation, np.int8)
        negated = (operation[a] == NEG) | (operation[b] == NEG)
        constant = (self.dependences(a) | self.dependences(b)) == 0
        return (np.minimum(a, b) <= ONE) | negated | constant

    def _all_at_once(self, code: int, a: Nodes, b: Nodes) -> Nodes:
        """As `node` for each pair of operands, where nothing simplifies."""
        if code in (ADD, MUL):
            a, b = np.minimum(a, b), np.maximum(a, b)
        keys = _key(code, a.astype(np.int64), b)
        result = _nodes(map(self._shared.get, keys.tolist(), itertools.repeat(-1)))
        missing = np.flatnonzero(result < 0)
        _, first, inverse = np.unique(keys[missing], return_index=True, return_inverse=True)
        new = missing[np.sort(first)]  # Each new node is made for the first pair that needs it.
        result[missing] = len(self) + np.searchsorted(new, missing[first])[inverse]
        self._shared.update(zip(keys[new].tolist(), result[new].tolist(), strict=True))
        depends = self.dependences(a[new]) | self.dependences(b[new])
        self._extend(len(new), code, a[new], b[new], depends)
        return result

    def select(self, condition: Nodes, chosen: Nodes | int, otherwise: Nodes | int) -> Nodes:
        known = self.known(condition)
        if known is not None:
            return np.where(known != 0, chosen, otherwise)
        arrays = np.broadcast_arrays(condition, chosen, otherwise)
        self.spend(2 * int(np.count_nonzero(arrays[1]) + np.count_nonzero(arrays[2])))
        entries = (array.ravel().tolist() for array in arrays)
        return _nodes(map(self._selected, *entries)).reshape(arrays[0].shape)

    def _selected(self, condition: int, a: int, b: int) -> int:
        """Records a choice as a sum of two halves, so that a zero on either side folds away."""
        if a == b or not self.depends[condition]:
            return a if self.value[condition] != 0 else b
        is_plain = ZERO in (a, b) or (self.depends[a] | self.depends[b]) & DIRECTION
        first, second = (KEEP, DROP) if is_plain else (CODES["only_if"], CODES["only_unless"])
        return self.node(ADD, self.node(first, condition, a), self.node(second, condition, b))

    def accumulate(self, name: str, totals: Nodes, places: np.ndarray, terms: Nodes) -> Nodes:
        """Returns `totals`, with each term combined into the total at the term's flat index."""
        self.spend(terms.size)
        result, code, node = totals.ravel().tolist(), CODES[name], self.node
        for place, term in zip(places.ravel().tolist(), terms.ravel().tolist(), strict=True):
            result[place] = node(code, result[place], term)
        return _nodes(result).reshape(totals.shape)

    def node(self, code: int, a: int, b: int) -> int:
        """Returns an operation's node. A unary operation has its operand as both `a` and `b`."""
        operation, left = self.operation, self.left
        if code <= SUB:
            if b == ZERO:
                return a
            if a == ZERO:
                return b if code == ADD else self.node(NEG, b, b)
            if operation[b] == NEG:
                return self.node(ADD + SUB - code, a, left[b])
            if code == ADD and operation[a] == NEG:
                return self.node(SUB, b, left[a])
        elif code <= DIV:
            if a == ZERO or b == ONE:
                return a
            if code == MUL and (b == ZERO or a == ONE):
                return b
            # A minus sign is moved out of a product or quotient, so that a sum can absorb it.
            if operation[a] == NEG or operation[b] == NEG:
                a, b = (left[a], b) if operation[a] == NEG else (a, left[b])
                product = self.node(code, a, b)
                return self.node(NEG, product, product)
        elif code == NEG and operation[a] == NEG:
            return left[a]
        elif code in (KEEP, DROP) and (b == ZERO or not self.depends[a]):
            return b if (self.value[a] != 0) == (code == KEEP) else ZERO

        depends = self.depends[a] | self.depends[b]
        if not depends:
            values = (self.value[a], self.value[b])[: OPERATIONS[code].operands]
            return self.constant(float(_fold(code, *values)))
        if a > b and code in (ADD, MUL):
            a, b = b, a
        key = _key(code, a, b)
        found = self._shared.get(key)
        if found is None:
            found = self._shared[key] = self._append(code, a, b, depends, 0)
        return found


def _key(code: int, a: Any, b: Any) -> Any:
    """One 64-bit number for an operation and its operands, which are below `_MOST_NODES`."""
    return (a * _MOST_NODES + b) * 128 + code


def _fold(code: int, *values: np.ndarray | float | None) -> np.ndarray:
    fold = OPERATIONS[code].fold
    assert fold is not None
    with np.errstate(all="ignore"):
        return fold(*values)


def _nodes(numbers: Iterable[int]) -> Nodes:
    return np.fromiter(numbers, np.int32)
