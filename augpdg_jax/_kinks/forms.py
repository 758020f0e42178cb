"""The programs that a round may solve, and the maps between their variables and the user's."""

import enum
from dataclasses import replace
from typing import Any

from .._core.solution import Multipliers, Solution
from .._problem.model import Model
from .._problem.start import Start
from . import softening
from .lifting import Lifting, Modes


class Form(enum.IntEnum):
    WRITTEN = 0  # This is the user's own program.
    LIFTED = 1  # This is the smooth program, of `lifting.py`.
    SOFTENED = 2  # This is the program of `softening.py`.


def possible(lifting: Lifting) -> list[Form]:
    return list(Form) if lifting.may_soften else [Form.WRITTEN, Form.LIFTED]


def model(
    lifting: Lifting, form: Form, written: Model, modes: Modes, widths: Any, filler: Any = None
) -> Model:
    """The model of this form. `filler` is as in `Lifting.model`."""
    if form == Form.SOFTENED:
        return softening.model(lifting, written, widths)
    return lifting.model(written, modes, filler) if form == Form.LIFTED else written


def start(lifting: Lifting, form: Form, given: Start, lifted: Start) -> Start:
    """The start of this form, from the user's own start and from that of the smooth program."""
    if form != Form.SOFTENED:
        return lifted if form == Form.LIFTED else given
    count, y = len(lifting.written.layout("inequality").shapes), lifted.multipliers
    return Start(lifted.x[: len(given.x)], [*y[:count], *y[count + 1 :]], lifted.warm)


def lifted_start(lifting: Lifting, own: Start, t: Any, rows: Any) -> Start:
    """Adds the entries' variables and their rows' multipliers to the user's part of a start."""
    count, y = len(lifting.written.layout("inequality").shapes), own.multipliers
    return Start([*own.x, *lifting.split(t)], [*y[:count], rows, *y[count:]], own.warm)


def own_part(lifted: Solution) -> Solution:
    """A solution of the smooth program, without what the lifting has added."""
    found = lifted.multipliers
    multipliers = Multipliers(found.inequality[0], found.equality, found.lower[0], found.upper[0])
    return replace(lifted, x=lifted.x[0], multipliers=multipliers)


def with_own_part(lifted: Solution, own: Solution) -> Solution:
    """Puts `own` in place of the user's part of `lifted`, and keeps what the lifting added."""
    given, more = own.multipliers, lifted.multipliers
    lower, upper = (given.lower, *more.lower[1:]), (given.upper, *more.upper[1:])
    multipliers = Multipliers((given.inequality, more.inequality[1]), given.equality, lower, upper)
    return replace(own, x=(own.x, *lifted.x[1:]), multipliers=multipliers)
