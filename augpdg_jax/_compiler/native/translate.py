"""Translates a jaxpr on a tile's arrays into the loops and branches of one function."""

import functools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

from ..tracing import walk
from ..tracing.walk import Body
from . import elementwise, primitives
from .fusion import Arrays, Node, Store, Value, stores
from .values import Vector

# These operations leave a value as it is. Those that change a shape may be applied only to a value
# with one scalar for each lane.
_UNCHANGED = ("broadcast_in_dim", "copy", "reshape", "reshard", "slice", "squeeze")
_LONG_BRANCH = 200  # A branch with more operations than this is compiled apart.


class Translator:
    """Emits the code of a jaxpr.

    In each method, `live` lists the values that are needed after the code that the method emits.
    """

    def __init__(self, arrays: Arrays) -> None:
        self.k, self.arrays = arrays.strip, arrays

    def run(self, body: Body, arguments: Sequence[Value], live: list[Value]) -> list[Value]:
        jaxpr = body.jaxpr
        if not any(e.primitive.name not in (*elementwise.RULES, *_UNCHANGED) for e in jaxpr.eqns):
            return walk.evaluate(body, arguments, self._elementwise, self._lift)
        reads = (v for e in jaxpr.eqns for v in e.invars)
        uses = Counter(v for v in (*reads, *jaxpr.outvars) if not isinstance(v, Literal))
        needed = {v: a for v, a in zip(jaxpr.invars, arguments, strict=True) if uses[v]}

        def rule(equation: Any, inputs: list[Value]) -> list[Value]:
            for variable in equation.invars:
                if not isinstance(variable, Literal):
                    uses[variable] -= 1
                    if not uses[variable]:
                        needed.pop(variable, None)
            if equation.primitive.name in (*elementwise.RULES, *_UNCHANGED):
                outputs = self._elementwise(equation, inputs)
            else:
                outputs = self._apply(equation, inputs, [*live, *needed.values()])
            pairs = zip(equation.outvars, outputs, strict=True)
            needed.update((v, a) for v, a in pairs if uses[v] and isinstance(a, Node))
            return outputs

        return walk.evaluate(body, arguments, rule, self._lift)

    def assign_if(self, wanted: Value, targets: list[tuple[Store, Value]], old: set[Store]) -> None:
        """Writes the values if `wanted` is not zero. The targets overwrite the memory of `old`."""
        values = [value for _, value in targets]
        holds = self.k.any(self._uniform(wanted, values).compare("!=", 0))
        with self.k.code.if_then(holds):
            # A value that reads the old memory is copied before that memory is overwritten.
            copies = [_copy(v, store.length) if stores([v]) & old else v for store, v in targets]
            self.arrays.compute(
                [a for a, b in zip(copies, values, strict=True) if a is not b], copies
            )
            self._assign([store for store, _ in targets], copies, [])

    def _lift(self, value: Any) -> Vector:
        array = np.asarray(value)
        return (
            self.k.mask(self.k.truth(array.item()))
            if array.dtype == bool
            else self.k.vector(array.item())
        )

    def _length(self, variable: Any) -> int:
        """Returns the variable's length as traced, or 1 if it is not an array of entries."""
        shape = variable.aval.shape
        return shape[0] if shape and shape[0] in self.arrays.lengths else 1

    def _elementwise(self, equation: Any, inputs: list[Value]) -> list[Value]:
        name = equation.primitive.name
        length = max((value.length for value in inputs if isinstance(value, Node)), default=0)
        assert length <= self._length(equation.outvars[0]), f"{name} of an array"
        if name in _UNCHANGED:
            return inputs
        emit = functools.partial(elementwise.RULES[name], self.k, equation)
        if not length:
            return [emit(*inputs)]
        return [Node(length, None, lambda _, *a: emit(*a), inputs, name in elementwise.CHEAP)]

    def _apply(self, equation: Any, inputs: list[Value], live: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        if name in walk.PLAIN_CALLS:
            return self.run(walk.bodies(equation)[0], inputs, live)
        if name == "custom_jvp_call":
            return self.run(Body.of(params["call_jaxpr"]), inputs, live)
        if name == "iota":
            return [Node(params["shape"][0], None, self.k.number, cheap=True)]
        if equation.primitive is primitives.REDUCE:
            terms = map(self._as_array, equation.invars, inputs)
            return [*self.arrays.compute([], live, list(zip(params["kinds"], terms, strict=True)))]
        if equation.primitive is primitives.KERNEL:
            return self._kernel(equation, inputs, live)
        if name in ("reduce_or", "reduce_sum"):
            return [self._across_lanes(name, self._as_array(equation.invars[0], inputs[0]), live)]
        if name not in ("cond", "while"):
            raise NotImplementedError(f"a native function cannot use the operation {name}")
        if name == "cond":
            # A branch that is compiled apart can read only constants and what is stored.
            inputs = [inputs[0], *map(_storable, inputs[1:])]
        self.arrays.compute(inputs, live)
        return (self._cond if name == "cond" else self._while)(equation, inputs, live)

    def _as_array(self, variable: Any, value: Value) -> Node:
        length = variable.aval.shape[0] if variable.aval.shape else 1
        if isinstance(value, Node) and value.length == length:
            return value
        return _copy(value, length)

    def _across_lanes(self, name: str, node: Node, live: list[Value]) -> Vector:
        k, tile = self.k, self.arrays.tile
        assert node.length == 1, f"{name} of an array"
        self.arrays.compute([node], live)
        assert node.store
        lanes = node.store.buffer[0]
        if name == "reduce_or":
            return k.mask(k.code.select(tile.any(tile.holds(lanes)), k.truth(True), k.truth(False)))
        each = [k.code.extract_element(lanes.value, k.index(lane)) for lane in range(tile.width)]
        return k.spread(functools.reduce(k.code.fadd, each))

    def _uniform(self, value: Value, live: list[Value]) -> Vector:
        """Returns the vector of a scalar `value` that is equal in all lanes."""
        if isinstance(value, Vector):
            return value
        self.arrays.compute([value], live)
        assert value.store
        return value.store.buffer.viewed_by(self.k)[0]

    def _kernel(self, equation: Any, inputs: list[Value], live: list[Value]) -> list[Value]:
        params, nodes = equation.params, list(map(self._as_array, equation.invars, inputs))
        self.arrays.compute(nodes, live)
        taken = stores([*nodes, *live])
        results: list[Store] = []
        if params["in_place"]:
            results.append(self._place(equation.invars[-1], nodes[-1], stores(live), taken))
            self.arrays.assign([(results[0], nodes[-1])], live)
        results += [self.arrays.allocate(n, taken) for n in params["lengths"][len(results) :]]
        operands = [node.store for node in nodes if node.store]
        assert len(operands) == len(nodes), "a shared mask cannot be a kernel's operand"
        self.arrays.note_use({*operands, *results})
        buffers = [store.buffer for store in operands + results]
        self.arrays.tile.call(params["function"], params["settings"], buffers)
        return _read(results)

    def _place(
        self, variable: Any, old: Value | None, busy: set[Store], taken: set[Store]
    ) -> Store:
        """Chooses a result's store: the store of `old` unless it is `busy`, or else a free one."""
        length, store = self._length(variable), old.store if isinstance(old, Node) else None
        if not store or not store.writable or store in busy or store.length != length:
            store = self.arrays.allocate(length, taken)
        busy.add(store)
        return store

    def _assign(self, places: Sequence[Store], values: Sequence[Value], live: list[Value]) -> None:
        self.arrays.assign(list(zip(places, values, strict=True)), live)

    def _into(
        self, places: list[Store], body: Body, arguments: list[Value], live: list[Value]
    ) -> None:
        count = len(self.arrays.reserved)
        self.arrays.reserved += places
        self._assign(places, self.run(body, arguments, live), live)
        del self.arrays.reserved[count:]

    def _cond(self, equation: Any, inputs: list[Any], live: list[Value]) -> list[Value]:
        """Emits a switch. A result reuses the store of the operand that the last branch returns."""
        branches, operands = walk.bodies(equation), inputs[1:]
        last = branches[-1].jaxpr
        given = dict(zip(last.invars, operands, strict=True))
        olds = [None if isinstance(v, Literal) else given.get(v) for v in last.outvars]
        busy, taken = stores(live), stores([*operands, *live])
        places = [self._place(*p, busy, taken) for p in zip(equation.outvars, olds, strict=True)]

        def case(body: Body) -> None:
            emit = functools.partial(self._into, places, body, operands, live)
            if len(body.jaxpr.eqns) > _LONG_BRANCH:
                self.arrays.frame.apart(emit)
            else:
                emit()

        cases = [functools.partial(case, body) for body in branches]
        self.k.switch(self.k.first_lane(self._uniform(inputs[0], live)), cases)
        return _read(places)

    def _while(self, equation: Any, inputs: list[Value], live: list[Value]) -> list[Value]:
        (test, body), start = walk.bodies(equation), equation.params["cond_nconsts"]
        stop = start + equation.params["body_nconsts"]
        first, live = inputs[stop:], [*live, *inputs[:stop]]
        busy, taken = stores(live), stores([*first, *live])
        places = [self._place(*p, busy, taken) for p in zip(equation.outvars, first, strict=True)]
        self._assign(places, first, live)

        def goes_on() -> Any:
            carry = _read(places)
            (holds,) = self.run(test, [*inputs[:start], *carry], [*live, *carry])
            return self.k.any(self.k.holds(self._uniform(holds, [*live, *carry])))

        with self.k.loop(goes_on):
            self._into(places, body, [*inputs[start:stop], *_read(places)], live)
        return _read(places)


def _read(places: Sequence[Store]) -> list[Value]:
    return [Node(place.length, place) for place in places]


def _storable(value: Value) -> Value:
    is_computed = isinstance(value, Vector) and value.number is None
    return _copy(value, 1) if is_computed else value


def _copy(value: Value, length: int) -> Node:
    return Node(length, None, lambda _, same: same, [value])
