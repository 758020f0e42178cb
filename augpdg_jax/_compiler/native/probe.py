"""Finds out, once in a process, whether XLA can call our machine code."""

import contextlib
import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from . import ffi, machine
from .builder import Builder
from .values import Buffer


def obstacle() -> str:
    """Why machine code cannot be used, or an empty string if it can."""
    if not machine.failure():
        _try_once()
    return machine.failure()


@functools.cache
def _try_once() -> None:
    # A new thread is free of the caller's trace, mesh and settings.
    with (
        contextlib.suppress(machine.NoMachineCode),
        machine.attempt(),
        ThreadPoolExecutor(1) as pool,
    ):
        pool.submit(_copy_a_number).result()


def _copy_a_number() -> None:
    def emit(_: Builder, source: Buffer, target: Buffer, _scratch: Buffer) -> None:
        target[0] = source[0]

    given = np.full((1, 1, 1), 7, np.float32)
    handler = ffi.build("probe", emit, [False], 2, given.dtype, 1)
    ffi.register(handler)
    copy = jax.jit(
        jax.ffi.ffi_call(handler.name, [jax.ShapeDtypeStruct(given.shape, given.dtype)] * 2)
    )
    found = copy(jax.device_put(given, jax.local_devices(backend="cpu")[0]))[0]
    if not np.array_equal(jax.device_get(found), given):
        raise RuntimeError("a trial call gave a wrong result")
