"""What a solve with kinks carries from one round to the next."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._core.arrays import PyTree
from .._core.solution import Multipliers, Residuals, Solution
from .._problem.model import Model
from .._problem.start import Start
from . import forms
from .lifting import Lifting, Modes


class Round(enum.IntEnum):
    NONE = 0  # No round has been run yet.
    ESCAPE = 1  # Nothing is solved. The review looks at a lower point beside the last solution.
    WRITTEN = 2  # The problem is solved as it was written.
    SOFTENED = 3  # The softened program is solved.
    LIFTED = 4  # The smooth program is solved.
    CHECK = 5  # The smooth program's stopping test is run with each `t` moved on to its kink.
    DONE = 6


class Request(NamedTuple):
    """What the user has asked for."""

    model: Model
    start: Start
    tol: Array
    max_steps: Array


class Course(NamedTuple):
    """The state of one lane between two rounds."""

    round: Array  # The round to run next. When `review` gets the course, that round has been run.
    limits: tuple[Array, ...]  # The most steps for each possible `Form`. A negative limit skips it.
    modes: Modes
    # The widths of a softened round, and zeros for any other. It is `None` if there can be none.
    widths: Array | None
    softenings: Array  # The number of softened rounds that have been asked for.
    start: Start  # The smooth program's next start, which includes the softened one's.
    setbacks: Array  # This counts the rounds that have brought no lower point.
    tried_written: Array  # Whether the problem has been solved as it was written.
    rough: Array  # This is false once the kinks seem not to be what stops the solve.
    answer: Solution  # What the user would get if the solve ended now.
    lifted: Solution  # The smooth program's latest result.
    by_lifting: Array  # Whether the answer is a solution of the smooth program.
    level: Array  # The lowest objective at which the smooth program has been solved.
    turned_at: Array  # The objective at the last solution where a penalty was moved.
    loose: Array  # Marks the entries whose `t` the last round has left above their kink.


def blank_course(lifting: Lifting, lanes: tuple[int, ...]) -> Course:
    """The course before the first round."""
    program, possible = lifting.written, forms.possible(lifting)

    def zeros(shape: tuple[int, ...] = (), kind: Any = program.dtype) -> Any:
        return np.zeros((*lanes, *shape), kind)

    def solution(x: PyTree, inequality: PyTree) -> Solution:
        multipliers = Multipliers(inequality, equality, x, x)
        return Solution(x, number, multipliers, count, count, Residuals(*[number] * 3))

    layouts = program.variables, program.layout("inequality"), program.layout("equality")
    x, inequality, equality = (a.tree(list(map(zeros, a.shapes))) for a in layouts)
    number, count, no = zeros(), zeros((), np.int32), zeros((), bool)
    modes = lifting.blank_modes(lanes)
    t = zeros((lifting.entries.size - lifting.cones,)), modes.floor
    lifted = solution((x, *t), (inequality, modes.penalty))
    rows = jax.tree.leaves((lifted.multipliers.inequality, equality))
    return Course(
        round=count,
        limits=(count,) * len(possible),
        modes=modes,
        widths=modes.side if forms.Form.SOFTENED in possible else None,
        softenings=count,
        start=Start(jax.tree.leaves(lifted.x), rows, no),
        setbacks=count,
        tried_written=no,
        rough=~no,
        answer=solution(x, inequality),
        lifted=lifted,
        by_lifting=no,
        level=number,
        turned_at=number,
        loose=zeros((lifting.entries.size,), bool),
    )
