"""Conjugate gradients, MINRES and probing, against NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest

from augpdg_jax._linalg.krylov import conjugate_gradients, minres
from augpdg_jax._linalg.probing import norms

MATRIX, TARGET = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]]), np.array([1.0, 2, 3])
INDEFINITE = MATRIX - 1.5 * np.eye(3)


def cg(matrix, iterations=3, preconditioner=(1.0, 1.0, 1.0), target=TARGET):
    return conjugate_gradients(
        lambda v: matrix @ v,
        jnp.array(target),
        jnp.array(preconditioner),
        lambda i: i.iterations < iterations,
    )


@pytest.mark.parametrize("iterations", [1, 2, 3])
def test_each_iterate_is_the_minimum_over_its_krylov_space(iterations):
    inverse = np.array([0.3, 1, 2])
    step = inverse[:, None] * MATRIX
    basis = np.stack(
        [np.linalg.matrix_power(step, k) @ (inverse * TARGET) for k in range(iterations)], axis=1
    )
    expected = basis @ np.linalg.solve(basis.T @ MATRIX @ basis, basis.T @ TARGET)
    end = cg(MATRIX, iterations, inverse)
    assert end.convex
    np.testing.assert_allclose(end.solution, expected)
    np.testing.assert_allclose(end.residual, TARGET - MATRIX @ expected, atol=1e-10)


def test_negative_curvature_is_returned_as_a_direction():
    end = cg(INDEFINITE)
    assert not end.convex
    assert end.direction @ INDEFINITE @ end.direction < 0


def test_a_zero_target_takes_no_iteration():
    end = cg(MATRIX, target=0 * TARGET)
    assert end.convex and end.iterations == 0 and not end.solution.any()


def test_minres_solves_an_indefinite_system():
    solution, converged = minres(lambda v: INDEFINITE @ v, jnp.array(TARGET), 1e-11, 10)
    assert converged
    np.testing.assert_allclose(solution, np.linalg.solve(INDEFINITE, TARGET))


@pytest.mark.parametrize(
    ("matrix", "limit"), [(INDEFINITE, 2), (np.diag([1.0, -2, 0]), 20)], ids=["cut", "inconsistent"]
)
def test_minres_admits_a_failure(matrix, limit):
    assert not minres(lambda v: matrix @ v, jnp.array(TARGET), 1e-11, limit)[1]


def test_probing_is_exact_for_few_columns_and_for_single_entries():
    found = norms(lambda v: MATRIX @ v, jnp.array(TARGET))
    np.testing.assert_allclose(found, np.linalg.norm(MATRIX * TARGET, axis=1))
    diagonal = np.arange(-20.0, 20)
    np.testing.assert_allclose(norms(lambda v: diagonal * v, jnp.ones(40)), abs(diagonal))
