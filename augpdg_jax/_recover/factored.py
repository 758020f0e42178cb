"""Solves the derivative's linear system with the solver's own tape and sparse factorisation.

The factor is of a regularised matrix. Three steps take the regularisation out of the answer, and
each runs only where the last has not sufficed.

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

# The first three numbers are powers of eps.
_REGULARISATION = 0.5  # A smaller shift needs fewer rounds, and gives a less stable factor.
_IF_INCONSISTENT = 0.33  # This shift is larger, since null vectors magnify rounding.
_ACCURACY = 0.65  # A correction that is this share of the solution ends the refinement.
_QUICK, _SLOW = 0.5, 0.98  # Steps 1 and 3 also end if a correction is this share of the last.
_MOST_ROUNDS = 500  # Each costs a solve with the factor.
_SETTLED = 2e-4  # A last correction below this share of the solution shows a consistent system.
_ROUNDING = 2  # A residual within so many units in the last place of its terms is rounding.
_RESOLVED = 0.5  # Step 2 is believed if it leaves this share of the residual, rounding included.

#: The part of a vector that belongs to the variables, and the constraints' part.
Pair = tuple[Array, Array]


def solve(shared: Shared, own: list[Array], width: int) -> Array:
    """For one tile of `(LinearSystem, target, plan)`, with the lanes first."""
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
        """A unit in the last place of the terms that each entry of the residual sums."""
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
    factor = e.factor(_REGULARISATION)
    refined = _refine(e, factor, jnp.ones_like(e.objective_scale, bool), _QUICK)
    size = e.norm(refined.solution)
    unfinished = refined.change > e.eps**_ACCURACY * size

    def finish() -> Pair:
        solution, resolved = _conjugate_gradients(e, factor, refined.solution, unfinished)
        solution = select(resolved, solution, refined.solution)
        inconsistent = ~resolved & (refined.change > _SETTLED * size)

        def least_squares() -> Pair:
            found = _refine(e, e.factor(_IF_INCONSISTENT), inconsistent, _SLOW)
            return select(inconsistent, _plus(found.solution, -found.rounds, found.last), solution)

        return jax.lax.cond(jnp.any(inconsistent), least_squares, lambda: solution)

    u, v = jax.lax.cond(jnp.any(unfinished), finish, lambda: refined.solution)
    return finite_or(u, 0), finite_or(v, 0)


def _equations(system: System, x: Array, y: Array, moving: Pair, target: Pair) -> _Equations:
    (zero,) = system.reduce("max", jnp.zeros_like(x))
    matrices, at = system.evaluate(system.blank(), x, y, zero + 1)
    first = first_scales(system, matrices, x, at, jnp.zeros_like(x), zero > 0)
    gradient = finite_or(at.gradient, 0)
    scale, _, size, objective_scale = local_scales(
        system, matrices, x, y, gradient, at.diagonal, FirstScales(first, zero + jnp.inf)
    )
    size, objective_scale = (jnp.where(a > 0, a, 1) for a in (size, objective_scale))
    unit = scale, objective_scale / size
    e = _Equations(system, matrices, moving, target, unit, objective_scale)
    return e._replace(target=e.masked(target))


class _Refinement(NamedTuple):
    solution: Pair
    last: Pair  # The last correction.
    change: Array  # The size of that correction.
    going: Array
    rounds: Array


def _refine(e: _Equations, factor: Any, lanes: Array, contraction: float) -> _Refinement:
    def one_round(old: _Refinement) -> _Refinement:
        step = e.correction(factor, e.residual(old.solution))
        solution, change = _plus(old.solution, 1, step), e.norm(step)
        going = (change > e.eps**_ACCURACY * e.norm(solution)) & (change < contraction * old.change)
        going &= old.rounds < _MOST_ROUNDS
        return select(old.going, _Refinement(solution, step, change, going, old.rounds + 1), old)

    none, zero = jax.tree.map(jnp.zeros_like, (e.target, e.objective_scale))
    start = _Refinement(none, none, zero + jnp.inf, lanes, zero)
    return jax.lax.while_loop(lambda state: jnp.any(state.going), one_round, start)


class _Search(NamedTuple):
    solution: Pair
    residual: Pair
    direction: Pair
    squared: Array  # The residual's product with its correction.
    going: Array
    rounds: Array


def _conjugate_gradients(
    e: _Equations, factor: Any, start: Pair, lanes: Array
) -> tuple[Pair, Array]:
    """The solution from `start` on, and the lanes in which it is more than magnified rounding."""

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
