"""Writes a kernel's LLVM code from Python that reads like the loop itself."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from . import machine
from .values import ENTRY, INDEX, Buffer, Index, Splat, Variable, Vector


class Builder:
    """The control flow and the functions that a kernel may use."""

    def __init__(
        self, code: Any, dtype: np.dtype, width: int, assembly: "machine.Assembly | None" = None
    ) -> None:
        """An `assembly` takes any further modules that are written beside the builder's own."""
        self.code, self.dtype, self.width, self.assembly = code, dtype, width, assembly
        self.scalar = ir.DoubleType() if dtype == np.float64 else ir.FloatType()
        self.lanes = ir.VectorType(self.scalar, width)
        self._bits = ir.VectorType(ir.IntType(8 * dtype.itemsize), width)
        self._prologue: Any = None

    def end_prologue(self) -> None:
        self._prologue = self.code.block
        self.code.branch(rest := self.code.append_basic_block())
        self.code.position_at_end(rest)

    def prologue(self) -> contextlib.AbstractContextManager[Any]:
        """What is emitted in this context runs once, before all that follows `end_prologue`."""
        return self.code.goto_block(self._prologue)

    def call(
        self, function: Callable[..., None], settings: tuple[Any, ...], buffers: Sequence[Buffer]
    ) -> None:
        """Calls `function(builder, *settings, *buffers)`, which is compiled once, as a module."""
        assert self.assembly
        parts = function.__module__, function.__name__, *settings
        name, module = machine.OWN_PREFIX + "_".join(map(str, parts)), self.code.module
        values = [value for buffer in buffers for value in (buffer.data, buffer.length.value)]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        if name not in self.assembly.functions:
            callee = ir.Function(ir.Module(), kind, name)
            code = ir.IRBuilder(callee.append_basic_block())
            inner = Builder(code, self.dtype, self.width, self.assembly)
            inner.end_prologue()
            given = zip(callee.args[::2], callee.args[1::2], buffers, strict=True)
            function(inner, *settings, *(Buffer(inner, a, n, b.is_table) for a, n, b in given))
            code.ret_void()
            self.assembly.add(callee.module)
        self.code.call(module.globals.get(name) or ir.Function(module, kind, name), values)

    def shared(self, value: Any) -> Index:
        return Index(self, value)

    def index(self, value: Index | int) -> Any:
        return value.value if isinstance(value, Index) else INDEX(value)

    def vector(self, value: Vector | float) -> Vector:
        if isinstance(value, Vector):
            return value
        with np.errstate(over="ignore"):
            number = self.scalar(float(self.dtype.type(value)))
        return Vector(self, Splat(self.lanes, number))

    def spread(self, scalar: Any) -> Vector:
        one = self.code.insert_element(self.vector(0).value, scalar, ENTRY(0))
        return Vector(
            self,
            self.code.shuffle_vector(one, one, ir.VectorType(ENTRY, self.width)([0] * self.width)),
        )

    def spread_first(self, vector: Vector) -> Vector:
        """The first lane of a vector of any width, in every lane."""
        return self.spread(self.code.extract_element(vector.value, ENTRY(0)))

    def number(self, index: Index) -> Vector:
        return self.spread(self.code.sitofp(index.value, self.scalar))

    def shared_mask(self, entry: Index) -> Vector:
        """Of a table's entry that is -1 or 0."""
        kind = ir.VectorType(ENTRY, self.width * self.dtype.itemsize // 4)
        one = self.code.insert_element(kind(None), self.code.trunc(entry.value, ENTRY), ENTRY(0))
        return Vector(
            self,
            self.code.bitcast(
                self.code.shuffle_vector(one, one, kind([0] * kind.count)), self.lanes
            ),
        )

    def first_lane(self, vector: Vector) -> Index:
        return Index(
            self, self.code.fptosi(self.code.extract_element(vector.value, ENTRY(0)), INDEX)
        )

    def truth(self, value: bool) -> Any:
        return ir.VectorType(ir.IntType(1), self.width)([int(value)] * self.width)

    def mask(self, condition: Any) -> Vector:
        """A comparison's result in a form that can be stored, and that processors select by."""
        return Vector(self, self.code.sext(condition, self._bits))

    def holds(self, mask: Vector) -> Any:
        """The inverse of `mask`."""
        bits = self._bits_of(mask)
        if getattr(bits, "opname", "") == "sext" and bits.parent is self.code.block:
            return bits.operands[0]
        return self.code.icmp_signed("<", bits, self._bits(None))

    def bitwise(self, name: str, a: Vector, b: Vector) -> Vector:
        return Vector(self, getattr(self.code, name)(self._bits_of(a), self._bits_of(b)))

    def logical(self, name: str, a: Vector, b: Vector) -> Vector:
        """As `bitwise`, for two masks. Where they have registers of their own, they stay there."""
        if machine.has_mask_registers():
            return self.mask(getattr(self.code, name)(self.holds(a), self.holds(b)))
        return self.bitwise(name, a, b)

    def inverted(self, mask: Vector) -> Vector:
        return self.logical("xor", mask, self.mask(self.truth(True)))

    def _bits_of(self, vector: Vector) -> Any:
        return self.code.bitcast(vector.held, self._bits)

    def any(self, condition: Any) -> Any:
        bits = self.code.bitcast(condition, ir.IntType(self.width))
        return self.code.icmp_unsigned("!=", bits, bits.type(0))

    def variable(self, value: Vector | float) -> Variable:
        return Variable(self, value)

    def range(
        self,
        start: Index | int,
        stop: Index | int,
        goes_on: Callable[[], Any] | None = None,
        step: int = 1,
    ) -> Iterator[Index]:
        """Yields once: the body of Python's `for` becomes the body of the kernel's loop.

        The loop ends early if the condition that `goes_on` emits is false.
        """
        code, first, before = self.code, self.index(start), self.code.block
        test, body, after = (code.append_basic_block() for _ in range(3))
        code.branch(test)
        code.position_at_end(test)
        counter = code.phi(INDEX)
        counter.add_incoming(first, before)
        within = Index(self, counter) < stop
        code.cbranch(code.and_(within, goes_on()) if goes_on else within, body, after)
        code.position_at_end(body)
        yield Index(self, counter)
        counter.add_incoming(code.add(counter, INDEX(step)), code.block)
        code.branch(test)
        code.position_at_end(after)

    def branch(self, condition: Any) -> contextlib.AbstractContextManager[Any]:
        """`with branch(c) as (then, otherwise)`, and then `with then` and `with otherwise`."""
        return self.code.if_else(condition)

    def if_any(self, condition: Any) -> contextlib.AbstractContextManager[Any]:
        return self.code.if_then(self.any(condition), likely=False)

    @contextlib.contextmanager
    def loop(self, goes_on: Callable[[], Any]) -> Iterator[None]:
        """Repeats the context while the condition from `goes_on` holds."""
        test, body, after = (self.code.append_basic_block() for _ in range(3))
        self.code.branch(test)
        self.code.position_at_end(test)
        self.code.cbranch(goes_on(), body, after)
        self.code.position_at_end(body)
        yield
        self.code.branch(test)
        self.code.position_at_end(after)

    def switch(self, key: Index, cases: Sequence[Callable[[], None]]) -> None:
        after = self.code.append_basic_block()
        choice = self.code.switch(key.value, after)
        for number, case in enumerate(cases):
            block = self.code.append_basic_block()
            choice.add_case(INDEX(number), block)
            self.code.position_at_end(block)
            case()
            self.code.branch(after)
        self.code.position_at_end(after)

    def where(self, mask: Any, chosen: Vector | float, otherwise: Vector | float) -> Vector:
        values = self.vector(chosen).value, self.vector(otherwise).value
        return Vector(self, self.code.select(mask, *values))

    def select(self, mask: Vector, chosen: Vector, otherwise: Vector) -> Vector:
        """As `where`, for a stored mask. If the other choice is zero, the mask's bits suffice."""
        if not machine.has_mask_registers():
            if _is_zero(otherwise):
                return self.bitwise("and_", mask, chosen)
            if _is_zero(chosen):
                return self.bitwise("and_", self.inverted(mask), otherwise)
        return self.where(self.holds(mask), chosen, otherwise)

    def maximum(self, a: Vector, b: Vector) -> Vector:
        """NaN if either is."""
        a, b = (b, a) if a.number is not None else (a, b)
        return self._or_nan(b, self.where(b.compare(">", a), b, a))

    def minimum(self, a: Vector, b: Vector) -> Vector:
        a, b = (b, a) if a.number is not None else (a, b)
        return self._or_nan(b, self.where(b.compare("<", a), b, a))

    def _or_nan(self, test: Vector, value: Vector) -> Vector:
        if test.number is not None and not np.isnan(test.number):
            return value
        is_nan = test.compare("!=", test)
        if machine.has_mask_registers():
            return self.where(is_nan, test, value)
        # A mask that holds is a NaN, and other processors join bits faster than they select.
        return self.bitwise("or_", self.mask(is_nan), value)

    def split(self, a: Vector) -> tuple[Vector, Vector]:
        """`f` and `e` such that `a = f * 2**e`. For a normal number, `f` is between 1 and 2."""
        code, limits, bits = self.code, np.finfo(self.dtype), self._bits
        power = self.bitwise("and_", a, self.vector(np.inf))
        normal = (power * 0 + power).compare(">", 0)
        fraction = self.bitwise("or_", self.bitwise("xor", a, power), self.vector(1))
        # In the last places of 2**nmant, an integer is added to that number.
        shift = Splat(bits, bits.element(limits.nmant))
        biased = code.bitcast(code.lshr(code.bitcast(power.value, bits), shift), self.lanes)
        base = 2.0**limits.nmant
        exponent = self.bitwise("or_", Vector(self, biased), self.vector(base))
        exponent -= base + limits.maxexp - 1
        return self.where(normal, fraction, a), self.where(normal, exponent, 0)

    def power_of_two(self, exponent: Vector) -> Vector:
        """`2**exponent`, for a whole number in the range of the normal numbers' exponents."""
        limits, bits = np.finfo(self.dtype), self._bits
        # Added to 2**nmant, the biased exponent stands in the last bits, and is shifted into place.
        biased = exponent + (2.0**limits.nmant + limits.maxexp - 1)
        shift = Splat(bits, bits.element(limits.nmant))
        shifted = self.code.shl(self.code.bitcast(biased.value, bits), shift)
        return Vector(self, self.code.bitcast(shifted, self.lanes))

    def sign(self, a: Vector) -> Vector:
        return self.where(a.compare(">", 0), 1, self.where(a.compare("<", 0), -1, a))

    def to_float32(self, a: Vector) -> Vector:
        """The nearest float32, in the builder's own dtype."""
        if self.dtype == np.float32:
            return a
        narrow = self.code.fptrunc(a.value, ir.VectorType(ir.FloatType(), self.width))
        return Vector(self, self.code.fpext(narrow, self.lanes))

    def multiply_add(self, a: Vector, b: Vector, c: Vector) -> Vector:
        return self.intrinsic("fmuladd", a, b, c)

    def intrinsic(self, name: str, *operands: Vector) -> Vector:
        name = f"llvm.{name}.v{self.width}f{8 * self.dtype.itemsize}"
        return Vector(self, self._call(name, [operand.value for operand in operands]))

    def library(self, name: str, *operands: Vector) -> Vector:
        """A function of the C library, a lane at a time."""
        code, result = self.code, self.variable(0)
        for lane in self.range(0, self.width):
            scalars = [code.extract_element(operand.value, lane.value) for operand in operands]
            value = self._call(name if self.dtype == np.float64 else f"{name}f", scalars)
            result.set(Vector(self, code.insert_element(result.get().value, value, lane.value)))
        return result.get()

    def _call(self, name: str, values: Sequence[Any]) -> Any:
        module, kind = self.code.module, values[0].type
        if name not in module.globals:
            ir.Function(module, ir.FunctionType(kind, [kind] * len(values)), name)
        return self.code.call(module.globals[name], values)


def _is_zero(vector: Vector) -> bool:
    """Whether this is the constant zero, without a minus sign."""
    return repr(vector.number) == "0.0"
