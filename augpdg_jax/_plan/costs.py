"""Weighs a tape, a dense factorisation and matrix-free steps against each other, by counted work.

Work is in scalar operations, and a factorisation's is in multiplications.
"""

import math
from typing import NamedTuple

from .._core import memory
from .._linalg.dense import DENSE_LIMIT
from .._linalg.ordering import clique_work
from .._problem.model import Model

# A tape may record so many scalar operations, at about a microsecond each. A small problem that
# needs more is better off with array derivatives. A large one has no such choice.
_OPERATIONS, _OPERATIONS_AN_ENTRY, _OPERATIONS_IF_LARGE = 1_500_000, 1000, 20_000_000
# A tape is not tried if the functions alone take more operations than these, in all and for each
# variable or constraint. So much work for each entry shows matrix products or sums over data.
_WORK, _WORK_AN_ENTRY = 30_000, 200
_TAPE_FOR_WORK = 3  # A tape with two derivatives is at least so many times the functions' work.
_TAPE_FOR_DATA = 12  # The tape of a sum over data is about so many times the functions' work.
# Recording so many operations takes as long as XLA needs to compile any derivatives at all, and
# those of each further equation.
_COMPILING, _COMPILING_AN_EQUATION = 100_000, 2000
# Recording one operation takes as long as so much more work in every dense step of a solve.
_FACTOR_AN_OPERATION, _HESSIAN_AN_OPERATION = 1000, 30
# A tape unrolls every scan, which XLA does not. Recording an equation's derivatives takes as long
# as twice this many operations. Only half is charged, since the tape makes later calls quicker.
_UNROLLED_EQUATION = 40
# Matrix-free steps are preferred to a tape, or to a factorisation, of so many times their work.
_TAPE_BESIDE_STEPS, _FACTOR_BESIDE_STEPS = 100, 1000
_QUICK_FACTOR = 2e8  # A factorisation of this much work is always preferred to matrix-free steps.
_SMALL_FACTOR = 1e7  # A sparse factorisation of this much work is always preferred to a dense one.
_LAPACK_SPEED = 8  # LAPACK and XLA do so many multiplications while the sparse code does one.
_TILE_SPEED = 4  # The sparse code is so many times faster for each lane in a full tile.

# A dense Jacobian and Hessian have at most so many entries. A solve holds about six copies of them.
_LARGEST_MATRIX = 2e7
# Beyond `DENSE_LIMIT`, LAPACK still takes a problem that does not suit matrix-free steps. These
# limit the matrices' entries, and the work of a Hessian that must be evaluated in every step.
_LARGEST_FOR_LAPACK, _DEAREST_HESSIAN = 3e7, 1e9
_DENSE_COPIES = 12  # The matrices must fit in memory so many times over.

_BYTES_AN_OPERATION = 150  # Recording takes so many bytes for each operation.
_BYTES_AN_ENTRY = 200  # An entry of the factor takes at most so many bytes, its tables included.
_MOST_FILL = 5e7  # A factor with more entries than this takes minutes to compute.
_UNDERESTIMATE = 5  # A factor is given up if it takes so many times the work that was allowed.


def is_small(model: Model) -> bool:
    """Whether dense matrices suit this model on any device."""
    n = model.program.variables.size
    return n <= DENSE_LIMIT and n * model.size <= _LARGEST_MATRIX


