"""Runs a schedule's instructions for a tile of lanes."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from ..native.builder import Buffer, Builder, Index
from ..native.primitives import kernel
from ..native.tables import table
from .operations import CODES, OPERATIONS, Operation

# A tape's code is a header, followed by one row for each instruction.
_HEADER_LENGTH, _ROW_LENGTH = 2, 5

# An instruction's form has three parts: the operation, whether its last operand is the previous
# result (which is still in registers), and whether it stores its own result. Sums of products are
# most of a tape, and chaining them through registers halves their use of memory.
_CHAINED = [CODES[name] for name in ("add", "sub", "mul", "add_product", "sub_product")]
_VARIANTS = (False, False), (True, True), (True, False)
_FORMS = [(operation, False, True) for operation in OPERATIONS]
_FORMS += [(OPERATIONS[code], *variant) for code in _CHAINED for variant in _VARIANTS]


def _chained(rows: np.ndarray, used_once: np.ndarray) -> np.ndarray:
    """Rewrites instructions to pass results through registers where they can.

    `used_once` says which instructions have a result that is used only once.
    """
    rows, previous = rows.copy(), np.roll(rows[:, 1], 1)
    commutes = np.isin(rows[:, 0], [CODES["add"], CODES["mul"]]) & (rows[:, 2] == previous)
    rows[commutes, 2:] = rows[commutes][:, [3, 2, 2]]
    chainable = np.isin(rows[:, 0], _CHAINED)
    reads = chainable & (rows[:, 4] == previous) & (np.arange(len(rows)) > 0)
    writes = ~(chainable & used_once & np.roll(reads, -1))
    first = np.zeros(len(OPERATIONS), int)
    first[_CHAINED] = len(OPERATIONS) + len(_VARIANTS) * np.arange(len(_CHAINED))
    special = first[rows[:, 0]] + np.where(reads, np.where(writes, 1, 2), 0)
    rows[:, 0] = np.where(reads | ~writes, special, rows[:, 0])
    return rows


class Tape(NamedTuple):
    # The code holds the count of instructions, the first input's slot, and then the instructions.
    code: Array | np.ndarray
    results: Array | np.ndarray  # These are the slots in memory that hold the results.

    @classmethod
    def of(cls, instructions: np.ndarray, first: int, results: np.ndarray) -> "Tape":
        rows = _chained(instructions[:, :-1], instructions[:, -1] > 0)
        return cls(table(np.r_[len(rows), first, rows.ravel()]), table(results))

    def start(self, data: Array, slots: int) -> Array:
        """Makes a new memory and runs the tape on `data` in it."""
        return kernel(_run, (1, 0), [*self, data], [slots])[0]

    def run(self, memory: Array, inputs: Sequence[Array], lengths: Sequence[int]) -> list[Array]:
        """Runs the tape on `inputs`. Returns the memory, and then results of these lengths."""
        settings, operands = (len(inputs), len(lengths)), [*self, *inputs, memory]
        return kernel(_run, settings, operands, [len(memory), *lengths], in_place=True)


def _run(
    k: Builder, inputs: int, outputs: int, code: Buffer, results: Buffer, *buffers: Buffer
) -> None:
    memory, first = buffers[-outputs - 1], code[1]
    for array in buffers[:inputs]:
        for i in k.range(0, array.length):
            memory[first + i] = array[i]
        first += array.length

    k.call(_execute, (), [code, memory])
    done: Index | int = 0
    for array in buffers[len(buffers) - outputs :]:
        for i in k.range(0, array.length):
            array[i] = memory[results[i + done]]
        done = array.length + done


def _execute(k: Builder, code: Buffer, memory: Buffer) -> None:
    held = k.variable(0)

    def apply(operation: Operation, reads: bool, writes: bool, row: Index) -> None:
        operands = [memory[code[row + 2 + i]] for i in range(operation.operands - reads)]
        result = operation.emit(k, *operands, *[held.get()] * reads)
        held.set(result)
        if writes:
            memory[code[row + 1]] = result

    for i in k.range(0, code[0]):
        row = i * _ROW_LENGTH + _HEADER_LENGTH
        k.switch(code[row], [functools.partial(apply, *form, row) for form in _FORMS])
