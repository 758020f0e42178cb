"""Solves the derivative's linear system with the solver's own tape and sparse factorisation.

The matrix is regularised before it is factorised. Three stages remove the effect of that from the
answer, and each runs only in the lanes where the one before was not enough.

1. Iterative refinement. If the system is singular, it gives the solution of least norm.
2. Conjugate gradients, with the factor as their preconditioner, resolve curvature that is fainter
   than the regularisation. Arioli, Duff, Gratton and Pralet (2007) do the same with GMRES, whose
   stored basis would not suit a tile of lanes.
3. If the system is singular and inconsistent, each round of refinement adds the same null vector.
   Taking those away leaves a least-squares solution.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.arrays import finite_or, select
from .._core.lanes import Shared
from .._kkt.scales import first_scales, local_scales
from .._kkt.system import System, padded, rigid
from .._problem.scales import FirstScales

# The matrix is shifted by `eps` to this power. A smaller shift needs fewer rounds of refinement,
# and gives a less stable factor.
_SHIFT_POWER = 0.5
# An inconsistent system gets a larger shift, because its null vectors magnify rounding.
_INCONSISTENT_SHIFT_POWER = 0.33
# Refinement ends when a correction, relative to the solution, is below `eps` to this power.
_ACCURACY_POWER = 0.65
# Refinement also ends when a correction is more than this share of the one before. The first stage
# gives up early, because conjugate gradients follow it.
_FIRST_CONTRACTION, _LEAST_SQUARES_CONTRACTION = 0.5, 0.98
# No stage takes more rounds than this. Each round costs a solve with the factor.
_MOST_ROUNDS = 500
# If the last correction is below this share of the solution, the system is consistent.
_SETTLED = 2e-4
# A residual within this many units in the last place of its terms is only rounding.
_ROUNDING = 2
# Conjugate gradients are believed if they leave less than this share of the residual, counting
# rounding as part of what they leave.
_RESOLVED = 0.5

#: A vector in two parts: the variables' entries and the constraints' entries.
Pair = tuple[Array, Array]


def solve(shared: Shared, own: list[Array], width: int) -> Array:
    """Solves one tile's systems. The arguments hold `(LinearSystem, target, plan)`, lanes first."""
    backend = shared.fill(own)[2].backend

    def lane(own: list[Array]) -> tuple[Array, ...]:
        (model, x, y, moving), target, _ = shared.fill(own)
        (n, m), cut = backend.sizes(model), x.size
        parts = (x, y), *((a[:cut], a[cut:]) for a in (moving.astype(x.dtype), target))
        return tuple(
            padded(a.astype(backend.dtype(model)), size)
            for pair in parts
            for a, size in zip(pair, (n, m), strict=True)
        )

    system = backend.system(*shared.part(lambda arguments: arguments[0].model, own), width, True)
    u, v = system.call(_solved, (), *jax.vmap(lane, out_axes=1, axis_size=width)(own))
    program = shared.fill(own)[0].model.program
    return jnp.concatenate([u[: program.variables.size], v[: program.rows.size]]).T.astype(
        program.dtype
    )


class _Equations(NamedTuple):
    """`[[H, J'], [J, 0]] solution = target`, on the entries that are `moving`."""

    system: System
    # The system's own form of its matrices, which only the system reads.
    matrices: Any
    moving: Pair
    target: Pair
    unit: Pair  # The scales of the variables and of the multipliers.
    objective_scale: Array

    def masked(self, vector: Pair) -> Pair:
        return jax.tree.map(lambda moving, a: jnp.where(moving, a, 0), self.moving, vector)

    def product(self, vector: Pair, form: str = "plain") -> Pair:
        (u, v), system, matrices = vector, self.system, self.matrices
        top = system.hessian(matrices, u, form) + system.transposed(matrices, v, form)
        return self.masked((top, system.jacobian(matrices, u, form)))

    def residual(self, solution: Pair) -> Pair:
        return jax.tree.map(jnp.subtract, self.target, self.product(solution))

    def rounding(self, solution: Pair) -> Pair:
        """For each entry of the residual, one unit in the last place of the terms that it sums."""
        terms = self.product(jax.tree.map(jnp.abs, solution), "magnitude")
        return jax.tree.map(lambda a, b: self.eps * (a + jnp.abs(b)), terms, self.target)

    def factor(self, power: float) -> Any:
        def shift(moving: Array, unit: Array) -> Array:
            regular = self.eps**power * self.objective_scale / unit / unit
            return jnp.where(moving, regular, rigid(unit.dtype))

        return self.system.factor(self.matrices, *map(shift, self.moving, self.unit))[0]

    def correction(self, factor: Any, residual: Pair) -> Pair:
        return self.masked(self.system.solve(factor, *residual))

    def norm(self, vector: Pair) -> Array:
        scaled = jax.tree.map(lambda a, unit: jnp.abs(a) / unit, vector, self.unit)
        return jnp.maximum(*self.system.reduce("max max", *scaled))

    def dot(self, first: Pair, second: Pair) -> Array:
        return jnp.add(*self.system.reduce("sum sum", *map(jnp.multiply, first, second)))

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.objective_scale.dtype).eps)


