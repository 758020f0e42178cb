"""The softened program, in which each kink is replaced by a soft maximum of its pieces.

A penalty holds a kink to one piece, which suits a point near its solution. A solve that has many
kinks to cross does better with a smoothing method, whose widths shrink from round to round. The
last such round shows which kinks the solution lies on, and the smooth program then finishes.
"""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._compiler.tracing.code import trace
from .._core import settings
from .._core.arrays import PyTree
from .._core.solution import Solution
from .._problem.model import Model
from .._problem.program import Program
from .kinds import Kink
from .lifting import Lifting
from .sites import Doubt, Site

# The first width is this share of its entry's change. Each later one is smaller by this factor.
_FIRST_SHARE, _NARROWING = 0.03, 0.1


def share(number: Array, tol: Array) -> Array:
    """The widths of the softened round with this number, as a share of the entries' changes."""
    return _FIRST_SHARE * _NARROWING ** (number - 1).astype(tol.dtype)


def is_narrow(number: Array, tol: Array) -> Array:
    """Whether this round is near enough to the user's problem for Newton's method to finish."""
    return share(number, tol) < jnp.sqrt(tol)


def widths(lifting: Lifting, changes: Array, number: Array, tol: Array) -> Array:
    """An entry that does not move here, as behind a dead neuron, gets its site's mean change."""
    raised = [jnp.maximum(a, jnp.mean(a)).ravel() for a in lifting.entries.split(changes)]
    return share(number, tol) * jnp.concatenate(raised)


def as_seen_by_user(lifting: Lifting, found: Solution, number: Array, tol: Array) -> Solution:
    """A softened round's result, whose residuals cannot be known to be below the widths' share."""
    least, old = share(number, tol), found.residuals
    violation = least * ("inequality" in _kinked(lifting))
    stationarity = jnp.maximum(old.stationarity, least)
    feasibility = jnp.maximum(old.feasibility, violation)
    residuals = replace(old, stationarity=stationarity, feasibility=feasibility)
    return replace(found, residuals=residuals)


def excess(site: Site, kink: Kink, width: Array) -> Array:
    """What softening adds to each entry's value. A width of zero adds nothing."""
    value, width = kink.value, width.astype(kink.value.dtype)
    if site.doubt == Doubt.CONDITIONAL:  # Its pieces may touch without crossing.
        return jnp.zeros_like(value)
    safe = jnp.where(width > 0, width, 1)
    if site.kind.is_cone:
        return jnp.where(width > 0, jnp.sqrt(value**2 + safe**2) - value, 0)
    side = jnp.where(kink.side < 0, -1, 1)
    gaps = (kink.pieces(value) - value[..., None]) * (side / safe)[..., None]
    # No gap is above zero, except in a table that has a jump.
    return side * width * jnp.log(jnp.sum(jnp.exp(jnp.minimum(gaps, 1)), axis=-1))


def model(lifting: Lifting, written: Model, widths: Any) -> Model:
    """The softened model. The widths are the last constant of each function that has kinks."""
    constants = {name: [*written.constants[name], widths] for name in _kinked(lifting)}
    return replace(written, program=_program(lifting), constants=written.constants | constants)


def _kinked(lifting: Lifting) -> list[str]:
    return [name for name, found in lifting.findings.items() if found.sites]


@functools.lru_cache(32)
@settings.own()
def _program(lifting: Lifting) -> Program:
    written, shapes = lifting.written, lifting.shapes
    x = [jax.ShapeDtypeStruct(shape, written.dtype) for shape in written.variables.shapes]
    widths = jax.ShapeDtypeStruct((lifting.entries.size,), written.dtype)

    def function(name: str, constants: list[Any], widths: Array, *arguments: Array) -> PyTree:
        results, _ = lifting.evaluate([name], {name: constants}, arguments, _softened, [widths])
        return written.code[name].output.tree(results[name])

    code = dict(written.code)
    for name in _kinked(lifting):
        arguments = shapes.constants[name], widths, *x, *shapes.params
        code[name] = trace(functools.partial(function, name), *arguments)
    return replace(written, code=code)


def _softened(site: Site, kink: Kink, given: tuple[Array]) -> tuple[Array, None]:
    return kink.result(kink.value + excess(site, kink, *given)), None
