"""The default: the method that suits the problem's structure, and another for what that leaves."""

from dataclasses import dataclass
from typing import ClassVar

import jax

from .._linalg.dense import DENSE_LIMIT
from .._problem.model import Model
from .adaptive import Adaptive
from .interior_point import InteriorPoint
from .method import Method
from .newton import Newton

_GRADIENT_STEPS = 400  # about the cost of a Newton solve, so neither choice wastes more than half
_LARGEST_MATRIX = 2e7  # entries of a dense Jacobian and Hessian, which take some six times that
_LONGEST_FALLBACK = 200  # operations in the functions; XLA takes half a minute over 500


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Auto(Method):
    """`InteriorPoint` wherever its factor fits, and matrix-free steps elsewhere.

    Those are `Adaptive`'s, for up to 400 steps, and then `Newton`'s. Outside `jit`, `Newton` also
    tries what `InteriorPoint` has failed on, if the functions are short enough to compile quickly.
    Whichever runs, `SOLVED` includes a second-order test.

    Example:
        >>> valley = ap.Problem(lambda x: 1e4 * (x[0] - x[1]) ** 2 + (x[1] - 1) ** 2)
        >>> bool(ap.solve(valley, [0.0, 5.0], method=ap.Auto()).success)
        True
    """

    default_steps: ClassVar[int] = _GRADIENT_STEPS + Newton.default_steps
    sparse: ClassVar[bool] = True

    def stages(self, model: Model) -> list[tuple[Method, int | None]]:
        n = model.program.variables.size
        if model.structure or (n <= DENSE_LIMIT and n * model.size <= _LARGEST_MATRIX):
            length = sum(len(code.operations) for code in model.program.code.values())
            fallback = [(Newton(), None)] if length <= _LONGEST_FALLBACK else []
            return [(InteriorPoint(), None), *fallback]
        return [(Adaptive(), _GRADIENT_STEPS), (Newton(), None)]
