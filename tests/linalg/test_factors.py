"""The sparse LDL' and its ordering, against NumPy's dense algebra."""

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from augpdg_jax._compiler.native import function as native
from augpdg_jax._core.entries import Entries
from augpdg_jax._linalg import ordering
from augpdg_jax._linalg.ordering import TooMuchFill, factor_pattern
from augpdg_jax._linalg.sparse_ldl import SparseLDL

N, M = 14, 9
SIZE = N + M
SEEDS, DENSITIES = st.integers(0, 2**32), st.sampled_from([0, 0.05, 0.15, 0.4, 1])


def _factor_and_solve(ldl, values, a, b, top, bottom):
    factor = ldl.factor(values, a, b)
    return factor.excess, *ldl.solve(factor, top, bottom)


@jax.jit
def _call(ldl, values, *arrays):
    return native.call(_factor_and_solve, (), values, ldl, values, *arrays)


def _analysed(pattern, first=None, most=np.inf):
    rows, columns = np.nonzero(np.tril(pattern))
    first = np.zeros(len(pattern), bool) if first is None else first
    return SparseLDL.analyse(Entries(rows, columns, rows * len(pattern) + columns), first, most)


def _solved(matrices, target, first=None, dtype=np.float64):
    """The excess of positive pivots and the solutions, for matrices with the lanes first."""
    diagonal = np.einsum("kii->ik", matrices)
    # The values hold half of the first block's diagonal, and none of the second's.
    values = matrices.copy()
    values[:, range(N), range(N)] /= 2
    values[:, range(N, SIZE), range(N, SIZE)] = 0
    ldl = _analysed(values.any(axis=0), first)
    # The tables get one size, so that all patterns share one compiled call.
    names = "matrix_entries", "column_rows", "row_entries"
    ldl = ldl._replace(**{name: np.resize(getattr(ldl, name), 1024) for name in names})
    arrays = values.reshape(-1, SIZE**2).T, diagonal[:N] / 2, -diagonal[N:], target[:N], target[N:]
    excess, u, v = _call(ldl, *(a.astype(dtype) for a in arrays))
    return np.asarray(excess)[0], np.concatenate([u, v])


def _matrices(rng, density, lanes, signs):
    """Saddle-point matrices of one pattern, whose diagonals dominate and have these signs."""
    pattern = np.tril(rng.random((SIZE, SIZE)) < density, -1)
    pattern[:, N:] = False
    matrices = pattern[None] * rng.normal(size=(lanes, SIZE, SIZE))
    matrices += matrices.mT
    matrices[:, range(SIZE), range(SIZE)] = signs * (0.5 + np.abs(matrices).sum(axis=2))
    return matrices


def _expected(matrices, target):
    excess = np.sum(np.linalg.eigvalsh(matrices) > 0, axis=1) - N
    return excess, np.linalg.solve(matrices, target.T[..., None])[..., 0].T


@pytest.mark.parametrize(("lanes", "dtype"), [(1, np.float64), (16, np.float64), (16, np.float32)])
@given(seed=SEEDS, density=DENSITIES, definite=st.booleans())
def test_solutions_and_inertia_are_numpys(lanes, dtype, seed, density, definite):
    rng = np.random.default_rng(seed)
    signs = np.tile(np.where(np.arange(SIZE) < N, 1, -1), (lanes, 1))
    signs = signs if definite else rng.choice([-1, 1], signs.shape)
    matrices, target = _matrices(rng, density, lanes, signs), rng.normal(size=(SIZE, lanes))
    excess, solution = _solved(matrices, target, rng.random(SIZE) < 0.2, dtype)
    inertia, expected = _expected(matrices, target)
    np.testing.assert_array_equal(excess, inertia)
    np.testing.assert_allclose(solution, expected, atol=100 * np.finfo(dtype).eps)


