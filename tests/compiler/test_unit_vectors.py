"""A linear function gives the same columns when products with unit vectors are left out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import augpdg_jax as ap
from augpdg_jax._compiler.tracing import walk
from augpdg_jax._compiler.tracing.code import trace
from augpdg_jax._compiler.tracing.unit_vectors import for_unit_vectors

rng = np.random.default_rng(0)
A, B, T, D = (rng.normal(size=shape) for shape in ((5, 6), (6, 6), (2, 6, 3), 6))

# Each function comes with the number of matrix products that must remain.
LINEAR = {
    "on the right": (lambda v: A @ v, 0),
    "on the left": (lambda v: v @ B, 0),
    "a middle axis": (lambda v: jnp.einsum("ijk,j->ik", T, v), 0),
    "a dot product": (lambda v: D @ v, 0),
    "scaled": (lambda v: A @ jnp.where(D > 0, -2 * v / D, 0), 0),
    "in parts": (lambda v: (A[:, :2] @ v[:2], A @ jnp.pad(jnp.split(v, 2)[1], (1, 2))), 0),
    "two in a row": (lambda v: A @ (B @ v), 1),
    "a sum of two": (lambda v: A @ (v + v[::-1]), 1),
    "a choice of two": (lambda v: A @ jnp.where(D > 0, v, jnp.roll(v, 1)), 1),
    "one entry times a vector": (lambda v: A @ (v[0] * D), 1),
    "one entry as padding": (lambda v: A @ jax.lax.pad(jnp.zeros(2), v[0], [(2, 2, 0)]), 1),
    "a running sum": (lambda v: A @ jnp.cumsum(v), 1),
    "as a matrix": (lambda v: A[:, :2] @ v.reshape(2, 3), 1),
    "an empty part": (lambda v: A[:, :0] @ v[:0] + v[:5], 1),
}


@pytest.mark.parametrize("name", LINEAR)
def test_the_columns_are_right_and_need_no_product_with_a_unit_vector(name):
    linear, remaining = LINEAR[name]
    basis = np.vstack([np.eye(6), -3 * np.eye(6), np.zeros(6)])
    quick = for_unit_vectors(linear, jnp.zeros(6))
    found, expected = jax.jit(lambda b: (jax.vmap(quick)(b), jax.vmap(linear)(b)))(basis)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-13)
    operations = walk.equations(trace(quick, jnp.zeros(6)).body.jaxpr)
    assert sum(equation.primitive.name == "dot_general" for equation in operations) == remaining


def test_a_dense_program_in_several_blocks_of_columns_takes_exact_newton_steps():
    n = 300
    root, rows, gain = (rng.normal(size=shape) for shape in ((n, n), (3, n), n))
    risk = root @ root.T / n + np.eye(n)

    def objective(x):
        whole = jnp.concatenate(x)
        return x[0] @ x[0] + whole @ risk @ whole / 2 - gain @ whole

    problem = ap.Problem(objective, equality=lambda x: rows[:, :100] @ x[0] + rows[:, 100:] @ x[1])
    got = ap.solve(problem, (np.zeros(100), np.zeros(200)))
    hessian = risk + np.diag(2.0 * (np.arange(n) < 100))
    exact = np.linalg.solve(
        np.block([[hessian, rows.T], [rows, np.zeros((3, 3))]]), [*gain, 0, 0, 0]
    )
    assert got.success and got.steps <= 3
    np.testing.assert_allclose(np.concatenate(got.x), exact[:n], atol=1e-9)
