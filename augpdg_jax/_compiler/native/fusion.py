"""Arrays that are computed only when something needs them, and then many in one loop.

A loop takes a strip of the lanes at a time (strip mining), since a whole tile's would not fit in
the registers. Memory is reused as soon as nothing that is still needed refers to it, so a tile
stays in the cache.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from .builder import Builder
from .frame import Frame
from .values import Buffer, Index, Vector


@dataclass(eq=False)
class Store:
    """Memory for one array."""

    length: int  # This is the stand-in that the array's length had in tracing.
    buffer: Buffer
    writable: bool = True


@dataclass(eq=False)
class Node:
    """An array, which is either held in `store` or given by `compute(index, *operands)`.

    An array of length 1 holds one scalar for each lane.
    """

    length: int
    store: Store | None = None
    compute: Callable[..., Vector] | None = None
    operands: Sequence["Value"] = field(default_factory=tuple)
    cheap: bool = False
    given: bool = False  # A given array is an argument, which is read in place and never copied.


Value = Node | Vector  # A `Vector` stands for a value that is equal in all entries and lanes.


def reachable(values: Iterable[Value], beyond: Callable[[Node], bool] = bool) -> Iterator[Node]:
    """The arrays among `values`, and the operands of those that are still to be computed."""
    pending, seen = list(values), set()
    while pending:
        node = pending.pop()
        if isinstance(node, Node) and node not in seen:
            seen.add(node)
            yield node
            if node.store is None and beyond(node):
                pending += node.operands


def stores(values: Iterable[Value]) -> set[Store]:
    return {node.store for node in reachable(values) if node.store}


class Arrays:
    """Emits loops over arrays.

    In each method, `live` lists the values that are needed after the code that the method emits.
    """

    def __init__(self, strip: Builder, lengths: dict[int, Index], workspace: Buffer) -> None:
        self.strip, self.tile, self._workspace = strip, workspace.builder, workspace
        self.frame = Frame(self.tile)
        with self.tile.prologue():
            # For each stand-in, this has a function that fetches the real length.
            self.lengths = {key: self.frame.index(length) for key, length in lengths.items()}
        self.lengths[1] = lambda: self.tile.shared(self.tile.index(1))
        self.allocated: list[Store] = []
        # These stores are kept for the results of the loops and branches that are being emitted.
        self.reserved: list[Store] = []
        self._end: Index | int = 0

    def allocate(self, length: int, taken: set[Store]) -> Store:
        """Returns a store that is not in `taken`, and adds the store to `taken`.

        Of the free stores it takes the one used last, which is the likeliest to be in the cache.
        """
        free = (s for s in reversed(self.allocated) if s.length == length and s not in taken)
        store = next((s for s in free if s not in self.reserved), None)
        if store is None:
            with self.tile.prologue():
                store = Store(length, self._memory(length))
            self.allocated.append(store)
        taken.add(store)
        return store

    def note_use(self, used: set[Store]) -> None:
        self.allocated.sort(key=used.__contains__)

    def _memory(self, length: int) -> Buffer:
        if length == 1:
            return self.frame.scalar()
        size = self.lengths[length]()
        start, self._end = self._end, size + self._end
        return self.frame.buffer(self._workspace.part(start, size), self.lengths[length])

    def compute(
        self, roots: Sequence[Value], live: list[Value], reductions: Sequence[tuple[str, Node]] = ()
    ) -> list[Node]:
        """Stores `roots` and returns the reductions, and also stores what `live` will reuse."""
        wanted = [*roots, *(node for _, node in reductions)]
        self._hoist(wanted, [*wanted, *live])
        work = dict.fromkeys(node for node in reachable(wanted) if not (node.store or node.given))
        if not (work or reductions):
            return []
        kept = dict.fromkeys(node for node in roots if isinstance(node, Node) and node in work)
        later = reachable(live, lambda node: node not in kept and (node not in work or node.cheap))
        kept |= dict.fromkeys([node for node in later if node in work and not node.cheap])
        taken = stores([*wanted, *live])
        reused = self._in_place(kept, [*roots, *live])
        targets = [(reused.get(node) or self.allocate(node.length, taken), node) for node in kept]
        totals = [(_Reduction(self, kind, taken), node) for kind, node in reductions]
        self._loops(targets, totals)
        for store, node in targets:
            node.store, node.operands = store, ()
        return [total.result() for total, _ in totals]

    def _in_place(self, kept: dict[Node, None], live: list[Value]) -> dict[Node, Store]:
        """Lets arrays overwrite operands that their loop reads for the last time."""
        arrays, chosen = [node for node in kept if node.length > 1], dict[Node, Store]()
        busy = {node.store for node in reachable(live if arrays else [], lambda n: n not in kept)}
        # A direct operand comes first, so that a masked update stays in its old value's store.
        for is_direct in (True, False):
            for node in arrays:
                for read in node.operands if is_direct else reachable([node]):
                    store = read.store if isinstance(read, Node) else None
                    if node in chosen or not store or store in busy or not store.writable:
                        continue
                    if store.length == node.length and (is_direct or store not in self.reserved):
                        chosen[node] = store
                        busy.add(store)
        return chosen

    def assign(self, targets: Sequence[tuple[Store, Value]], live: list[Value]) -> None:
        """Writes each value to its store. Reads precede writes, so a target may be an operand."""
        values = [value for _, value in targets]
        self._hoist(values, [*values, *live, *(Node(s.length, s) for s, _ in targets)])
        self._loops([(s, v) for s, v in targets if not (isinstance(v, Node) and v.store is s)], ())

    def _hoist(self, values: Sequence[Value], live: list[Value]) -> None:
        """Computes the scalars that longer arrays read, ahead of their loops."""
        arrays = [value for value in values if isinstance(value, Node) and value.length > 1]
        found = reachable(arrays, lambda node: node.length > 1)
        if scalars := [node for node in found if node.length == 1 and not node.store]:
            self.compute(scalars, live)

    def _loops(
        self, targets: Sequence[tuple[Store, Value]], totals: Sequence[tuple["_Reduction", Node]]
    ) -> None:
        """Emits one loop for each length. Scalars are written last, since arrays may read them."""
        lengths = {s.length for s, _ in targets} | {node.length for _, node in totals}
        for length in sorted(lengths, reverse=True):
            written = [(store, value) for store, value in targets if store.length == length]
            summed = [(total, node) for total, node in totals if node.length == length]
            read = (node.store for node in reachable(value for _, value in (*written, *summed)))
            used = dict.fromkeys([*filter(None, read), *(store for store, _ in written)])
            self.note_use(set(used))
            for at in self._positions(length, used):
                entries = [(store, at.value(value)) for store, value in written]
                terms = [(total, at.value(node)) for total, node in summed]
                for store, entry in entries:
                    at.write(store, entry)
                for total, term in terms:
                    total.add(at, term)

    def _positions(self, length: int, used: Iterable[Store]) -> Iterator["_Position"]:
        """An array's strips lie one after another, so a single loop runs over them all."""
        strip, entry = (k.width * k.dtype.itemsize for k in (self.strip, self.tile))
        arrays = {store: store.buffer.viewed_by(self.strip) for store in used}
        if length == 1 and strip == entry:
            yield _Position(self.strip, arrays, 0, 0, 0)
            return
        for counter in self.tile.range(0, self.lengths[length]() * entry, step=strip):
            offset = counter.opaque()
            index, within = divmod(offset, entry)
            yield _Position(self.strip, arrays, index, offset, within if strip < entry else 0)