@given(seed=SEEDS, density=DENSITIES)
def test_the_inertia_is_right_where_the_diagonal_does_not_tell_it(seed, density):
    rng = np.random.default_rng(seed)
    matrices = _matrices(rng, density, 16, np.ones((16, SIZE)))
    matrices[:, range(SIZE), range(SIZE)] = rng.uniform(0.5, 1, (16, SIZE))
    target = rng.normal(size=(SIZE, 16))
    (excess, solution), (inertia, expected) = _solved(matrices, target), _expected(matrices, target)
    np.testing.assert_array_equal(excess, inertia)
    np.testing.assert_allclose(solution, expected, atol=1e-7 * np.abs(expected).max())


def test_columns_with_the_same_rows_share_a_panel_even_if_they_are_not_neighbours():
    # The first ten columns alternate between two sets of rows, and both sets begin with row 10.
    pattern = np.eye(13, dtype=bool)
    pattern[10:, 10:] = pattern[10, :10] = pattern[11, :10:2] = pattern[12, 1:10:2] = True
    ldl = _analysed(pattern, first=np.ones(13, bool))
    columns, _, widths = ldl.row_entries[: 3 * ldl.row_starts[11]].reshape(-1, 3).T
    assert widths.tolist() == [4, 0, 0, 0, 1] * 2
    assert len(set(columns[:5] % 2)) == len(set(columns[5:] % 2)) == 1


@pytest.mark.parametrize("pivot", [0, np.nan])
def test_a_breakdown_shows_in_its_own_lane_only(pivot):
    rng = np.random.default_rng(0)
    matrices, target = _matrices(rng, 0.2, 16, np.ones((16, SIZE))), np.ones((SIZE, 16))
    inertia, expected = _expected(matrices, target)
    matrices[0, 3, :] = matrices[0, :, 3] = 0
    matrices[0, 3, 3] = pivot
    excess, solution = _solved(matrices, target)
    np.testing.assert_array_equal(excess, np.r_[np.nan, inertia[1:]])
    np.testing.assert_allclose(solution[:, 1:], expected[:, 1:], atol=1e-13)


@given(seed=SEEDS, density=DENSITIES)
def test_the_pattern_is_that_of_a_dense_cholesky_factor(seed, density):
    below = np.tril(np.random.default_rng(seed).random((SIZE, SIZE)) < density, -1)
    matrix = SIZE * np.eye(SIZE) - below - below.T  # In an M-matrix, no fill cancels.
    found = factor_pattern(*np.nonzero(below), SIZE, np.inf).toarray()
    np.testing.assert_array_equal(found, np.tril(np.linalg.cholesky(matrix), -1) != 0)


@pytest.mark.parametrize("size", [30, 400])
def test_a_dense_row_does_not_fill_the_rest(size):
    arrow = np.eye(size, k=-1, dtype=bool)
    arrow[:, 0] = True
    assert _analysed(arrow).column_starts[-1] == np.tril(arrow, -1).sum()


def test_marked_nodes_are_eliminated_first():
    first = np.arange(SIZE) % 5 == 2
    order = _analysed(np.eye(SIZE, k=-1), first).order
    assert sorted(order) == list(range(SIZE))
    assert first[order[: first.sum()]].all()


def test_fill_beyond_the_limit_is_refused():
    full = np.ones((10, 10), bool)
    assert _analysed(full, most=45).column_starts[-1] == 45
    with pytest.raises(TooMuchFill):
        _analysed(full, most=44)


@pytest.mark.parametrize(("kind", "exceeds"), [("tree", False), ("grid", False), ("random", True)])
def test_a_graph_s_fill_is_judged_from_a_coarse_one(kind, exceeds):
    nodes = np.arange(1, 4000)
    ends = {
        "tree": (nodes, (nodes - 1) // 3),
        "grid": (np.tile(nodes[60:], 2), np.r_[nodes[60:] - 1, nodes[60:] - 60]),
        "random": np.random.default_rng(0).integers(0, 4000, (2, 30_000)),
    }[kind]
    graph = scipy.sparse.csr_array((np.ones(len(ends[0]), bool), tuple(ends)), (4000, 4000))
    assert ordering.exceeds(graph + graph.T, 2e7) == exceeds
