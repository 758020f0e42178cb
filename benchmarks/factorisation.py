"""Times the library's sparse LDL' beside QDLDL's, on the KKT matrices of grids."""

import common
import jax
import jax.numpy as jnp
import numpy as np
import qdldl
import scipy.sparse

from augpdg_jax._compiler.native import function as native
from augpdg_jax._core.entries import Entries
from augpdg_jax._linalg.sparse_ldl import SparseLDL


def _solve(ldl: SparseLDL, values: jax.Array, top: jax.Array, bottom: jax.Array) -> jax.Array:
    return ldl.solve(ldl.factor(values, 0 * top, 0 * bottom), top, bottom)[0]


def compare(height: int, width: int) -> list[str]:
    """One factorisation and two vectors' solve. QDLDL is called through a callback, under `jit`."""
    lines = (
        scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(k, k))
        for k in (height, width)
    )
    rows = scipy.sparse.kronsum(*lines).tocsr()[1:]
    m, n = rows.shape
    eye = scipy.sparse.eye_array
    upper = scipy.sparse.csc_matrix(
        scipy.sparse.block_array([[eye(n), rows.T], [None, -1e-3 * eye(m)]])
    )
    entries = upper.tocoo()
    places = Entries(entries.row, entries.col, np.arange(upper.nnz))
    ldl = jax.device_put(SparseLDL.analyse(places, np.zeros(n + m, bool), np.inf))
    peer = qdldl.Solver(upper, upper=True)

    def theirs(values: np.ndarray) -> np.ndarray:
        upper.data[:] = values
        peer.update(upper, upper=True)
        return peer.solve(np.ones(n + m))[:n]

    ones = jnp.ones((n, 1)), jnp.ones((m, 1))
    mine = jax.jit(
        lambda ldl, values: native.call(_solve, (), ones[0], ldl, values[:, None], *ones)
    )
    other = jax.jit(lambda values: jax.pure_callback(theirs, ones[0][:, 0], values))
    values = jnp.array(upper.data)
    runs = common.best(lambda: mine(ldl, values)[:, 0], lambda: other(values))
    np.testing.assert_allclose(runs[0].result, runs[1].result, atol=1e-8)
    return [f"{height} by {width}", f"{n + m:,}", *(f"{1e3 * run.seconds:.1f}" for run in runs)]


if __name__ == "__main__":
    common.header()
    grids = (30, 30), (4, 5000), (100, 100)
    common.table(["grid", "unknowns", "ours, ms", "QDLDL, ms"], [compare(*grid) for grid in grids])
