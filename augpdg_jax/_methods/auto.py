"""The default method, which leaves the real choice to the planner."""

from dataclasses import dataclass
from typing import ClassVar

import jax

from .method import Method
from .newton import Newton

# Without a factorisation, `Adaptive` gets this many steps before `Newton` takes over. These steps
# cost about as much as a solve by `Newton`, so the wrong choice at most doubles the time.
GRADIENT_STEPS = 400


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Auto(Method):
    """Uses `InteriorPoint` wherever a factorisation is affordable, and matrix-free steps elsewhere.

    The matrix-free steps are those of `Adaptive`, up to 400 of them, and then those of `Newton`.
    Whichever method runs, `SOLVED` includes a second-order test.

    Example:
        >>> valley = ap.Problem(lambda x: 1e4 * (x[0] - x[1]) ** 2 + (x[1] - 1) ** 2)
        >>> bool(ap.solve(valley, [0.0, 5.0], method=ap.Auto()).success)
        True
    """

    default_steps: ClassVar[int] = GRADIENT_STEPS + Newton.default_steps