def _plus(vector: Pair, factor: Array | int, other: Pair) -> Pair:
    return vector[0] + factor * other[0], vector[1] + factor * other[1]


def _solved(
    system: System, x: Array, y: Array, free: Array, active: Array, top: Array, bottom: Array
) -> Pair:
    e = _equations(system, x, y, (free > 0, active > 0), (top, bottom))
    factor = e.factor(_SHIFT_POWER)
    refined = _refine(e, factor, jnp.ones_like(e.objective_scale, bool), _FIRST_CONTRACTION)
    size = e.norm(refined.solution)
    unfinished = refined.correction_size > e.eps**_ACCURACY_POWER * size

    def finish() -> Pair:
        solution, resolved = _conjugate_gradients(e, factor, refined.solution, unfinished)
        solution = select(resolved, solution, refined.solution)
        inconsistent = ~resolved & (refined.correction_size > _SETTLED * size)

        def least_squares() -> Pair:
            found = _refine(
                e, e.factor(_INCONSISTENT_SHIFT_POWER), inconsistent, _LEAST_SQUARES_CONTRACTION
            )
            return select(
                inconsistent, _plus(found.solution, -found.rounds, found.last_correction), solution
            )

        return jax.lax.cond(jnp.any(inconsistent), least_squares, lambda: solution)

    u, v = jax.lax.cond(jnp.any(unfinished), finish, lambda: refined.solution)
    return finite_or(u, 0), finite_or(v, 0)


def _equations(system: System, x: Array, y: Array, moving: Pair, target: Pair) -> _Equations:
    (zero,) = system.reduce("max", jnp.zeros_like(x))
    matrices, at = system.evaluate(system.blank(), x, y, zero + 1)
    first = first_scales(system, matrices, x, at, jnp.zeros_like(x), zero > 0)
    finite, free = at._replace(gradient=finite_or(at.gradient, 0)), system.lower < system.upper
    scale, _, size, objective_scale = local_scales(
        system, matrices, free, x, y, finite, FirstScales(first, zero + jnp.inf)
    )
    size, objective_scale = (jnp.where(a > 0, a, 1) for a in (size, objective_scale))
    unit = scale, objective_scale / size
    e = _Equations(system, matrices, moving, target, unit, objective_scale)
    return e._replace(target=e.masked(target))


class _Refinement(NamedTuple):
    solution: Pair
    last_correction: Pair
    correction_size: Array
    going: Array
    rounds: Array


def _refine(e: _Equations, factor: Any, lanes: Array, contraction: float) -> _Refinement:
    def one_round(old: _Refinement) -> _Refinement:
        step = e.correction(factor, e.residual(old.solution))
        solution, change = _plus(old.solution, 1, step), e.norm(step)
        going = (change > e.eps**_ACCURACY_POWER * e.norm(solution)) & (
            change < contraction * old.correction_size
        )
        going &= old.rounds < _MOST_ROUNDS
        return select(old.going, _Refinement(solution, step, change, going, old.rounds + 1), old)

    none, zero = jax.tree.map(jnp.zeros_like, (e.target, e.objective_scale))
    start = _Refinement(none, none, zero + jnp.inf, lanes, zero)
    return jax.lax.while_loop(lambda state: jnp.any(state.going), one_round, start)


class _Search(NamedTuple):
    solution: Pair
    residual: Pair
    direction: Pair
    squared: Array  # The residual's squared norm in the preconditioner's metric.
    going: Array
    rounds: Array


def _conjugate_gradients(
    e: _Equations, factor: Any, start: Pair, lanes: Array
) -> tuple[Pair, Array]:
    """Improves `start`, and marks the lanes in which the gain is not just magnified rounding."""

    def beyond_rounding(solution: Pair, residual: Pair) -> Array:
        excess = _plus(jax.tree.map(jnp.abs, residual), -_ROUNDING, e.rounding(solution))
        return jnp.maximum(*e.system.reduce("max max", *excess)) > 0

    def one_round(old: _Search) -> _Search:
        step = e.correction(factor, old.residual)
        squared = e.dot(old.residual, step)
        direction = _plus(step, squared / old.squared, old.direction)
        image = e.product(direction)
        length = squared / e.dot(direction, image)
        solution = _plus(old.solution, length, direction)
        residual = _plus(old.residual, -length, image)
        going = old.going & jnp.isfinite(length) & (old.rounds < _MOST_ROUNDS)
        going &= beyond_rounding(old.solution, old.residual)
        going &= e.norm(step) > e.eps * e.norm(old.solution)
        new = _Search(solution, residual, direction, squared, going, old.rounds + 1)
        return select(going, new, old._replace(going=going))

    first, zero = e.residual(start), jnp.zeros_like(e.objective_scale)
    search = _Search(start, first, jax.tree.map(jnp.zeros_like, start), zero + 1, lanes, zero)
    solution = jax.lax.while_loop(lambda state: jnp.any(state.going), one_round, search).solution
    moved, before, after = jax.tree.map(
        jnp.abs, (_plus(solution, -1, start), first, e.residual(solution))
    )
    left = e.dot(moved, _plus(after, 1, e.rounding(solution)))
    return solution, left < _RESOLVED * e.dot(moved, before)