class Costs(NamedTuple):
    """What is known of a model before anything is built for it."""

    model: Model
    work: float  # One evaluation of the functions takes this much.
    quadratic: bool  # Whether the KKT matrix is constant.
    many: bool  # A batch, or a compiled program that runs often, is worth a longer tape.
    matrix_free: bool  # Whether the method may do without a factor.

    @property
    def suits_matrix_free_steps(self) -> bool:
        """Matrix-free steps are sure only if there are no constraints but bounds."""
        return self.matrix_free and not is_small(self.model) and not self.model.program.rows.size

    @property
    def suits_lapack(self) -> bool:
        model, n = self.model, self.model.program.variables.size
        room = memory.capacity() / _DENSE_COPIES / model.dtype.itemsize
        fits = n * model.size <= min(_LARGEST_FOR_LAPACK, room)
        affordable = self.quadratic or n * self.work <= _DEAREST_HESSIAN
        return is_small(model) or (fits and affordable and not self.suits_matrix_free_steps)

    @property
    def longest_tape(self) -> int:
        operations: float = _OPERATIONS + _OPERATIONS_AN_ENTRY * self.model.size
        if self.model.program.variables.size > DENSE_LIMIT:
            operations = max(operations, _OPERATIONS_IF_LARGE)
        if self.suits_matrix_free_steps:
            operations = min(operations, _OPERATIONS + _TAPE_BESIDE_STEPS * self.work)
        return int(min(operations, memory.capacity() / 2 / _BYTES_AN_OPERATION))

    @property
    def has_long_loops(self) -> bool:
        """Whether unrolling the functions' scans would take longer than a solve with arrays."""
        wait, codes = self._wait_with_arrays, self.model.program.code.values()
        return wait < math.inf and _UNROLLED_EQUATION * sum(c.unrolled_length for c in codes) > wait

    @property
    def suits_arrays(self) -> bool:
        """Whether the functions alone show that a tape would be too long."""
        most = self.longest_tape / _TAPE_FOR_WORK
        if self.suits_lapack or self.suits_matrix_free_steps:
            over_data = max(_WORK, _WORK_AN_ENTRY * self.model.size)
            if not self.many:
                return self.work > over_data
            if not self.quadratic:
                most = min(most, max(over_data, self.longest_tape / _TAPE_FOR_DATA))
        return self.work > most

    @property
    def dearest_matrices(self) -> float:
        """The operations for a tape's Jacobian and Hessian, beyond which arrays are better.

        The functions' work does not show these. A least-squares fit takes `n` times as many.
        """
        room = self.longest_tape - 2 * _TAPE_FOR_WORK * self.work
        return min(room, self._wait_with_arrays) if self.suits_lapack else math.inf

    @property
    def dearest_factor(self) -> float:
        """The work of a sparse factorisation, beyond which another way is better."""
        if self.suits_matrix_free_steps:
            return max(_QUICK_FACTOR, _FACTOR_BESIDE_STEPS * self.work)
        if not self.suits_lapack:
            return math.inf
        dense = sum(self._dense_step) / _LAPACK_SPEED
        return max(_SMALL_FACTOR, dense) * (_TILE_SPEED if self.many else 1)

    @property
    def most_fill(self) -> float:
        """The entries at which a factor is given up. With `k` it takes at least `k^2 / 2n`."""
        by_work = (2 * self.model.size * _UNDERESTIMATE * self.dearest_factor) ** 0.5
        return min(_MOST_FILL, memory.capacity() / _BYTES_AN_ENTRY, by_work)

    @property
    def _dense_step(self) -> tuple[float, float]:
        """The work of LAPACK's factorisation, and that of a Hessian from array derivatives."""
        n, m = self.model.program.variables.size, self.model.program.rows.size
        hessian = 0 if self.quadratic else _TAPE_FOR_WORK * n * self.work
        return clique_work(n) + m * n * n / 2, hessian

    @property
    def _wait_with_arrays(self) -> float:
        """A first solve with array derivatives takes as long as recording so many operations.

        It is infinite for a solve that is repeated, since the tape's quicker steps then decide.
        """
        if self.many or not self.suits_lapack:
            return math.inf
        equations = sum(len(code.operations) for code in self.model.program.code.values())
        factor, hessian = self._dense_step
        steps = factor / _FACTOR_AN_OPERATION + hessian / _HESSIAN_AN_OPERATION
        return _COMPILING + _COMPILING_AN_EQUATION * equations + steps
