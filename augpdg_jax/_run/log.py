"""The log that `verbose=True` prints: the plan, a line for each step, and how the solve ended.

Under `jit`, every line goes through an ordered callback, so it is still printed as the solve runs.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import is_readable
from .._core.solution import Solution, Status, advice
from .._kinks.forms import Form
from .._kinks.lifting import Lifting
from .._methods.method import Line, Method
from .._plan.placement import is_staging
from .._plan.plan import Plan, Stage
from .._problem.model import Model
from .call import Call
from .watching import Sight, View

_COLUMNS = " step       objective  stationarity  feasibility  complementarity  step length"
_FORMS = {
    Form.WRITTEN: "as written",
    Form.LIFTED: "with its kinks made smooth",
    Form.SOFTENED: "with its kinks softened",
}


def _halves(wide: Array) -> Array:
    # A direct cast to pairs of uint32 crashes XLA's CPU backend if a long reduction feeds it.
    bits = jax.lax.bitcast_convert_type(wide, np.uint64)
    return jnp.stack([bits.astype(np.uint32), (bits >> 32).astype(np.uint32)], axis=-1)


def _say(text: Callable[..., str], *values: Any, ordered: bool = True) -> None:
    """Prints `text(*values)` unless that is empty, now or when the user's program runs."""
    leaves, structure = jax.tree.flatten(values)

    def say(*known: Any) -> None:
        if line := text(*jax.tree.unflatten(structure, known)):
            print(line, flush=True)

    if all(map(is_readable, leaves)) and not is_staging():
        say(*jax.device_get(leaves))
        return
    # A callback may run on a thread that `with jax.enable_x64()` does not reach, where JAX would
    # round float64 arguments. So each float64 is sent as two 32-bit integers that hold its bits.
    wide = [jnp.result_type(leaf) == np.float64 for leaf in leaves]

    def receive(*sent: Any) -> None:
        pairs = zip(map(np.array, sent), wide, strict=True)
        say(*(a.view(np.float64)[..., 0] if is_wide else a for a, is_wide in pairs))

    pairs = zip(leaves, wide, strict=True)
    sent = [_halves(a) if is_wide else a for a, is_wide in pairs]
    jax.debug.callback(receive, *sent, ordered=ordered)


def _count(number: int, singular: str, plural: str) -> str:
    return f"{number:,} {singular if number == 1 else plural}"


def summary(model: Model, lifting: Lifting | None, venue: str) -> str:
    program = model.program
    sizes = (
        _count(program.variables.size, "variable", "variables"),
        _count(program.layout("inequality").size, "inequality", "inequalities"),
        _count(program.layout("equality").size, "equality", "equalities"),
        "bounds" if model.has_bounds else "no bounds",
    )
    kinks = f"\nkinks: {lifting.describe()}" if lifting else ""
    device = f"\ndevice: {venue}" if venue else ""
    return f"problem: {', '.join(sizes)}, in {model.dtype}{kinks}{device}"


def plan(chosen: Plan, view: View | None) -> str:
    """Describes a plan. Each round of a solve with kinks has a `view`."""
    return f"round: the problem {_FORMS[view.form]}\n{chosen}" if view else str(chosen)


def heading(text: str) -> None:
    _say(lambda: text)


def step(call: Call, stage: Stage, sight: Sight) -> None:
    """Prints the line of an iterate, after the headings if it is a stage's first."""
    method = type(stage.method or call.method)
    headings = (
        f"{method.__name__} goes on:\n" * stage.follows + f"{_COLUMNS}{method.more_columns}\n"
    )

    def text(line: Line, first: np.ndarray, length: np.ndarray) -> str:
        return headings * bool(first) + _row(method, line, length) if line.step >= 0 else ""

    _say(text, sight.line._replace(x=None, y=None), sight.first, sight.length)


def _row(method: type[Method], line: Line, length: np.ndarray) -> str:
    line, residuals = jax.tree.map(lambda a: a.item(), line), jax.tree.leaves(line.residuals)
    cells = (f"{a.item():{width}.2e}" for a, width in zip(residuals, (14, 13, 17), strict=True))
    moved = f"{length.item():.2e}" if length >= 0 else "-"
    more = method.format_more(*line.more)
    return f"{int(line.step):5d}{line.objective:16.7e}{''.join(cells)}{moved:>13}{more}"


def footer(solution: Solution) -> None:
    like = np.zeros((), solution.objective.dtype)

    def text(status: np.ndarray, steps: np.ndarray) -> str:
        found, count = Status(int(status)), _count(int(steps), "step", "steps")
        remedy = "" if found == Status.SOLVED else f": {advice(found, like)}"
        return f"{found.name} after {count}{remedy}"

    _say(text, solution.status, solution.steps)


def batch(header: str, solutions: Solution) -> None:
    """Prints a batch's whole log in one call, since ordered callbacks fail across devices."""
    dtype = solutions.objective.dtype

    def text(status: np.ndarray, steps: np.ndarray) -> str:
        nothing: Any = None
        counts = Solution(nothing, np.zeros((), dtype), nothing, status, steps, nothing)  # type: ignore[arg-type]
        return f"{header}\n{counts}"

    _say(text, solutions.status, solutions.steps, ordered=False)
