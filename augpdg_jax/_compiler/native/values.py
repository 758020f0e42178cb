"""The values and buffers of a kernel, whose operators emit LLVM code.

A kernel sees two kinds of buffer. A table holds integers that all lanes share. An array has the
shape `[entries, lanes]`, and one entry is one vector, so each operation serves every lane.
"""

from typing import TYPE_CHECKING, Any

from llvmlite import ir

if TYPE_CHECKING:
    from .builder import Builder

INDEX, ENTRY, POINTER = ir.IntType(64), ir.IntType(32), ir.IntType(8).as_pointer()
BYTE, ADDRESS = ir.IntType(8), ir.PointerType()


class Splat(ir.Constant):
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


def untyped(pointer: Any) -> Any:
    """The pointer as a plain address, through which any type can be read without a cast."""
    return ir.FormattedConstant(ADDRESS, pointer.get_reference())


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
        # This assembly code is empty. It only hides from LLVM that its result is its operand.
        kind = ir.FunctionType(INDEX, [INDEX])
        same = self.builder.code.asm(kind, "", "=r,0", [self.value], side_effect=False)
        same.attributes.add("readnone")
        return Index(self.builder, same)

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
    """One number for each lane. It is held as floats or as their bits, whichever it was made as."""

    def __init__(self, builder: "Builder", held: Any) -> None:
        self.builder, self.held = builder, held

    @property
    def value(self) -> Any:
        return self.builder.code.bitcast(self.held, self.builder.lanes)

    @property
    def number(self) -> float | None:
        """The number in every lane, if that is a constant."""
        return self.held.constant.constant if isinstance(self.held, Splat) else None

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
        self.builder, self.is_table, self._data, self._length = builder, is_table, data, length
        self._entry = ENTRY if is_table else builder.lanes

    @property
    def data(self) -> Any:
        return untyped(self._data)

    @property
    def length(self) -> Index:
        return Index(self.builder, self._length)

    def _address(self, index: Index | int, unit: Any) -> Any:
        if isinstance(index, int) and index == 0:
            return self.data
        return self.builder.code.gep(self.data, [self.builder.index(index)], True, "", unit)

    def __getitem__(self, index: Index | int) -> Any:
        builder = self.builder
        value = builder.code.load(self._address(index, self._entry), align=4, typ=self._entry)
        if self.is_table:
            return Index(builder, builder.code.sext(value, INDEX))
        return Vector(builder, value)

    def afresh(self, index: Index | int) -> Vector:
        """An array's entry, read from memory at this very point of the code."""
        vector = self[index]
        vector.held.__class__ = _FreshLoad
        return vector

    def __setitem__(self, index: Index | int, value: Vector | float) -> None:
        builder, address = self.builder, self._address(index, self._entry)
        builder.code.store(builder.vector(value).held, address, align=4).__class__ = _WholeStore

    def part(self, start: Index | int, length: Index) -> "Buffer":
        return Buffer(self.builder, self._address(start, self._entry), length.value, self.is_table)

    def viewed_by(self, builder: "Builder", offset: Index | int = 0) -> "Buffer":
        """The memory from so many bytes on, as another builder's array. It has no length."""
        return Buffer(builder, self._address(offset, BYTE), None, False)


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
