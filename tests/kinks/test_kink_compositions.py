"""Random convex compositions of kinks have the optimal value that CVXPY finds."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import augpdg_jax as ap

SIZE, LANES = 4, 6

# Each pair is the same function, in JAX and in CVXPY. The atoms take a vector that is linear in the
# variables.
ATOMS = [
    (lambda r: jnp.abs(r).sum(), cp.norm1),
    (lambda r: jnp.sqrt(r @ r), cp.norm2),
    (lambda r: jnp.abs(r).max(), cp.norm_inf),
    (jnp.max, cp.max),
    (lambda r: -jnp.min(r), lambda r: -cp.min(r)),
    (lambda r: jnp.clip(r, 0.5).sum(), lambda r: cp.sum(cp.maximum(r, 0.5))),
    (lambda r: jnp.where(r > 0, 2 * r, -r).sum(), lambda r: cp.sum(cp.maximum(2 * r, -r))),
]
JOINS = [
    (lambda a, b: a + b / 2,) * 2,
    (jnp.maximum, cp.maximum),
    (lambda a, b: jnp.exp(a / 10) + b, lambda a, b: cp.exp(a / 10) + b),
    (lambda a, b: a - jnp.minimum(1 - b, 0), lambda a, b: a - cp.minimum(1 - b, 0)),
]


def composition(rng, depth):
    """A function of the variables, a shift, and which of the two libraries to use."""
    if not depth:
        atom, matrix = ATOMS[rng.integers(len(ATOMS))], rng.normal(size=(3, SIZE))
        return lambda x, shift, library: atom[library](matrix @ (x - shift))
    join, parts = JOINS[rng.integers(len(JOINS))], [composition(rng, depth - 1) for _ in range(2)]
    return lambda x, shift, library: join[library](*(part(x, shift, library) for part in parts))


@pytest.mark.parametrize("seed", range(5))
def test_a_random_composition(seed):
    rng = np.random.default_rng(seed)
    cost, limited, shifts = composition(rng, 2), composition(rng, 1), rng.normal(size=(LANES, SIZE))
    problem = ap.Problem(
        lambda x, shift: cost(x, shift, 0) + x @ x,
        lambda x, shift: limited(x, shift / 2, 0) - 3,
        lower=-2,
    )
    found = ap.solve_batch(problem, np.zeros(SIZE), shifts, in_axes=(None, 0))
    assert found.success.all(), found
    for shift, value in zip(shifts, found.objective.tolist(), strict=True):
        x = cp.Variable(SIZE)
        goal = cp.Minimize(cost(x, shift, 1) + cp.sum_squares(x))
        expected = cp.Problem(goal, [limited(x, shift / 2, 1) <= 3, x >= -2]).solve("CLARABEL")
        assert value == pytest.approx(expected, rel=1e-6, abs=1e-6)
