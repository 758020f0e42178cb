"""What a solve with kinks carries from one round to the next."""

import enum
from typing import NamedTuple

from jax import Array

from .._core.solution import Solution
from .._problem.model import Model
from .._problem.start import Start
from .lifting import Modes


class Round(enum.IntEnum):
    NONE = 0  # No round has been run yet.
    ESCAPE = 1  # Nothing is solved. The review looks at a lower point beside the last solution.
    WRITTEN = 2  # The problem is solved as it was written.
    LIFTED = 3  # The smooth program is solved.
    CHECK = 4  # The smooth program's stopping test is run with each `t` moved on to its kink.
    DONE = 5


class Request(NamedTuple):
    """What the user has asked for."""

    model: Model
    start: Start
    tol: Array
    max_steps: Array


class Course(NamedTuple):
    """The state of one lane between two rounds. It begins as zeros."""

    round: Array  # The round to run next. When `review` gets the course, that round has been run.
    # The most steps for the user's program and for the smooth one. A negative limit skips it.
    limits: tuple[Array, Array]
    modes: Modes
    start: Start  # The smooth program's next start.
    setbacks: Array  # The number of rounds that have brought no lower point.
    tried_written: Array  # Whether the problem has been solved as it was written.
    answer: Solution  # What the user would get if the solve ended now.
    lifted: Solution  # The smooth program's latest result.
    by_lifting: Array  # Whether the answer is a solution of the smooth program.
    level: Array  # The lowest objective at which the smooth program has been solved.
    turned_at: Array  # The objective at the last solution where a penalty was moved.
    loose: Array  # Marks the entries whose `t` the last round has left above their kink.
