"""The constants and the Lyapunov function of Meng and Li's (2022) Theorem 1, for a given problem.

The paper takes the constants as known. Here they are estimated by sampling.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import settings
from .._core.arrays import PyTree, whole_number
from .._core.leaves import numeric
from .._core.problem import Problem
from .._core.solution import Solution, Trajectory
from .._core.trees import require_alike
from .._problem.model import Model
from .certificate import Constants, checked, distance
from .optimum import Optimum

# A slack or a singular value below this many times `sqrt(eps)` counts as zero, because the
# solution's own error could explain it.
_ZERO = 10
# `mu` counts as zero if it is below this many times `eps * L_f`.
_ROUNDING = 100
# No sample lies nearer to the solution than this share of the radius, because a difference of
# gradients would then be mostly rounding.
_NEAREST = 0.01


@settings.own()
def estimate_constants(
    problem: Problem,
    solution: Solution,
    params: PyTree = None,
    *,
    d0: float,
    key: Array,
    samples: int = 256,
) -> Constants:
    """Estimates `Constants` by autodiff at points of the ball of radius `sqrt(3) d0`.

    This is an estimate, not a proof: a sample can miss the worst point, so `mu` may come out too
    large and the Lipschitz constants too small. For quadratic functions it is exact.

    Raises:
        ValueError: If the problem is seen to break an assumption of the paper, which it names.

    Example:
        >>> problem = ap.Problem(lambda x: (x - 2) ** 2 / 2, lambda x: (x**2 - 1) / 2)
        >>> solution = ap.solve(problem, 0.0)
        >>> found = ap.theory.estimate_constants(problem, solution, d0=1, key=jax.random.key(0))
        >>> print(f"{found.mu:.2f} {found.L_g:.2f} {found.B_g:.2f}")
        1.00 1.00 2.73
    """
    at = _inequalities_only(problem, solution, params)
    radius, small = math.sqrt(3) * distance(d0), at.model.eps**0.5
    shape = whole_number(samples, "samples", 1), at.x.size
    directions = jax.random.normal(key, shape, at.x.dtype)
    growth, lipschitz, least = (
        np.asarray(a, float) for a in _sample(at.model, at.x, directions, radius)
    )
    if not np.isfinite(lipschitz).all():
        raise ValueError(
            f"Assumption 3 (smoothness) fails: a second derivative is not finite within {radius:g} "
            "of the solution. Try a smaller d0"
        )
    if (least[1:] < -small * lipschitz[1:]).any():
        raise ValueError(
            "The paper assumes convex constraints, but an entry of inequality is not convex"
        )

    rows, slopes = np.asarray(at.model.rows(at.x), float), np.linalg.norm(at.jacobian, axis=1)
    active = (np.asarray(at.y) > 0) | (rows >= -_ZERO * small * slopes)
    kappa = None
    if active.any():
        gradients = at.jacobian[active]
        unit = gradients / np.maximum(slopes[active], np.finfo(float).tiny)[:, None]
        independent = np.linalg.matrix_rank(unit, tol=_ZERO * small) == len(unit)
        kappa = np.linalg.svd(gradients, compute_uv=False)[-1] ** 2 if independent else 0.0
    return checked(
        Constants(
            mu=float(growth) if abs(growth) > _ROUNDING * at.model.eps * lipschitz[0] else 0.0,
            L_f=lipschitz[0],
            L_g=float(np.linalg.norm(lipschitz[1:])),
            B_g=float(np.linalg.norm(slopes + lipschitz[1:] * radius)),
            kappa=kappa,
            lambda_norm=float(np.linalg.norm(at.y)),
            g_inactive=None if active.all() else rows[~active].max(),
        )
    )


@jax.jit
def _sample(model: Model, centre: Array, directions: Array, radius: float) -> tuple[Array, ...]:
    """The least gradient growth in the sample, and two curvatures for each function.

    Those are the largest magnitude of an eigenvalue of its Hessian, and the least eigenvalue. The
    objective comes first, and the constraints follow it.
    """

    def values(x: Array) -> Array:
        return jnp.concatenate([model.objective(x)[None], model.rows(x)])

    def spectra(x: Array) -> Array:
        def ends(index: Array) -> Array:
            spectrum = jnp.linalg.eigvalsh(jax.jacrev(jax.grad(lambda x: values(x)[index]))(x))
            return jnp.stack([spectrum[0], spectrum[-1]])

        return jax.lax.map(ends, jnp.arange(1 + model.program.rows.size))

    # Half of the points are on the sphere, where extremes tend to be, and half are spread inside.
    # Random directions would miss a flat valley, so the axes of the Hessian's extreme eigenvalues
    # are sampled too.
    gradient = jax.grad(model.objective)
    axes = jnp.linalg.eigh(jax.jacrev(gradient)(centre))[1].T[jnp.array([0, -1])]
    shares = jnp.minimum(jnp.linspace(2, _NEAREST, len(directions), dtype=centre.dtype), 1)
    directions *= (shares / jnp.linalg.norm(directions, axis=1))[:, None]
    moves = radius * jnp.concatenate([axes, -axes, directions])
    points = centre[None] + moves
    extremes = jax.lax.map(spectra, jnp.concatenate([centre[None], points]))

    changes = jax.vmap(gradient)(points) - gradient(centre)[None]
    growth = jnp.sum(changes * moves, axis=1) / jnp.sum(moves * moves, axis=1)
    growth = jnp.minimum(jnp.min(jnp.where(radius > 0, growth, jnp.inf)), extremes[0, 0, 0])
    return growth, jnp.abs(extremes).max(axis=(0, 2)), extremes.min(axis=(0, 2))


@settings.own()
def lyapunov(
    problem: Problem, solution: Solution, path: Trajectory, params: PyTree = None, *, delta: float
) -> np.ndarray:
    """The Lyapunov function (32) at each entry of a trajectory, or of a batch of them.

    It is `|dx|^2 + |dlam|^2 + 2 delta dlam' J dx`, with differences from the solution and `J` the
    constraints' Jacobian there. At a certificate's `alpha` and `delta`, it falls by `gamma` each
    step.

    Example:
        >>> problem = ap.Problem(lambda x: x**2, lambda x: 1 - x)
        >>> path = ap.trajectory(problem, 0.0, steps=1, method=ap.AugPDG(0.1, 1.0))
        >>> ap.theory.lyapunov(problem, ap.solve(problem, 0.0), path, delta=0.1).round(2).tolist()
        [4.6, 4.08]
    """
    at = _inequalities_only(problem, solution, params)
    if not isinstance(path, Trajectory) or path.multipliers is None:
        raise ValueError("path must be a Trajectory with its iterates, made without record=")
    lead = path.step.shape
    given = numeric((path.x, path.multipliers.inequality))[0]
    wanted = numeric((solution.x, solution.multipliers.inequality))[0]
    require_alike(given, wanted, "path must be of the solution's problem", len(lead))

    def flat(tree: PyTree) -> np.ndarray:
        leaves = [np.asarray(a, float).reshape(*lead, -1) for a in jax.tree.leaves(tree)]
        return np.concatenate([np.zeros((*lead, 0)), *leaves], axis=-1)

    dx = flat(path.x) - np.asarray(at.x)
    dlam = flat(path.multipliers.inequality) - np.asarray(at.y)
    return (dx**2).sum(-1) + (dlam * (dlam + 2 * float(delta) * dx @ at.jacobian.T)).sum(-1)


def _inequalities_only(problem: Problem, solution: Solution, params: PyTree) -> Optimum:
    at = Optimum.of(problem, solution, params)
    bounded = any(np.isfinite(at.model.bound(side)).any() for side in ("lower", "upper"))
    if bounded or at.model.program.layout("equality").size:
        raise ValueError(
            "Theorem 1 assumes inequality constraints alone, but the problem has an equality or "
            "bounds. Write bounds as entries of inequality"
        )
    return at
