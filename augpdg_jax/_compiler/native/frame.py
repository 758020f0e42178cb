"""Memory on the stack, which a long function shares with the functions that are cut out of it.

LLVM's time grows faster than a function's length, and with the number of values that live long. So
a long branch becomes a function of its own, which LLVM compiles while Python writes the rest. All
that outlives a loop is kept in the frame.
"""

import itertools
from collections.abc import Callable
from typing import Any

from llvmlite import ir

from . import machine
from .builder import Builder
from .values import ADDRESS, BYTE, INDEX, Buffer, Index, untyped

_NAME = "frame"  # Every function knows the frame's address by this name.
_ALIGNMENT = 64


class Frame:
    def __init__(self, builder: Builder) -> None:
        self._builder, self._code, self._bytes = builder, builder.code, 0
        self._numbers = itertools.count()
        with self._code.goto_entry_block():
            self._whole = self._code.alloca(BYTE, INDEX(0), _NAME)
        self._whole.align = _ALIGNMENT

    def _reserve(self, size: int) -> Callable[[], Any]:
        """Returns a function that emits the address of so many new bytes."""
        offset = self._bytes + -self._bytes % min(size, _ALIGNMENT)
        self._bytes = offset + size
        self._whole.operands = [INDEX(self._bytes)]
        return lambda: self._code.gep(untyped(self._whole), [INDEX(offset)], True, "", BYTE)

    def _keep(self, value: Any) -> Callable[[], Any]:
        """Stores an address or an integer, and returns a function that fetches it."""
        place = self._reserve(8)
        self._code.store(value, place())
        return lambda: self._code.load(place(), typ=value.type)

    def index(self, value: Index) -> Callable[[], Index]:
        fetch = self._keep(value.value)
        return lambda: Index(self._builder, fetch())

    def buffer(self, given: Buffer, length: Callable[[], Index]) -> Buffer:
        """The same memory, with an address that any of the functions can fetch."""
        return _Fetched(self._builder, self._keep(given.data), length, given.is_table)

    def scalar(self) -> Buffer:
        """A new array of one entry."""
        k = self._builder
        return _Fetched(k, self._reserve(k.width * k.dtype.itemsize), lambda: k.shared(INDEX(1)))

    def apart(self, emit: Callable[[], None]) -> None:
        """Emits code in a module of its own, and calls it. It may use only what is kept here."""
        code, caller, assembly = self._code, self._code.block, self._builder.assembly
        assert assembly
        name = f"{machine.OWN_PREFIX}branch{next(self._numbers)}"
        kind = ir.FunctionType(ir.VoidType(), [ADDRESS])
        function = ir.Function(ir.Module(), kind, name)
        function.args[0].name = _NAME
        code.position_at_end(function.append_basic_block())
        code.branch(body := code.append_basic_block())  # The entry block holds only the variables.
        code.position_at_end(body)
        emit()
        code.ret_void()
        assembly.add(function.module)
        code.position_at_end(caller)
        code.call(ir.Function(code.module, kind, name), [untyped(self._whole)])


class _Fetched(Buffer):
    def __init__(
        self, k: Builder, data: Callable[[], Any], length: Callable[[], Index], table: bool = False
    ) -> None:
        super().__init__(k, None, None, table)
        self._fetch_data, self._fetch_length = data, length

    @property
    def data(self) -> Any:
        return self._fetch_data()

    @property
    def length(self) -> Index:
        return self._fetch_length()