@dataclass
class _Position:
    """One strip of one entry, in the body of a loop."""

    strip: Builder
    arrays: dict[Store, Buffer]  # Their addresses were fetched before the loop.
    index: Index | int  # This is the entry's number.
    offset: Index | int  # The strip lies so many bytes into an array.
    within: Index | int  # It lies so many bytes into its entry, and into a scalar.
    _known: dict[Node, Vector] = field(default_factory=dict)

    def _place(self, store: Store) -> Buffer:
        buffer = self.arrays.get(store, store.buffer)
        return buffer.viewed_by(self.strip, self.offset if store.length > 1 else self.within)

    def read(self, store: Store) -> Vector:
        return self._place(store)[0]

    def write(self, store: Store, value: Vector) -> None:
        self._place(store)[0] = value

    def value(self, node: Value) -> Vector:
        if isinstance(node, Vector):
            return node
        if node not in self._known:
            if node.store:
                self._known[node] = self.read(node.store)
            else:
                assert node.compute
                self._known[node] = node.compute(self.index, *map(self.value, node.operands))
        return self._known[node]


class _Reduction:
    def __init__(self, arrays: Arrays, kind: str, taken: set[Store]) -> None:
        self.k, self.kind, self.total = arrays.strip, kind, arrays.allocate(1, taken)
        self.total.buffer[0] = 0
        if kind == "log":
            self.product = arrays.allocate(1, taken)
            self.product.buffer[0] = 1

    def add(self, at: _Position, term: Vector) -> None:
        k, total = self.k, at.read(self.total)
        if self.kind != "log":
            at.write(self.total, total + term if self.kind == "sum" else k.maximum(term, total))
            return
        # The sum of logarithms is taken as one logarithm of the product. The product's exponent is
        # summed apart, so that the product cannot overflow or underflow.
        fraction, exponent = k.split(at.read(self.product) * term)
        at.write(self.total, total + exponent)
        at.write(self.product, fraction)

    def result(self) -> Node:
        total = Node(1, self.total)
        if self.kind != "log":
            return total
        operands = total, Node(1, self.product)
        return Node(1, None, lambda _, a, b: a * math.log(2) + self.k.library("log", b), operands)
