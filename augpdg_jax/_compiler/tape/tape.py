"""Runs a schedule's instructions for a tile of lanes. The instruction set is model-derived."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..native.builder import Buffer, Builder, Index
from ..native.primitives import kernel
from ..native.tables import table
from .operations import CODES, OPERATIONS, Operation

_HEADER, _ROW = 2, 5  # entries before the instructions, and in each

# An operation; whether its last operand is the last result, still in registers; and whether it
# stores its own. Sums of products are most of a tape, and these forms halve their use of memory.
_CHAINED = [CODES[name] for name in ("add", "sub", "mul", "add_product", "sub_product")]
_VARIANTS = (False, False), (True, True), (True, False)
_FORMS = [(operation, False, True) for operation in OPERATIONS]
_FORMS += [(OPERATIONS[code], *variant) for code in _CHAINED for variant in _VARIANTS]


def _chained(rows: np.ndarray, once: np.ndarray) -> np.ndarray:
    """The instructions in those forms. `once` says whose result has a single use."""
    rows, previous = rows.copy(), np.roll(rows[:, 1], 1)
    commutes = np.isin(rows[:, 0], [CODES["add"], CODES["mul"]]) & (rows[:, 2] == previous)
    rows[commutes, 2:] = rows[commutes][:, [3, 2, 2]]
    able = np.isin(rows[:, 0], _CHAINED)
    reads = able & (rows[:, 4] == previous) & (np.arange(len(rows)) > 0)
    writes = ~(able & once & np.roll(reads, -1))
    first = np.zeros(len(OPERATIONS), int)
    first[_CHAINED] = len(OPERATIONS) + len(_VARIANTS) * np.arange(len(_CHAINED))
    special = first[rows[:, 0]] + np.where(reads, np.where(writes, 1, 2), 0)
    rows[:, 0] = np.where(reads | ~writes, special, rows[:, 0])
    return rows


class Tape(NamedTuple):
    code: Any  # the count of instructions, the first input's slot, and the instructions
    results: Any  # their slots

    @classmethod
    def of(cls, instructions: np.ndarray, first: int, results: np.ndarray) -> "Tape":
        rows = _chained(instructions[:, :-1], instructions[:, -1] > 0)
        return cls(table(np.r_[len(rows), first, rows.ravel()]), table(results))

    def start(self, data: Array, slots: int) -> Array:
        """A new memory, after a run on `data`."""
        return kernel(_run, (1, 0), [*self, data], [slots])[0]

    def run(self, memory: Array, inputs: Sequence[Array], lengths: Sequence[int]) -> list[Array]:
        """The memory after a run on `inputs`, and then the results, in arrays of these lengths."""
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
        row = i * _ROW + _HEADER
        k.switch(code[row], [functools.partial(apply, *form, row) for form in _FORMS])
