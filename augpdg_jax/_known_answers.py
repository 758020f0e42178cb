"""The problems of `python -m augpdg_jax check`. Their answers come from NumPy or a closed form."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import AugPDG, Problem, Status, examples, solve, solve_batch, trajectory_batch

_LANES = 512


class Case(NamedTuple):
    run: Callable[[], Array]
    expected: np.ndarray


def paper_iteration(device: Any, dtype: str) -> Case:
    """Iteration (7) on the problem of Section 4, from random starts."""
    steps, alpha, rho = 200, 0.02, 0.1
    starts = np.random.default_rng(0).uniform(0, 2, (2, _LANES, 10)).astype(dtype)
    p, q = starts.astype(float)
    s, lam = np.array(examples.PAPER_CAPACITIES), np.zeros((3, _LANES, 10))
    for _ in range(steps):
        y = np.maximum(rho * np.stack([p**2 + q**2 - s, -p, p - 4 * s]) + lam, 0)
        p = p - alpha * (2 * (p - 4 * s) + 2 * p * y[0] - y[1] + y[2])
        q = q - alpha * (2 * q + 2 * q * y[0])
        lam += alpha / rho * (y - lam)

    def run() -> Array:
        problem, method = examples.section4(), AugPDG(alpha, rho)
        path = trajectory_batch(
            problem, tuple(starts), steps=steps, every=steps, method=method, devices=[device]
        )
        return jnp.stack(path.x)[:, :, -1]

    return Case(run, np.stack([p, q]))


# It asks for the point of a ball that is nearest to the target. `params` is the squared radius.
_TARGET = 3.0, 4.0, 12.0
_TARGET_NORM = 13
_BALL = Problem(
    lambda x, _: jnp.sum((x - jnp.array(_TARGET, x.dtype)) ** 2), lambda x, square: x @ x - square
)


def _on_balls(device: Any, squares: Any) -> Any:
    x0 = np.zeros(3, squares.dtype)
    return solve_batch(_BALL, x0, squares, in_axes=(None, 0), devices=[device], progress=False)


def batch(device: Any, dtype: str) -> Case:
    """Some balls hold the target, and the others do not."""
    radii = np.linspace(1, 20, _LANES)

    def run() -> Array:
        found = _on_balls(device, (radii**2).astype(dtype))
        return jnp.where(found.success[:, None], found.x, jnp.nan)

    return Case(run, np.outer(np.minimum(radii / _TARGET_NORM, 1), _TARGET))


def infeasible_lanes(device: Any, dtype: str) -> Case:
    """No point lies in a ball whose squared radius is negative."""
    squares = np.linspace(1, 100, _LANES, dtype=dtype)
    squares[::8] *= -1
    expected = np.where(squares < 0, Status.INFEASIBLE, Status.SOLVED)
    return Case(lambda: _on_balls(device, squares).status, expected)


def gradient(device: Any, dtype: str) -> Case:
    """The nearest point is `radius * target / |target|`, which is easy to differentiate."""
    radii = np.linspace(1, 12, _LANES)
    slopes = jax.jit(jax.grad(lambda squares: _on_balls(device, squares).x.sum()))
    expected = sum(_TARGET) / _TARGET_NORM / (2 * radii)
    return Case(lambda: slopes((radii**2).astype(dtype)), expected)


def least_squares(_: Any, dtype: str) -> Case:
    """One problem with dense data, which the plan may place where it likes."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(2000, 30)), rng.normal(size=2000)
    problem = Problem(lambda x, data: jnp.sum((data[0] @ x - data[1]) ** 2))

    def run() -> Array:
        found = solve(problem, np.zeros(30, dtype), data)
        return jnp.where(found.success, found.x, jnp.nan)

    return Case(run, np.linalg.lstsq(*data)[0])


#: Each builds a case for a device and a dtype. The case runs with that device as JAX's default.
CASES: dict[str, Callable[[Any, str], Case]] = {
    f"Aug-PDG's steps, {_LANES} starts": paper_iteration,
    f"{_LANES} solves": batch,
    f"{_LANES} statuses": infeasible_lanes,
    f"{_LANES} gradients, under jit": gradient,
    "one dense solve": least_squares,
}
