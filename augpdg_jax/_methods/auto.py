"""The default, which leaves the choice of a method to the plan."""

from dataclasses import dataclass
from typing import ClassVar

import jax

from .method import Method
from .newton import Newton

GRADIENT_STEPS = 400  # These cost about one Newton solve, so neither choice wastes more than half.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Auto(Method):
    """`InteriorPoint` wherever its factor is worth making, and matrix-free steps elsewhere.

    Those are `Adaptive`'s, for up to 400 steps, and then `Newton`'s. Whichever runs, `SOLVED`
    includes a second-order test.

    Example:
        >>> valley = ap.Problem(lambda x: 1e4 * (x[0] - x[1]) ** 2 + (x[1] - 1) ** 2)
        >>> bool(ap.solve(valley, [0.0, 5.0], method=ap.Auto()).success)
        True
    """

    default_steps: ClassVar[int] = GRADIENT_STEPS + Newton.default_steps
