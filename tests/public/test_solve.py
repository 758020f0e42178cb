"""The solvers' promises, on Section 4 and on random problems built around a known KKT point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from support import (
    QUADRATIC,
    SECTION4,
    Z_NORM,
    ZERO,
    S,
    assert_solved,
    flat,
    planted,
    status_of,
    without_a_matrix,
)

import augpdg_jax as ap
from augpdg_jax import Status

SEEDS = st.integers(0, 2**31)
METHODS = [ap.InteriorPoint(), ap.Adaptive(), ap.Newton(), ap.Newton(dense=False)]
X_STAR = np.concatenate([np.sqrt(S), 0 * S])


@pytest.mark.parametrize("distance", [0.1, 5, 10, 100, 1000])
def test_section4_from_any_distance(distance):
    exact = ap.examples.section4_solution()
    x0, multipliers = ap.sample_starts(jax.random.key(1), exact, distance * Z_NORM, 1000)
    solutions = ap.solve_batch(SECTION4, x0, multipliers=multipliers)
    assert solutions.success.all(), solutions
    assert np.abs(np.hstack(solutions.x) - X_STAR[None]).max() < 1e-6


@pytest.mark.parametrize("method", METHODS, ids=str)
@given(seed=SEEDS, degenerate=st.booleans())
def test_finds_the_planted_point(method, seed, degenerate):
    params, x, lam, nu = planted(seed, degenerate)
    solution = ap.solve(QUADRATIC, np.zeros(6), params, method=method)
    assert_solved(solution, x)
    assert (solution.x >= params["lower"]).all() and (solution.x <= params["upper"]).all()
    if not degenerate:
        m = solution.multipliers
        expected = np.concatenate([lam, nu, np.eye(6)[0], np.zeros(6)])
        np.testing.assert_allclose(flat(m), expected, atol=1e-5)


@given(seed=SEEDS, degenerate=st.booleans())
def test_badly_scaled_variables(seed, degenerate):
    params, x, _, _ = planted(seed, degenerate, spread=3)
    solution = ap.solve(QUADRATIC, np.zeros(6), params)
    assert solution.success, solution
    np.testing.assert_allclose(solution.x, x, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("method", METHODS[:3], ids=str)
@given(seed=SEEDS, exponents=st.lists(st.floats(-8, 8), min_size=7, max_size=7))
def test_units_change_nothing(method, seed, exponents):
    params, x, lam, _ = planted(seed)
    units = 10 ** np.array(exponents)
    params |= {"unit": units[0], "g_unit": units[1:6], "h_unit": units[6:]}
    solution = ap.solve(QUADRATIC, np.zeros(6), params, method=method)
    assert_solved(solution, x)
    found = solution.multipliers.inequality * units[1:6] / units[0]
    np.testing.assert_allclose(found, lam, atol=1e-5)


def assert_kkt(solution, p):
    x, m = np.asarray(solution.x), jax.device_get(solution.multipliers)
    g = p["G"] @ x + p["curve"] * (x @ x) - p["d"]
    term = (p["G"] + 2 * np.outer(p["curve"], x)).T @ m.inequality + p["E"].T @ m.equality
    gradient = p["P"] @ x + p["q"]
    size = 1e-6 * max(1, np.abs(gradient).max())
    assert np.abs(gradient + term - m.lower + m.upper).max() < size
    assert max(g.max(), np.abs(p["E"] @ x - p["b"]).max()) < 1e-6
    assert flat((m.inequality, m.lower, m.upper)).min() >= 0
    assert np.abs(m.inequality * g).max() < size
    assert np.allclose(x[m.lower > 0], p["lower"][m.lower > 0])
    assert np.allclose(x[m.upper > 0], p["upper"][m.upper > 0])


@pytest.mark.parametrize("method", [ap.Auto(), ap.Newton(), ap.AugPDG(0.02, 0.5)], ids=str)
def test_an_independent_check_agrees_with_every_success(method):
    successes = []

    @given(seed=SEEDS, steps=st.sampled_from([20_000, 150, 40, 10, 3]), loosen=st.floats(-3, 1))
    def check(seed, steps, loosen):
        p, _, _, _ = planted(seed)
        p["d"] = p["d"] + loosen  # The answer is now unknown, and there may be none.
        solution = ap.solve(QUADRATIC, np.ones(6), p, method=method, max_steps=steps)
        assert solution.steps <= steps
        assert bool(solution.success) == bool(flat(solution.residuals).max() <= 1e-8)
        successes.append(bool(solution.success))
        if solution.success:
            assert_kkt(solution, p)

    check()
    assert 3 <= sum(successes) < len(successes)


@pytest.mark.parametrize("method", [ap.Auto(), ap.Newton()], ids=str)
@given(seed=SEEDS)
def test_float32(method, seed):
    params, x, _, _ = planted(seed)
    assert_solved(ap.solve(QUADRATIC, np.zeros(6, "float32"), params, method=method), x, 5e-3)


@pytest.mark.parametrize("method", METHODS[:3], ids=str)
def test_warm_starts(method):
    params, _, _, _ = planted(0)
    cold = ap.solve(QUADRATIC, np.zeros(6), params, method=method)
    warm = {"multipliers": cold.multipliers, "method": method}
    assert ap.solve(QUADRATIC, cold.x, params, **warm).steps == 0
    nearby = ap.solve(QUADRATIC, cold.x, params | {"q": params["q"] + 1e-3}, **warm)
    assert nearby.success
    assert 0 < nearby.steps < cold.steps


@pytest.mark.parametrize("method", METHODS[:3], ids=str)
def test_max_steps_returns_a_point_to_resume_from(method):
    params, x, _, _ = planted(1)
    needed = int(ap.solve(QUADRATIC, np.zeros(6), params, method=method).steps)
    short = ap.solve(QUADRATIC, np.zeros(6), params, method=method, max_steps=needed // 2)
    assert (status_of(short), short.steps) == (Status.MAX_STEPS, needed // 2)
    assert np.linalg.norm(short.x - x) < np.linalg.norm(x) / 2
    resumed = ap.solve(QUADRATIC, short.x, params, multipliers=short.multipliers, method=method)
    assert_solved(resumed, x)
    assert resumed.steps < needed


def test_max_steps_returns_the_latest_iterate_even_if_it_is_worse():
    # Each step multiplies the error by -1.1.
    problem, method = ap.Problem(lambda x: (x - 1) ** 2), ap.AugPDG(1.05, 2.0)
    solution = ap.solve(problem, 1.001, method=method, max_steps=20)
    assert status_of(solution) == Status.MAX_STEPS
    np.testing.assert_allclose(solution.x, 1 + 0.001 * 1.1**20, rtol=1e-12)


@pytest.mark.parametrize("method", METHODS[:3], ids=str)
def test_a_tolerance_below_rounding_stalls(method):
    params, x, _, _ = planted(2)
    solution = ap.solve(QUADRATIC, np.zeros(6), params, method=method, tol=1e-25)
    assert status_of(solution) == Status.STALLED
    np.testing.assert_allclose(solution.x, x, atol=1e-9)


def test_fixed_step_statuses():
    def run(x0, **settings):
        return ap.solve(SECTION4, x0, method=ap.AugPDG(0.1, 0.1), **settings)

    assert_solved(run(ZERO), X_STAR)
    assert status_of(run(ZERO, max_steps=20)) == Status.MAX_STEPS
    assert status_of(run((np.full(10, 30.0), S))) == Status.DIVERGED
    assert status_of(run((np.nan * S, S))) == Status.NONFINITE
    leaves_domain = ap.solve(ap.Problem(jnp.sqrt), 1.0, method=ap.AugPDG(1.0, 1.0))
    assert status_of(leaves_domain) == Status.NONFINITE


def test_under_jit_vmap_and_scan():
    problem = ap.Problem(lambda x, b: (x - 2) ** 2, lambda x, b: x - b)
    limits = jnp.array([0.5, 1.0, 3.0])

    def warm(x, b):
        return (ap.solve(problem, x, b, method=ap.Adaptive()).x,) * 2

    mapped = jax.jit(jax.vmap(ap.solve, (None, None, 0)))(problem, 0.0, limits)
    assert mapped.success.all()
    np.testing.assert_allclose(mapped.x, [0.5, 1, 2], atol=1e-7)
    np.testing.assert_allclose(jax.lax.scan(warm, 0.0, limits)[1], [0.5, 1, 2], atol=1e-7)


def test_pytrees_keep_their_structure():
    problem = ap.Problem(
        lambda x: jnp.sum((x["w"] - 2) ** 2) + x["b"] ** 2,
        inequality=lambda x: {"cap": x["w"][0] - 1, "none": jnp.zeros((0, 3))},
        equality=lambda x: [x["b"] - 1],
        upper={"w": [[9, 9], [9, 0.5]], "b": np.inf},
    )
    solution = ap.solve(problem, {"w": np.zeros((2, 2)), "b": 0})
    m = solution.multipliers
    assert_solved(solution, [1, 1, 1, 2, 0.5])
    assert solution.x["w"][1, 1] == 0.5
    assert m.inequality["none"].shape == (0, 3)
    np.testing.assert_allclose(m.inequality["cap"], [2, 2], atol=1e-6)
    np.testing.assert_allclose(m.equality, [-2], atol=1e-6)
    np.testing.assert_allclose(m.upper["w"], [[0, 0], [0, 3]], atol=1e-6)
    np.testing.assert_array_equal(m.lower["w"], np.zeros((2, 2)))


@pytest.mark.usefixtures("no_factor")
def test_a_large_ill_conditioned_problem_needs_no_matrix():
    n = 5000
    target = np.sin(np.linspace(0, 6, n))

    def objective(x):
        return jnp.sum((x - target) ** 2) + 1e5 * jnp.sum(jnp.diff(x) ** 2)

    problem = ap.Problem(objective, equality=lambda x: x.mean() - 1)
    solution = without_a_matrix(lambda x0: ap.solve(problem, x0), np.zeros(n))
    bands = np.array([np.full(n, -1e5), np.r_[1e5, np.full(n - 2, 2e5), 1e5] + 1])
    smooth = scipy.linalg.solveh_banded(bands, target)
    assert_solved(solution, smooth - smooth.mean() + 1)
    assert solution.steps > 400, "the gradient stage alone was expected to fall short"
