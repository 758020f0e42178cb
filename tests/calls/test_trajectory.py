"""Iteration (7), its lemmas, and trajectories of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import QUADRATIC, SECTION4, Z_NORM, ZERO, S, flat, planted

import augpdg_jax as ap

SEEDS = st.integers(0, 2**31)
PAPER = ap.AugPDG(0.1, 0.1)
FLAT = ap.Problem(
    lambda x: jnp.sum((x[:10] - 4 * S) ** 2 + x[10:] ** 2),
    lambda x: jnp.concatenate([x[:10] ** 2 + x[10:] ** 2 - S, -x[:10], x[:10] - 4 * S]),
)


def starts(count, seed=0):
    exact = ap.examples.section4_solution()
    return ap.sample_starts(jax.random.key(seed), exact, 0.1 * Z_NORM, count)


def lane(tree, index):
    return jax.tree.map(lambda a: a[index], tree)


def test_the_first_iterates():
    problem = ap.Problem(lambda x: x**2, lambda x: 1 - x)
    path = ap.trajectory(problem, 0.0, steps=2, method=ap.AugPDG(0.1, 1.0))
    np.testing.assert_allclose(path.x, [0, 0.1, 0.18], atol=1e-15)
    np.testing.assert_allclose(path.multipliers.inequality, [0, 0.1, 0.19], atol=1e-15)


def test_200_steps_match_numpy():
    x0, multipliers = lane(starts(1), 0)
    (p, q), lam = map(np.array, x0), np.array(multipliers.inequality)
    path = ap.trajectory(
        SECTION4, x0, multipliers=multipliers, steps=200, method=ap.AugPDG(0.05, 0.1)
    )
    xs, lams = np.hstack(path.x), np.hstack(path.multipliers.inequality)
    for k in range(201):
        np.testing.assert_allclose(
            np.r_[xs[k], lams[k]], np.r_[p, q, lam.ravel()], rtol=0, atol=1e-10
        )
        y = np.maximum(0.1 * np.array([p**2 + q**2 - S, -p, p - 4 * S]) + lam, 0)
        p, q = p - 0.05 * (2 * (p - 4 * S) + 2 * p * y[0] - y[1] + y[2]), q - 0.1 * q * (1 + y[0])
        lam = lam + 0.5 * (y - lam)


def test_an_equality_is_not_clipped_and_bounds_project():
    problem = ap.Problem(lambda x: x.sum(), equality=lambda x: x[0] - 2, lower=[-np.inf, -0.05])
    path = ap.trajectory(problem, [0, 0], steps=1, method=ap.AugPDG(0.1, 1.0))
    np.testing.assert_allclose(path.x[1], [0.1, -0.05])
    assert path.multipliers.equality[1] == pytest.approx(-0.2)


@given(seed=SEEDS, share=st.floats(0.01, 1), rho=st.floats(1e-3, 0.05))
def test_lemma_1_multipliers_stay_nonnegative(seed, share, rho):
    rng, (params, *_) = np.random.default_rng(seed), planted(seed)
    start = ap.Multipliers(np.maximum(rng.normal(size=5), 0))
    settings = {"steps": 50, "method": ap.AugPDG(share * rho, rho), "multipliers": start}
    path = ap.trajectory(QUADRATIC, rng.normal(size=6), params, **settings)
    assert (path.multipliers.inequality >= 0).all()


@given(seed=SEEDS, rho=st.floats(0.01, 1), entry=st.integers(0, 11))
def test_lemma_2_fixed_points_are_kkt_points(seed, rho, entry):
    params, *point = planted(seed)

    def move(z):
        settings = {"method": ap.AugPDG(0.01, rho), "multipliers": ap.Multipliers(z[6:11], z[11:])}
        path = lane(ap.trajectory(QUADRATIC, z[:6], params, steps=1, **settings), 1)
        return np.abs(flat((path.x, path.multipliers)) - z).max()

    assert move(flat(point)) < 1e-13
    assert move(flat(point) + 0.1 * np.eye(12)[entry]) > 1e-6


@given(seed=SEEDS)
def test_pytree_and_flat_problems_agree(seed):
    x0, m = starts(3, seed)
    tree = ap.trajectory_batch(SECTION4, x0, multipliers=m, steps=30, method=PAPER)
    m = ap.Multipliers(np.hstack(m.inequality))
    plain = ap.trajectory_batch(FLAT, np.hstack(x0), multipliers=m, steps=30, method=PAPER)
    np.testing.assert_allclose(plain.x, np.concatenate(tree.x, axis=-1), atol=1e-12)


@given(seed=SEEDS, count=st.sampled_from([1, 67]))
def test_a_batch_is_its_single_runs(seed, count):
    x0, m = starts(count, seed)
    settings = {"steps": 31, "every": 3, "method": PAPER}
    paths = ap.trajectory_batch(SECTION4, x0, multipliers=m, **settings)
    i = seed % count
    single = ap.trajectory(SECTION4, lane(x0, i), multipliers=lane(m, i), **settings)
    assert single.step.tolist() == list(range(0, 31, 3))
    np.testing.assert_allclose(flat(lane(paths, i)), flat(single), atol=1e-12)


def test_an_empty_batch():
    paths = ap.trajectory_batch(SECTION4, starts(0)[0], steps=31, every=3, method=PAPER)
    assert paths.x[0].shape == (0, 11, 10)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_tiles_handle_any_operation(dtype):
    matrix, order = np.arange(6.0).reshape(2, 3) / 9, np.array([2, 0])

    def objective(x, p):
        folded = jax.lax.scan(lambda total, v: (total / 2 + v**2, None), p[0] * 0, x)[0]
        branch = jax.lax.cond(p[0] > 0, jnp.sin, jnp.cos, x[1])
        return jax.nn.logsumexp(matrix @ x) + folded + branch + jnp.sort(x) @ p + jax.nn.relu(x[0])

    problem = ap.Problem(objective, lambda x, p: jnp.outer(x[order], p) - 1, lower=lambda p: p - 2)
    x0, params = np.random.default_rng(0).normal(size=(2, 3, 5)).astype(dtype)
    settings = {"steps": 5, "method": ap.AugPDG(0.1, 1.0)}
    paths = ap.trajectory_batch(problem, x0, params, in_axes=-1, **settings)
    mapped = jax.vmap(lambda x, p: ap.trajectory(problem, x, p, **settings), 1)(x0, params)
    assert paths.x.dtype == dtype
    np.testing.assert_allclose(flat(paths), flat(mapped), atol=100 * np.finfo(dtype).eps)


def test_record_keeps_only_its_values():
    x0, m = starts(5)
    settings = {"multipliers": m, "steps": 31, "every": 3, "method": PAPER}
    paths = ap.trajectory_batch(SECTION4, x0, **settings)
    kept = ap.trajectory_batch(SECTION4, x0, record=lambda x, m: {"p": x[0][3]}, **settings)
    assert kept.x is None and kept.multipliers is None
    np.testing.assert_allclose(kept.values["p"], paths.x[0][:, :, 3], atol=1e-12)


def test_adaptive_converges_from_afar_and_stays():
    x0, m = ap.sample_starts(jax.random.key(0), ap.examples.section4_solution(), 10 * Z_NORM, 20)
    paths = ap.trajectory_batch(
        SECTION4, x0, multipliers=m, steps=3000, every=500, method=ap.Adaptive()
    )
    np.testing.assert_array_equal(paths.x[0][:, 0], x0[0])
    assert np.abs(np.asarray(paths.x[0][:, 1:]) - np.sqrt(S)).max() < 1e-10
    assert (
        np.abs(np.asarray(paths.multipliers.inequality[0][:, 1:]) - 4 * np.sqrt(S) + 1).max() < 1e-9
    )


def test_derivatives_through_the_steps():
    x0, m = starts(3)

    def loss(settings):
        method = ap.AugPDG(settings[0], settings[1])
        paths = ap.trajectory_batch(
            SECTION4, x0, settings[2] * S, multipliers=m, steps=20, method=method
        )
        return jnp.sum(paths.x[0][:, -1] ** 3)

    at = np.array([0.05, 0.1, 1.0])
    expected = [(loss(at + h) - loss(at - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(loss)(at), expected, rtol=1e-6)


def test_adaptive_has_a_derivative_that_tends_to_the_solution_s():
    problem = ap.Problem(lambda x, b: (x - 2) ** 2, lambda x, b: x - b)
    end = jax.grad(lambda b: ap.trajectory(problem, 0.0, b, steps=60, method=ap.Adaptive()).x[-1])
    assert end(1.0) == pytest.approx(1, abs=1e-4)


def test_a_trajectory_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match=r"every=.*record="):
        ap.trajectory(SECTION4, ZERO, steps=2 * 10**9, method=PAPER)


def test_sample_starts():
    exact = ap.examples.section4_solution()
    x0, m = ap.sample_starts(jax.random.key(0), exact, 7.0, 4000)
    centre = flat((exact.x, exact.multipliers.inequality))
    moves = np.hstack([*x0, *m.inequality]) - centre
    np.testing.assert_allclose(np.linalg.norm(moves, axis=1), 7, rtol=1e-12)
    assert np.hstack(m.inequality).min() >= 0
    np.testing.assert_allclose((moves**2).mean(axis=0), 49 / 50, rtol=0.1)
    assert np.abs(moves[:, :20].mean(axis=0)).max() < 0.06


def test_the_example_s_closed_form():
    exact = ap.examples.section4_solution()
    assert exact.objective == pytest.approx(523.0209025416, abs=1e-9)
    assert np.linalg.norm(flat((exact.x, exact.multipliers))) == pytest.approx(Z_NORM, abs=1e-9)
    capacities = [0.01, 0.5, 9.0]  # The first inverter has capacity to spare.
    found = ap.solve(ap.examples.section4(capacities), (np.zeros(3), np.zeros(3)))
    exact = ap.examples.section4_solution(capacities)
    np.testing.assert_allclose(
        flat((found.x, found.multipliers)), flat((exact.x, exact.multipliers)), atol=1e-6
    )
