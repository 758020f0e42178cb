"""Solves the derivative's linear system with the solver's own tape and sparse factorisation.

The factor is of a regularised matrix, and iterative refinement removes the regularisation. If the
system is singular, that gives the solution of least norm. If it is also inconsistent, each round
adds the same null vector, and taking those away leaves a least-squares solution. That last
rule is model-derived.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import finite_or
from .._core.lanes import Shared
from .._model.scales import first_scales, local_scales
from .._model.system import System, padded, rigid
from .._model.tile import sizes, system_of, working_dtype

_REGULARISATION = 0.5  # a power of eps; a smaller shift needs fewer rounds, and factorises worse
_IF_INCONSISTENT = 0.33  # likewise, and a larger shift, since null vectors magnify rounding
_ACCURACY = 0.65  # likewise: a correction that small ends the refinement
_CONTRACTION = 0.98  # so does one that has not shrunk by this; nearer 1 waits on worse conditioning
_MOST_ROUNDS = 500  # each costs a solve with the factor
_SETTLED = 1 / (10 * _MOST_ROUNDS)  # of the solution; a null vector that each round adds is more


class _Rounds(NamedTuple):
    u: Array
    v: Array
    du: Array
    dv: Array
    change: Array
    converged: Array
    going: Array
    done: Array


def solve(shared: Shared, own: list[Array], width: int) -> Array:
    """For one tile of `(LinearSystem, target)`, with the lanes first."""

    def lane(own: list[Array]) -> tuple[Array, ...]:
        (model, x, y, moving), target = shared.fill(own)
        (n, m), cut = sizes(model), x.size
        parts = (x, y), *((a[:cut], a[cut:]) for a in (moving.astype(x.dtype), target))
        return tuple(
            padded(a.astype(working_dtype(model)), size)
            for pair in parts
            for a, size in zip(pair, (n, m), strict=True)
        )

    system = system_of(*shared.part(lambda arguments: arguments[0].model, own), width)
    u, v = system.call(_refined, (), *jax.vmap(lane, out_axes=1, axis_size=width)(own))
    program = shared.fill(own)[0].model.program
    return jnp.concatenate([u[: program.variables.size], v[: program.rows.size]]).T.astype(
        program.dtype
    )


def _refined(
    system: System, x: Array, y: Array, free: Array, active: Array, top: Array, bottom: Array
) -> tuple[Array, Array]:
    (zero,), eps = system.reduce("max", jnp.zeros_like(x)), float(jnp.finfo(x.dtype).eps)
    free, active = free > 0, active > 0
    matrices, at = system.evaluate(system.blank(), x, y, zero + 1)
    first = first_scales(system, matrices, x, at, jnp.zeros_like(x), zero > 0)
    gradient = finite_or(at.gradient, 0)
    scale, _, size, objective_scale = local_scales(
        system, matrices, x, y, gradient, at.diagonal, first, jnp.inf
    )
    size, objective_scale = (jnp.where(a > 0, a, 1) for a in (size, objective_scale))
    a, b = objective_scale / scale / scale, size * (size / objective_scale)

    def refine(lanes: Array, small: float) -> _Rounds:
        taken_out = rigid(x.dtype)
        diagonals = jnp.where(free, small * a, taken_out), jnp.where(active, small * b, taken_out)
        factor = system.factor(matrices, *diagonals)[0]

        def one_round(old: _Rounds) -> _Rounds:
            upper = top - system.hessian(matrices, old.u) - system.transposed(matrices, old.v)
            lower = bottom - system.jacobian(matrices, old.u)
            du, dv = system.solve(factor, jnp.where(free, upper, 0), jnp.where(active, lower, 0))
            du, dv = jnp.where(free, du, 0), jnp.where(active, dv, 0)
            u, v = old.u + du, old.v + dv
            scaled = du / scale, dv * size / objective_scale, u / scale, v * size / objective_scale
            norms = system.reduce("max max max max", *map(jnp.abs, scaled))
            change, total = jnp.maximum(*norms[:2]), jnp.maximum(*norms[2:])
            going = (change > eps**_ACCURACY * total) & (change < _CONTRACTION * old.change)
            converged = change <= _SETTLED * total
            new = _Rounds(
                u, v, du, dv, change, converged, going & (old.done < _MOST_ROUNDS), old.done + 1
            )
            return jax.tree.map(lambda a, b: jnp.where(old.going, a, b), new, old)

        u, v = jnp.zeros_like(x), jnp.zeros_like(y)
        start = _Rounds(u, v, u, v, zero + jnp.inf, lanes, lanes, zero)
        return jax.lax.while_loop(lambda rounds: jnp.any(rounds.going), one_round, start)

    found = refine(zero == 0, eps**_REGULARISATION)

    def least_squares() -> tuple[Array, Array]:
        r = refine(~found.converged, eps**_IF_INCONSISTENT)
        pairs = (found.u, r.u - r.done * r.du), (found.v, r.v - r.done * r.dv)
        u, v = (jnp.where(found.converged, *pair) for pair in pairs)
        return u, v

    u, v = jax.lax.cond(jnp.any(~found.converged), least_squares, lambda: (found.u, found.v))
    return finite_or(u, 0), finite_or(v, 0)
