"""Runs a schedule's instructions for a tile of lanes."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from ..native.builder import Builder
from ..native.primitives import kernel
from ..native.tables import table
from ..native.values import Buffer, Index
from .operations import CODES, OPERATIONS, Operation

# A tape's code has a row for each instruction, with the slots of its result and three operands.
_ROW_LENGTH = 4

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
    # A run is a series of instructions of one form, for which the interpreter branches only once.
    # This table holds the first input's slot and the count of runs. Each run's first row and form
    # follow, and the count of rows comes last.
    runs: Array | np.ndarray
    code: Array | np.ndarray
    results: Array | np.ndarray  # These are the slots in memory that hold the results.

    @classmethod
    def of(cls, instructions: np.ndarray, first: int, results: np.ndarray) -> "Tape":
        rows = _chained(instructions[:, :-1], instructions[:, -1] > 0)
        starts = np.flatnonzero(np.diff(rows[:, 0], prepend=-1))
        runs = np.r_[first, len(starts), np.c_[starts, rows[starts, 0]].ravel(), len(rows)]
        return cls(table(runs), table(rows[:, 1:].ravel()), table(results))

    def start(self, data: Array, slots: int) -> Array:
        """Makes a new memory and runs the tape on `data` in it."""
        return kernel(_run, (1, 0), [*self, data], [slots])[0]

    def run(self, memory: Array, inputs: Sequence[Array], lengths: Sequence[int]) -> list[Array]:
        """Runs the tape on `inputs`. Returns the memory, and then results of these lengths."""
        settings, operands = (len(inputs), len(lengths)), [*self, *inputs, memory]
        return kernel(_run, settings, operands, [len(memory), *lengths], in_place=True)


def _run(k: Builder, inputs: int, outputs: int, *operands: Buffer) -> None:
    runs, code, results, *buffers = operands
    memory, first = buffers[-outputs - 1], runs[0]
    for array in buffers[:inputs]:
        for i in k.range(0, array.length):
            memory[first + i] = array[i]
        first += array.length

    k.call(_execute, (), [runs, code, memory])
    done: Index | int = 0
    for array in buffers[len(buffers) - outputs :]:
        for i in k.range(0, array.length):
            array[i] = memory[results[i + done]]
        done = array.length + done


def _execute(k: Builder, runs: Buffer, code: Buffer, memory: Buffer) -> None:
    held = k.variable(0)

    def apply(operation: Operation, reads: bool, writes: bool, start: Index, stop: Index) -> None:
        for number in k.range(start, stop):
            row = number.opaque() * _ROW_LENGTH
            operands = [memory[code[row + 1 + i]] for i in range(operation.operands - reads)]
            result = operation.emit(k, *operands, *[held.get()] * reads)
            held.set(result)
            if writes:
                memory[code[row]] = result

    for number in k.range(0, runs[1]):
        start, form, stop = (runs[number * 2 + i] for i in (2, 3, 4))
        k.switch(form, [functools.partial(apply, *each, start, stop) for each in _FORMS])
