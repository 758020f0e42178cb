"""Writes a kernel's LLVM code from Python that reads like the loop itself.

A kernel sees two kinds of buffer. A table holds integers that all lanes share. An array has the
shape `[entries, lanes]`, and one entry is one vector, so each operation serves every lane.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from . import machine

INDEX, ENTRY, POINTER = ir.IntType(64), ir.IntType(32), ir.IntType(8).as_pointer()


class _Splat(ir.Constant):
    """A constant vector in LLVM's short form, which is much quicker to print and to parse."""

    def __init__(self, kind: Any, number: Any) -> None:
        self.type, self.constant = kind, number

    def get_reference(self) -> str:
        return f"splat ({self.constant})"


class _WholeStore(ir.StoreInstr):
    """LLVM would make a masked store of a `where`, which some processors take 20 cycles over."""

    def descr(self, text: list[str]) -> None:
        super().descr(text)
        text[-1] = text[-1].replace("store", "store volatile", 1)


class _FreshLoad(ir.LoadInstr):
    """LLVM would merge two loads of one place, and then copy the value to the stack in between."""

    def descr(self, text: list[str]) -> None:
        super().descr(text)
        text[-1] = text[-1].replace("load", "load volatile", 1)


def _hidden(code: Any, value: Any) -> Any:
    """The same value, passed through empty assembly code so that LLVM takes it for a new one."""
    kind = ir.FunctionType(value.type, [value.type])
    same = code.asm(kind, "", "=r,0", [value], side_effect=False)
    same.attributes.add("readnone")
    return same


def _is_zero(vector: "Vector") -> bool:
    """Whether this is the constant zero, without a minus sign."""
    return isinstance(vector.value, _Splat) and repr(vector.value.constant.constant) == "0.0"


class Index:
    """An integer that all lanes share."""

    def __init__(self, builder: "Builder", value: Any) -> None:
        self.builder, self.value = builder, value

    def _apply(self, name: str, other: "Index | int") -> "Index":
        value = getattr(self.builder.code, name)(self.value, self.builder.index(other))
        return Index(self.builder, value)

    def opaque(self) -> "Index":
        """LLVM will not trade this loop counter for a pointer into each array.

        In a loop over many arrays, its search for those takes long and gains nothing.
        """
        return Index(self.builder, _hidden(self.builder.code, self.value))

    def __add__(self, other: "Index | int") -> "Index":
        return self._apply("add", other)

    def __sub__(self, other: "Index | int") -> "Index":
        return self._apply("sub", other)

    def __mul__(self, other: "Index | int") -> "Index":
        return self._apply("mul", other)

    def __divmod__(self, other: int) -> tuple["Index", "Index"]:
        """Neither number may be negative."""
        return self._apply("udiv", other), self._apply("urem", other)

    def __lt__(self, other: "Index | int") -> Any:
        return self.builder.code.icmp_signed("<", self.value, self.builder.index(other))


class Vector:
    """One number for each lane."""

    def __init__(self, builder: "Builder", value: Any) -> None:
        self.builder, self.value = builder, value

    def _apply(self, name: str, other: "Vector | float") -> "Vector":
        emit = getattr(self.builder.code, name)
        return Vector(self.builder, emit(self.value, self.builder.vector(other).value))

    def __add__(self, other: "Vector | float") -> "Vector":
        return self._apply("fadd", other)

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self._apply("fsub", other)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self._apply("fmul", other)

    def __truediv__(self, other: "Vector | float") -> "Vector":
        return self._apply("fdiv", other)

    def __neg__(self) -> "Vector":
        return Vector(self.builder, self.builder.code.fneg(self.value))

    def __abs__(self) -> "Vector":
        return self.builder.intrinsic("fabs", self)

    def compare(self, relation: str, other: "Vector | float") -> Any:
        """A mask for `Builder.where`. As in NumPy, NaN satisfies only `!=`."""
        code = self.builder.code
        emit = code.fcmp_unordered if relation == "!=" else code.fcmp_ordered
        return emit(relation, self.value, self.builder.vector(other).value)


class Buffer:
    """A table, whose entries are `Index`es, or an array, whose entries are `Vector`s."""

    def __init__(self, builder: "Builder", data: Any, length: Any, is_table: bool) -> None:
        self.builder, self.is_table, self.length = builder, is_table, Index(builder, length)
        self.data = builder.code.bitcast(data, (ENTRY if is_table else builder.lanes).as_pointer())

    def _address(self, index: Index | int) -> Any:
        if isinstance(index, int) and index == 0:
            return self.data
        return self.builder.code.gep(self.data, [self.builder.index(index)], inbounds=True)

    def __getitem__(self, index: Index | int) -> Any:
        builder = self.builder
        value = builder.code.load(self._address(index), align=4)
        if self.is_table:
            return Index(builder, builder.code.sext(value, INDEX))
        return Vector(builder, value)

    def afresh(self, index: Index | int) -> Vector:
        """An array's entry, read from memory at this very point of the code."""
        vector = self[index]
        vector.value.__class__ = _FreshLoad
        return vector

    def __setitem__(self, index: Index | int, value: Vector | float) -> None:
        builder = self.builder
        store = builder.code.store(builder.vector(value).value, self._address(index), align=4)
        store.__class__ = _WholeStore

    def part(self, start: Index | int, length: Index) -> "Buffer":
        return Buffer(self.builder, self._address(start), length.value, self.is_table)

    def in_a_register(self) -> "Buffer":
        """The same buffer, for one loop. LLVM would read a long-lived address anew in each pass."""
        data = _hidden(self.builder.code, self.data)
        return Buffer(self.builder, data, self.length.value, self.is_table)

    def after(self, offset: Index | int, builder: "Builder") -> "Buffer":
        """The memory that begins so many bytes later, as an array of `builder`'s vectors."""
        code = builder.code
        start = code.gep(code.bitcast(self.data, POINTER), [builder.index(offset)], inbounds=True)
        return Buffer(builder, start, self.length.value, False)

    def viewed_by(self, builder: "Builder") -> "Buffer":
        """The same memory, as an array of another builder's vectors. The length is not adapted."""
        return Buffer(builder, self.data, self.length.value, False)


