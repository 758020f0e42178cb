"""Lets a kernel call SciPy's BLAS and LAPACK."""

import ctypes
from typing import Any

import numpy as np
from llvmlite import ir

from .builder import Builder
from .values import INDEX, POINTER, Buffer, Index

_PREFIX = "augpdg_scipy_"  # The prefix avoids a clash with any other BLAS in the process.


def call(k: Builder, routine: str, *arguments: Buffer | Index | str | int | float) -> None:
    """Emits a call of the routine for the builder's dtype, such as `dpotrf` for `potrf`.

    The tile must have one lane, so that an array's entries lie side by side.
    """
    assert k.width == 1
    name = f"{_PREFIX}{'d' if k.dtype == np.float64 else 's'}{routine}"
    if name not in k.code.module.globals:
        ir.Function(k.code.module, ir.FunctionType(ir.VoidType(), [POINTER] * len(arguments)), name)
    k.code.call(k.code.module.globals[name], [_reference(k, value) for value in arguments])


def _reference(k: Builder, value: Buffer | Index | str | int | float) -> Any:
    """Returns the value's address, since Fortran takes every argument by reference."""
    if isinstance(value, Buffer):
        return k.code.bitcast(value.data, POINTER)
    if isinstance(value, float):
        number = k.scalar(value)
    else:
        # On a little-endian processor, Fortran can read the same 64 bits as a character, a
        # 32-bit integer or a 64-bit integer.
        number = INDEX(ord(value)) if isinstance(value, str) else k.index(value)
    with k.code.goto_entry_block():
        address = k.code.alloca(number.type)
    k.code.store(number, address)
    return k.code.bitcast(address, POINTER)


def address(name: str) -> int | None:
    """Returns the address of a routine that `call` has named, or `None` for any other name."""
    if not name.startswith(_PREFIX):
        return None
    from scipy.linalg import cython_blas, cython_lapack

    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name.removeprefix(_PREFIX)]
    title = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = title(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    return int(pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature))
