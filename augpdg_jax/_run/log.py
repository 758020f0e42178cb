"""The log that `verbose=True` prints: what was found, a line a step, and how the solve ended.

Every line goes through an ordered callback, so it is printed as the solve runs, under `jit` too.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.solution import Solution, Status
from .._methods.method import Line, Method
from .._problem.model import Model

_COLUMNS = " step       objective  stationarity  feasibility  complementarity  step length"


def _halves(wide: Array) -> Array:
    # A direct cast to pairs of uint32 crashes XLA's CPU backend if a long reduction feeds it.
    bits = jax.lax.bitcast_convert_type(wide, np.uint64)
    return jnp.stack([bits.astype(np.uint32), (bits >> 32).astype(np.uint32)], axis=-1)


def _say(text: Callable[..., str], *values: Any, ordered: bool = True) -> None:
    # A callback may run on a thread that `with jax.enable_x64()` does not reach, where JAX would
    # round float64 arguments. So they travel as their bits.
    leaves, structure = jax.tree.flatten(values)
    wide = [jnp.result_type(leaf) == np.float64 for leaf in leaves]

    def say(*sent: Any) -> None:
        pairs = zip(map(np.array, sent), wide, strict=True)
        found = [a.view(np.float64)[..., 0] if is_wide else a for a, is_wide in pairs]
        print(text(*jax.tree.unflatten(structure, found)), flush=True)

    pairs = zip(leaves, wide, strict=True)
    sent = [_halves(a) if is_wide else a for a, is_wide in pairs]
    jax.debug.callback(say, *sent, ordered=ordered)


def _count(number: int, singular: str, plural: str) -> str:
    return f"{number:,} {singular if number == 1 else plural}"


def _findings(model: Model, first: Method) -> str:
    program = model.program
    sizes = (
        _count(program.variables.size, "variable", "variables"),
        _count(program.layout("inequality").size, "inequality", "inequalities"),
        _count(program.layout("equality").size, "equality", "equalities"),
        "bounds" if model.has_bounds else "no bounds",
    )
    if model.structure:
        found = "sparse; nonzeros: Jacobian {:,}, Hessian {:,}, factor {:,}"
        found = found.format(*model.structure.nonzeros)
    elif model.refusal:
        found = f"from arrays; the fast path was not taken: {model.refusal}"
    elif first.sparse:
        found = "from arrays; the fast path was not taken: it runs on a CPU only"
    else:
        found = "from arrays; the fast path was not taken: only Auto and InteriorPoint use it"
    return f"problem: {', '.join(sizes)}, in {model.dtype}\nderivatives: {found}"


def header(model: Model, method: Method) -> None:
    """`method` is the one that the user asked for."""
    text = _findings(model, method)
    _say(lambda: text)


def stage(method: Method) -> None:
    _say(lambda: f"method: {type(method).__name__}\n{_COLUMNS}{method.more_columns}")


def step(method: Method, line: Line, last_x: Array) -> None:
    """`last_x` is the point of the line before, or NaN if there is none."""
    length = jnp.max(jnp.abs(line.x - last_x))
    _say(functools.partial(_step, type(method)), line._replace(x=None), length)


def _step(method: type[Method], line: Line, length: np.ndarray) -> str:
    line, residuals = jax.tree.map(lambda a: a.item(), line), jax.tree.leaves(line.residuals)
    cells = (f"{a.item():{width}.2e}" for a, width in zip(residuals, (14, 13, 17), strict=True))
    moved = f"{length.item():.2e}" if length >= 0 else "-"
    more = method.format_more(*line.more)
    return f"{int(line.step):5d}{line.objective:16.7e}{''.join(cells)}{moved:>13}{more}"


def footer(solution: Solution) -> None:
    def text(status: np.ndarray, steps: np.ndarray) -> str:
        found, count = Status(int(status)), _count(int(steps), "step", "steps")
        advice = "" if found == Status.SOLVED else f": {found.message}"
        return f"{found.name} after {count}{advice}"

    _say(text, solution.status, solution.steps)


def batch(model: Model, method: Method, solutions: Solution) -> None:
    """A batch's whole log. Ordered callbacks do not work across devices, so it is one call."""
    findings, first = _findings(model, method), type(method.stages(model)[0][0]).__name__

    def text(status: np.ndarray, steps: np.ndarray) -> str:
        nothing: Any = None
        summary = Solution(nothing, nothing, nothing, status, steps, nothing)  # type: ignore[arg-type]
        return f"{findings}\nmethod: {first}\n{summary}"

    _say(text, solutions.status, solutions.steps, ordered=False)
