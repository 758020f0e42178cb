"""Evaluates a jaxpr on arrays of nodes, which records it in a graph."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ..._core.arrays import is_traced
from ..tracing import walk
from ..tracing.code import Code, trace
from ..tracing.custom_rules import CUSTOM_CALLS
from . import arithmetic, dtypes, expansions, indexing, integers, movement, products
from .bits import Bits
from .graph import DATA, DIRECTION, VARYING, ZERO, Graph, Nodes, TooLong, Unsupported
from .hoisting import Place, Scope, Step, passed

_RULES = arithmetic.RULES | movement.RULES | indexing.RULES | products.RULES
_ENTERED = (*walk.PLAIN_CALLS, *walk.CHECKPOINTS, *CUSTOM_CALLS, "scan", "cond")
_MANY_ENTRIES = 1024  # XLA sums dense data with more entries than this quicker than the tape does.
_EQUATION_COST = 4  # One equation of a loop takes as long to record as this many scalar operations.
# In these operands the sign of a zero decides the result, but the graph's zero has no sign.
_SIGNED = {"atan2": (0, 1), "div": (1,), "rsqrt": (0,), "pow": (0,), "integer_pow": (0,)}


def may_lack(code: Code) -> bool:
    """Whether the code has an operation that the tape cannot apply to variables."""
    return any(
        not (name in _RULES or name in expansions.EXPANSIONS or name in _ENTERED)
        for name in {equation.primitive.name for equation in code.operations}
    )


class Recorder:
    """Records a function of data and of inputs that vary.

    An equation on data alone is hoisted if the tape cannot match it exactly, or if XLA does it
    better. Its results become new data, which `hoisting.values` computes.

    The tape's `dtype` is the variables' dtype, or float64 if the function promotes the variables.
    """

    def __init__(self, graph: Graph, scope: Scope, variables: np.dtype) -> None:
        self.graph, self._scope, self._variables = graph, scope, variables
        self.dtype = dtypes.widest(variables, (s.equation for s in scope.leaves() if not s.fixed))
        self.hoisted: dict[Place, Nodes] = {}
        self._integers = integers.Integers(graph, self.dtype)
        self._bits = Bits(graph)
        self._expanded: dict[Any, Scope] = {}
        # Each scan that is being recorded has a pair here: its current iteration and its length.
        self._iterations: list[tuple[int, int]] = []

    def record(self, arguments: Sequence[Nodes]) -> list[Nodes]:
        return self._run(self._scope, *arguments)

    def _run(self, scope: Scope, *arguments: Nodes) -> list[Nodes]:
        steps = iter(scope.steps)
        return walk.evaluate(
            scope.body, arguments, lambda _, a: self._step(next(steps), a), self._lift
        )

    def _lift(self, value: Any) -> Nodes:
        if is_traced(value):
            raise Unsupported("a custom derivative rule closes over a traced value")
        dtype = jax.typeof(value).dtype
        if dtype == jax.dtypes.float0:  # JAX gives this dtype to the derivative of an integer.
            return np.full(np.shape(value), ZERO, np.int32)
        if dtypes.is_opaque(dtype):
            return np.full(np.shape(value), self.graph.unknown(0, f"it computes in {dtype}"))
        return self.graph.constants(np.asarray(value, dtype))

    def _step(self, step: Step, inputs: list[Nodes]) -> list[Nodes]:
        equation, graph = step.equation, self.graph
        if not any(variable.aval.size for variable in equation.outvars):
            return [np.zeros(variable.aval.shape, np.int32) for variable in equation.outvars]
        if step.inner:
            return self._call(step, inputs)
        inputs = self._with_signed_zeros(step, inputs)
        if not step.fixed:
            return self._apply(equation, inputs)
        if not (graph.dependence(*inputs) and self._is_for_xla(equation, inputs)):
            unknown = len(graph.reasons)
            outputs = self._apply(equation, inputs)
            if len(graph.reasons) == unknown:
                return outputs
        outputs = [self._hoist(step, len(inputs) + i) for i in range(len(equation.outvars))]
        return [np.where(_zeros(equation, inputs), ZERO, nodes) for nodes in outputs]

    def _is_for_xla(self, equation: Any, inputs: list[Nodes]) -> bool:
        """Whether an equation on data is too precise for the tape, or too heavy."""
        name = equation.primitive.name
        if self.dtype != np.float64 and dtypes.needs_float64(equation):
            return True
        if name in ("gather", "dynamic_slice"):
            return bool(self.graph.dependence(*inputs[1:]))
        if name.startswith("scatter"):  # On the tape, each entry would test each index.
            return bool(self.graph.dependence(inputs[1]))
        if name in ("dot_general", "reduce_sum"):
            return any(np.count_nonzero(nodes) > _MANY_ENTRIES and nodes.all() for nodes in inputs)
        if name == "pow":  # A rounded exponent may have the wrong parity.
            return equation.invars[1].aval.dtype.kind != "f"
        return name in expansions.EXPANSIONS or integers.is_arithmetic(equation)

    def _hoist(self, step: Step, position: int) -> Nodes:
        """Returns new data nodes that stand for one of the equation's operands or results."""
        assert step.place is not None
        place, variables = (*step.place, position), (*step.equation.invars, *step.equation.outvars)
        if place not in self.hoisted:
            shape = *(length for _, length in self._iterations), *variables[position].aval.shape
            self.graph.spend(math.prod(shape) if self._iterations else 0)
            self.hoisted[place] = self.graph.inputs(math.prod(shape), DATA).reshape(shape)
        return np.asarray(self.hoisted[place][tuple(i for i, _ in self._iterations)])

    def _with_signed_zeros(self, step: Step, inputs: list[Nodes]) -> list[Nodes]:
        """The operands, with zeros read from the data wherever their sign matters."""
        equation, inputs = step.equation, list(inputs)
        name = equation.primitive.name
        if step.place is None or (name == "integer_pow" and equation.params["y"] >= 0):
            return inputs
        for position in _SIGNED.get(name, ()):
            zero = inputs[position] == ZERO
            if step.operands[position] and zero.any() and not self._is_positive_power(name, inputs):
                inputs[position] = np.where(zero, self._hoist(step, position), inputs[position])
        return inputs

    def _is_positive_power(self, name: str, inputs: list[Nodes]) -> bool:
        exponent = self.graph.known(inputs[1]) if name == "pow" else None
        return exponent is not None and bool(np.all(exponent >= 0))

    def _call(self, step: Step, inputs: list[Nodes]) -> list[Nodes]:
        if step.equation.primitive.name == "scan":
            return self._scan(step, inputs)
        if step.equation.primitive.name == "cond":
            return self._cond(step.inner, *inputs)
        with self._integers.inside(step.equation):
            return self._run(step.inner[0], *passed(step.equation, inputs))

    def _apply(self, equation: Any, inputs: list[Nodes]) -> list[Nodes]:
        """An equation's results, which are unknown nodes if the tape cannot compute them."""
        try:
            outputs = self._dispatch(equation, inputs)
        except TooLong:
            raise
        except Unsupported as error:
            node = self.graph.unknown(self.graph.dependence(*inputs), str(error))
            return [np.full(variable.aval.shape, node, np.int32) for variable in equation.outvars]
        return list(map(np.asarray, outputs if isinstance(outputs, list) else [outputs]))

    def _dispatch(self, equation: Any, inputs: list[Nodes]) -> Nodes | list[Nodes]:
        name = equation.primitive.name
        dtypes.require_held(equation)
        if (masked := self._bits.follow(equation, inputs)) is not None:
            return masked
        if name in _RULES:
            result = _RULES[name](self.graph, equation, *inputs)
            result = self._integers.checked(equation, inputs, result)
            is_single = equation.outvars[0].aval.dtype == np.float32
            if is_single and not dtypes.only_selects(equation) and not isinstance(result, list):
                return self._in_float32(np.asarray(result))
            return result
        if name == "polygamma":
            return self._expand(expansions.polygamma(self.graph.known(inputs[0])), equation, inputs)
        if name in expansions.EXPANSIONS:
            return self._expand(expansions.EXPANSIONS[name], equation, inputs)
        raise Unsupported(f"it uses the operation `{name}`")

    def _in_float32(self, nodes: Nodes) -> Nodes:
        """Rounds the results of a float32 operation, as far as they are held more precisely.

        Nodes that depend on the direction are not rounded, since a derivative must stay linear. If
        the variables are float32, nodes that vary with them keep their extra digits too, since
        those digits are below the solve's precision.
        """
        graph = self.graph
        depends = graph.dependences(nodes)
        rounds = depends == 0
        if self.dtype == np.float64:
            rounds = depends & (DIRECTION if self._variables == np.float64 else VARYING) == 0
        rounds &= nodes != ZERO
        if rounds.any():
            nodes = nodes.copy()
            nodes[rounds] = graph.apply("to_float32", nodes[rounds])
        return nodes

    def _expand(self, function: Any, equation: Any, inputs: list[Nodes]) -> list[Nodes]:
        shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
        key = function, *shapes, *equation.params.items()
        if key not in self._expanded:
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                body = trace(functools.partial(function, equation.params), *shapes).body
            self._expanded[key] = Scope.of(body, [False] * len(shapes), None)
        return self._run(self._expanded[key], *inputs)

    def _scan(self, step: Step, inputs: list[Nodes]) -> list[Nodes]:
        equation, (scope,) = step.equation, step.inner
        constants, carry, slices = walk.scan_operands(equation, inputs)
        length = equation.params["length"]
        self.graph.spend(_EQUATION_COST * length * len(scope.steps))
        stacked = [np.empty(v.aval.shape, np.int32) for v in equation.outvars[len(carry) :]]
        for i in range(length)[:: -1 if equation.params["reverse"] else 1]:
            self._iterations.append((i, length))
            outputs = self._run(scope, *constants, *carry, *(np.asarray(a[i]) for a in slices))
            self._iterations.pop()
            carry = outputs[: len(carry)]
            for array, entry in zip(stacked, outputs[len(carry) :], strict=True):
                array[i] = entry
        return carry + stacked

    def _cond(self, branches: list[Scope], which: Nodes, *operands: Nodes) -> list[Nodes]:
        known = self.graph.known(which)
        if known is not None:
            return self._run(branches[int(known)], *operands)
        results = [self._run(branch, *operands) for branch in branches]
        return [
            arithmetic.choose(self.graph, which, *cases) for cases in zip(*results, strict=True)
        ]


def _zeros(equation: Any, inputs: list[Nodes]) -> Any:
    """Finds where a result is zero for any data, so that a scaled sparse matrix stays sparse."""
    name, zero = equation.primitive.name, [nodes == ZERO for nodes in inputs]
    if name == "mul":
        return zero[0] | zero[1]
    if name in ("add", "sub"):
        return zero[0] & zero[1]
    return zero[0] if name in ("neg", "div", "convert_element_type") else False
