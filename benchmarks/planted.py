"""Random convex problems whose answer is known by construction, stated in wildly mixed units.

Each problem is drawn in coordinates `u` of size 1. The solver sees `x = unit * u`, and an objective
and constraints that are each multiplied by a unit of their own.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

import augpdg_jax as ap

VARIABLES, INEQUALITIES, EQUALITIES = 6, 6, 2
# A right answer has no larger error than this, in the coordinates of size 1.
WITHIN = {"float64": 1e-5, "float32": 1e-2}


def _objective(x: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    u = x / p["unit"]
    return p["f_unit"] * (u @ p["P"] @ u / 2 + p["q"] @ u)


def _planes(x: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    return p["g_unit"] * (p["G"] @ (x / p["unit"]) - p["d"])


def _balls(x: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    u = x / p["unit"]
    return _planes(x, p) + p["g_unit"] * p["curve"] * (u @ u)


def _equality(x: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    return p["h_unit"] * (p["E"] @ (x / p["unit"]) - p["b"])


PROBLEMS = {
    curved: ap.Problem(
        _objective,
        _balls if curved else _planes,
        _equality,
        lambda p: p["unit"] * p["lower"],
        lambda p: p["unit"] * p["upper"],
    )
    for curved in (False, True)
}


class Sample(NamedTuple):
    problem: ap.Problem
    x0: np.ndarray
    params: dict[str, np.ndarray]
    u: np.ndarray  # This is a solution, if the problem is feasible.
    unique: np.ndarray
    feasible: bool

    def in_dtype(self, dtype: str) -> "Sample":
        """The same problems, to be solved in this dtype. The solver rounds `params` itself."""
        return self._replace(x0=self.x0.astype(dtype))

    def without_units(self) -> "Sample":
        """The same problems with every unit set to 1, to be started from zero."""
        units = {name: np.ones_like(a) for name, a in self.params.items() if name.endswith("unit")}
        return self._replace(x0=np.zeros_like(self.x0), params=self.params | units)

    def solve(self, **settings: Any) -> ap.Solution:
        return ap.solve_batch(self.problem, self.x0, self.params, in_axes=0, **settings)


def draw(count: int, seed: int, curved: bool, feasible: bool) -> Sample:
    """Draws problems. A third are linear or have a singular Hessian, and half are degenerate."""
    rng, n, m = np.random.default_rng(seed), VARIABLES, INEQUALITIES

    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=(count, *shape))

    def some(chance: float, *shape: int) -> np.ndarray:
        return rng.random((count, *shape)) < chance

    def positive(*shape: int) -> np.ndarray:
        return rng.uniform(0.2, 2, (count, *shape))

    def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return (matrix @ vector[..., None])[..., 0]

    u, unique, degenerate = normal(n) * ~some(0.25, n), ~some(1 / 3), some(0.5, 1)
    root = normal(n, n) * (unique[:, None, None] | (some(0.5, 1, 1) & some(0.5, 1, n)))
    hessian = root @ root.mT / n + 0.1 * unique[:, None, None] * np.eye(n)[None]
    planes, equalities = normal(m, n) * ~some(0.3, m, n), normal(EQUALITIES, n)
    curve = positive(m) / 4 * some(0.4 * curved, m)
    # At most three constraints and bounds are active, so that a strictly feasible point exists.
    rank = np.argsort(np.argsort(rng.random((count, m + n))))
    presses = rank < rng.integers(0, 4, (count, 1))
    touches = presses | (degenerate & (rank == 3))
    force, slack = positive(m + n) * presses, positive(m + n) * ~touches
    planes += 0.5 * np.eye(m, n)[None] * ~planes.any(axis=2, keepdims=True)
    # These problems state their first constraint twice, and their first equality too.
    twice = degenerate[:, 0] & some(0.5)
    for array in (planes, curve, slack, equalities):
        array[twice, 1] = array[twice, 0]
    force[twice, 1] = force[twice, 0]

    side = np.where(some(0.5, n), 1, -1)
    near = np.where(touches[:, m:] | some(0.5, n), u + side * slack[:, m:], side * np.inf)
    far = np.where(some(0.3, n), u - side * 3 * positive(n), -side * np.inf)
    slopes = planes + 2 * curve[..., None] * u[:, None]
    pull = times(slopes.mT, force[:, :m]) + times(equalities.mT, normal(EQUALITIES))
    sides = times(planes, u) + curve * np.sum(u * u, axis=1, keepdims=True) + slack[:, :m]
    if not feasible:  # The last constraint contradicts a positive combination of the others.
        weights, signed = positive(m - 1) * some(0.5, m - 1), normal(EQUALITIES) * some(0.5, 1)
        weights[:, 0] += 0.5
        planes[:, -1] = -times(planes[:, :-1].mT, weights) - times(equalities.mT, signed)
        combined = np.sum(weights * sides[:, :-1], 1) + np.sum(signed * times(equalities, u), 1)
        sides[:, -1] = -combined - positive()
    params = {
        "P": hessian,
        "q": -times(hessian, u) - pull - side * force[:, m:],
        "G": planes,
        "curve": curve,
        "d": sides,
        "E": equalities,
        "b": times(equalities, u),
        "lower": np.minimum(near, far),
        "upper": np.maximum(near, far),
        "unit": 10 ** rng.uniform(-9, 9, (count, n)),
        "f_unit": 10 ** rng.uniform(-6, 6, count),
        "g_unit": 10 ** rng.uniform(-6, 6, (count, m)),
        "h_unit": 10 ** rng.uniform(-6, 6, (count, EQUALITIES)),
    }
    x0 = 3 * normal(n) * some(0.5, 1) * params["unit"]
    return Sample(PROBLEMS[curved], x0, params, u, unique, feasible)


def facing(count: int, seed: int, curved: bool) -> Sample:
    """Infeasible problems in which the last two constraints face each other across a narrow gap.

    They are two half-spaces, or a ball and either a ball or a half-space. The gap is 0.001 to 1.
    """
    sample, rng = draw(count, seed, curved, True), np.random.default_rng([seed, 1])
    normal = rng.normal(size=(count, VARIABLES))
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    gap, p = 10 ** rng.uniform(-3, 0, (count, 1)), sample.params
    for row, side, chance in ((-1, 1, 1.0), (-2, -1, 0.5)):
        edge = sample.u - side * normal * gap / 2
        curve = rng.uniform(0.05, 0.5, count) * (rng.random(count) < chance * curved)
        p["curve"][:, row], p["G"][:, row] = curve, side * normal - 2 * curve[:, None] * edge
        p["d"][:, row] = np.sum((p["G"][:, row] + curve[:, None] * edge) * edge, axis=1)
    return sample._replace(feasible=False)


def verdicts(sample: Sample, solution: ap.Solution) -> tuple[np.ndarray, np.ndarray]:
    """Says which statuses are right and which are false. The others honestly report a failure."""
    status, p = np.asarray(solution.status), sample.params
    claims = np.isin(status, [ap.Status.SOLVED, ap.Status.INFEASIBLE, ap.Status.UNBOUNDED])
    if not sample.feasible:
        return status == ap.Status.INFEASIBLE, claims & (status != ap.Status.INFEASIBLE)
    u = np.asarray(solution.x) / p["unit"]

    def value(u: np.ndarray) -> np.ndarray:
        return np.einsum("li,lij,lj->l", u, p["P"], u) / 2 + np.sum(p["q"] * u, axis=1)

    faults = [
        np.einsum("lij,lj->li", p["G"], u) + p["curve"] * np.sum(u * u, 1)[:, None] - p["d"],
        np.abs(np.einsum("lij,lj->li", p["E"], u) - p["b"]),
        np.abs(value(u) - value(sample.u))[:, None],
        np.abs(u - sample.u) * sample.unique[:, None],
    ]
    accurate = np.hstack(faults).max(axis=1) <= WITHIN[sample.x0.dtype.name]
    right = (status == ap.Status.SOLVED) & accurate
    return right, claims & ~right