class Variable:
    """A vector that a loop may change. It lives in registers."""

    def __init__(self, builder: "Builder", value: Vector | float) -> None:
        with builder.code.goto_entry_block():
            self._address = builder.code.alloca(builder.lanes)
        self._builder = builder
        self.set(value)

    def get(self) -> Vector:
        return Vector(self._builder, self._builder.code.load(self._address))

    def set(self, value: Vector | float) -> None:
        self._builder.code.store(self._builder.vector(value).value, self._address)


class Builder:
    """The control flow and the functions that a kernel may use."""

    def __init__(self, code: Any, dtype: np.dtype, width: int) -> None:
        self.code, self.dtype, self.width = code, dtype, width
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
        """Calls `function(builder, *settings, *buffers)`, whose code is emitted only once."""
        name = "_".join(map(str, (function.__module__, function.__name__, *settings)))
        values = [value for buffer in buffers for value in (buffer.data, buffer.length.value)]
        if name not in self.code.module.globals:
            kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
            callee = ir.Function(self.code.module, kind, name)
            code = ir.IRBuilder(callee.append_basic_block())
            inner = Builder(code, self.dtype, self.width)
            inner.end_prologue()
            parts = zip(callee.args[::2], callee.args[1::2], buffers, strict=True)
            function(
                inner, *settings, *(Buffer(inner, a, n, like.is_table) for a, n, like in parts)
            )
            code.ret_void()
        self.code.call(self.code.module.globals[name], values)

    def shared(self, value: Any) -> Index:
        return Index(self, value)

    def index(self, value: Index | int) -> Any:
        return value.value if isinstance(value, Index) else INDEX(value)

    def vector(self, value: Vector | float) -> Vector:
        if isinstance(value, Vector):
            return value
        with np.errstate(over="ignore"):
            number = self.scalar(float(self.dtype.type(value)))
        return Vector(self, _Splat(self.lanes, number))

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
        return Vector(self, self.code.bitcast(self.code.sext(condition, self._bits), self.lanes))

    def holds(self, mask: Vector) -> Any:
        """The inverse of `mask`."""
        bits = self._bits_of(mask)
        if getattr(bits, "opname", "") == "sext" and bits.parent is self.code.block:
            return bits.operands[0]
        return self.code.icmp_signed("<", bits, self._bits(None))

    def bitwise(self, name: str, a: Vector, b: Vector) -> Vector:
        bits = getattr(self.code, name)(self._bits_of(a), self._bits_of(b))
        return Vector(self, self.code.bitcast(bits, self.lanes))

    def logical(self, name: str, a: Vector, b: Vector) -> Vector:
        """As `bitwise`, for two masks. Where they have registers of their own, they stay there."""
        if machine.has_mask_registers():
            return self.mask(getattr(self.code, name)(self.holds(a), self.holds(b)))
        return self.bitwise(name, a, b)

    def inverted(self, mask: Vector) -> Vector:
        return self.logical("xor", mask, self.mask(self.truth(True)))

    def _bits_of(self, vector: Vector) -> Any:
        """A vector that was made from bits gives those back, which keeps LLVM's input short."""
        value = vector.value
        if getattr(value, "opname", "") == "bitcast" and value.operands[0].type == self._bits:
            return value.operands[0]
        return self.code.bitcast(value, self._bits)

    def any(self, condition: Any) -> Any:
        bits = self.code.bitcast(condition, ir.IntType(self.width))
        return self.code.icmp_unsigned("!=", bits, bits.type(0))

    def variable(self, value: Vector | float) -> Variable:
        return Variable(self, value)

    def local(self) -> Buffer:
        """An array of one entry, on the stack."""
        with self.code.goto_entry_block():
            return Buffer(self, self.code.alloca(self.lanes), INDEX(1), False)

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
        a, b = (b, a) if isinstance(a.value, _Splat) else (a, b)  # A constant needs no NaN test.
        return self._or_nan(b, self.where(b.compare(">", a), b, a))

    def minimum(self, a: Vector, b: Vector) -> Vector:
        a, b = (b, a) if isinstance(a.value, _Splat) else (a, b)
        return self._or_nan(b, self.where(b.compare("<", a), b, a))

    def _or_nan(self, test: Vector, value: Vector) -> Vector:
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
        shift = _Splat(bits, bits.element(limits.nmant))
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
        shift = _Splat(bits, bits.element(limits.nmant))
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
