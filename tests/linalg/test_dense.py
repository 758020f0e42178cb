"""The dense factorisation, against NumPy's algebra."""

import jax
import numpy as np
import pytest

from augpdg_jax._compiler.native import function as native
from augpdg_jax._kkt.system import rigid
from augpdg_jax._linalg import dense

N = 200


def _factor_and_solve(values, weight, a, b, target):
    return dense.solve(dense.cholesky(values, weight, a, b)[0], target)


@jax.jit
def _call(*arrays):
    return native.call(_factor_and_solve, (), arrays[0], *arrays)


@pytest.mark.parametrize("weight", [1.0, 0.0])
@pytest.mark.parametrize("nonzeros", [(N, 2, 50, 1, 0, 3, N, N, 2), (2,) * 9, (N,) * 9])
def test_sparse_and_full_rows_give_numpys_solution(nonzeros, weight):
    rng = np.random.default_rng(0)
    root, target = rng.normal(size=(N, N)), rng.normal(size=N)
    rows = np.array([rng.normal(size=N) * (rng.permutation(N) < count) for count in nonzeros])
    a, b = rng.uniform(1, 2, N), rng.uniform(1, 2, len(rows) + 2 * N)
    b[[1, 6]] = rigid(b.dtype)  # These rows take no part.
    jacobian = np.vstack([rows, -np.eye(N), np.eye(N)])
    matrix = weight * root @ root.T + np.diag(a) + jacobian.T / b[None] @ jacobian
    arrays = np.vstack([root @ root.T, rows]), weight, a, b, target
    found = _call(*(np.reshape(array, (-1, 1)) for array in arrays))
    np.testing.assert_allclose(found[:, 0], np.linalg.solve(matrix, target), atol=1e-12)
