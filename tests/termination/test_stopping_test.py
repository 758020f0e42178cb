"""A point passes the first-order test or fails it, whichever method found it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import QUADRATIC, planted

import augpdg_jax as ap

METHODS = [ap.Auto(), ap.InteriorPoint(), ap.Newton(), ap.Adaptive(), ap.AugPDG(0.02, 0.5)]

# Meyer's model of a thermistor. Its coefficients differ in size by up to twenty orders on the way.
TEMPERATURES = np.arange(50.0, 130, 5)
RESISTANCES = 0.0056 * np.exp(6181 / (TEMPERATURES + 345)) + 2 * np.sin(TEMPERATURES)


def misfits(x):
    return x[0] * jnp.exp(x[1] / (TEMPERATURES + x[2])) - RESISTANCES


THERMISTOR = ap.Problem(lambda x: jnp.sum(misfits(x) ** 2))


@pytest.mark.parametrize("method", METHODS[:4], ids=str)
def test_a_tiny_coefficient_does_not_excuse_a_slope(method):
    """Each start has the best `x[0]` for its other coefficients, so it lies in a narrow valley."""
    for x1, x2 in [(49436.0, 1106.6), (4e5, 2.5e4), (2e4, 650.0), (7000.0, 370.0)]:
        shape = np.exp(x1 / (TEMPERATURES + x2))
        x0 = np.array([shape @ RESISTANCES / (shape @ shape), x1, x2])
        for start in (x0, np.array([2, x1, x2])):
            solution = ap.solve(THERMISTOR, start, method=method, max_steps=1500)
            assert not solution.success or solution.objective < 4 * len(TEMPERATURES)


def test_the_default_fits_that_model_from_a_fair_start():
    solution = ap.solve(THERMISTOR, np.array([0.02, 4000, 250]))
    assert solution.success
    np.testing.assert_allclose(solution.x, [0.0056, 6181, 345], rtol=2e-2)


def kkt_error(solution, p):
    """In NumPy, with each condition relative to the terms that it sums."""
    x, m = jax.tree.map(np.asarray, (solution.x, solution.multipliers))
    normals = p["G"] + 2 * np.outer(p["curve"], x)
    lam, nu = m.inequality * p["g_unit"] / p["unit"], m.equality * p["h_unit"] / p["unit"]
    bounds = np.stack([-m.lower, m.upper]) / p["unit"]
    terms = np.vstack([p["P"].T * x[:, None], p["q"], normals * lam[:, None], p["E"] * nu, bounds])
    g = (p["G"] @ x + p["curve"] * (x @ x) - p["d"]) / (np.abs(normals) @ np.abs(x))
    h = (p["E"] @ x - p["b"]) / (np.abs(p["E"]) @ np.abs(x))
    assert min(lam.min(), m.lower.min(), m.upper.min()) >= 0
    assert np.all((p["lower"] <= x) & (x <= p["upper"]))
    held = np.where(m.lower > 0, p["lower"], np.where(m.upper > 0, p["upper"], x))
    stationarity = np.abs(terms.sum(axis=0)) / np.abs(terms).sum(axis=0)
    return np.max([*stationarity, *g, *np.abs(h), *np.abs(g[lam > 0]), *np.abs(held / x - 1)])


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_every_success_meets_the_kkt_conditions_in_any_units(method):
    successes, scaled = [], not isinstance(method, ap.AugPDG)

    @given(
        seed=st.integers(0, 2**31),
        degenerate=st.booleans(),
        steps=st.sampled_from([20_000, 150, 40, 10, 5]),
    )
    def check(seed, degenerate, steps):
        p, rng = planted(seed, degenerate, 4.0 * scaled)[0], np.random.default_rng(seed)
        for name in ("unit", "g_unit", "h_unit"):
            p[name] = 10 ** (scaled * rng.uniform(-6, 6, np.shape(p[name])))
        solution = ap.solve(QUADRATIC, np.zeros(6), p, method=method, max_steps=steps)
        successes.append(bool(solution.success))
        assert not solution.success or kkt_error(solution, p) < 1e-6

    check()
    assert sum(successes) >= 3


@given(seed=st.integers(0, 2**31), digits=st.sampled_from([3, 4, 5, 6, 13, 14]))
def test_all_methods_give_one_verdict_on_a_point(seed, digits):
    p, x, _, _ = planted(seed, spread=3.0)
    solution = ap.solve(QUADRATIC, x, p, tol=1e-12)
    error = 10.0**-digits * np.random.default_rng(seed).uniform(0.5, 1, 6) * (np.arange(6) > 0)
    settings = {"multipliers": solution.multipliers, "max_steps": 0}
    for method in METHODS[1:4]:
        verdict = ap.solve(QUADRATIC, solution.x * (1 + error), p, method=method, **settings)
        assert verdict.success == (digits > 8), (method, verdict.residuals)


@pytest.mark.parametrize(
    ("method", "dtype", "unit"),
    [
        (ap.Auto(), np.float32, 1e-8),
        (ap.Auto(), np.float64, 1e-15),
        (ap.Newton(), np.float64, 1e-15),
    ],
)
@pytest.mark.parametrize(
    "conflict",
    [
        {"inequality": lambda x, unit: (1 - x[1] / unit, x[1] / unit + 1)},
        {"equality": lambda x, unit: (x[1] / unit - 1, x[1] / unit - 2)},
    ],
    ids=["inequality", "equality"],
)
def test_a_unit_that_looks_like_rounding_hides_no_conflict(method, dtype, unit, conflict):
    problem = ap.Problem(lambda x, _: (x[0] - 1) ** 2, **conflict)
    solution = ap.solve(problem, np.zeros(2, dtype), unit, method=method)
    assert solution.status in (ap.Status.STALLED, ap.Status.INFEASIBLE)


@pytest.mark.parametrize("dtype, accuracy", [(np.float64, 1e-3), (np.float32, 0.1)])
@pytest.mark.parametrize("power", [4, 6])
@pytest.mark.parametrize("bend", [0, 0.1])
def test_a_flat_minimum_that_constraints_tie_to_curved_variables(bend, power, dtype, accuracy):
    rng = np.random.default_rng(0)
    ties = rng.normal(size=(3, 8)).astype(dtype)
    problem = ap.Problem(
        lambda x: jnp.sum((x[:4] - 1) ** 2) + jnp.sum((x[4:] - 1) ** power),
        equality=lambda x: ties @ (x - 1 + bend * (x - 1) ** 3),
    )
    found = ap.solve_batch(problem, rng.normal(0, 0.1, (32, 8)).astype(dtype))
    assert found.success.all() and np.median(found.steps) <= 50
    np.testing.assert_allclose(found.x, 1, atol=accuracy)


def test_a_tied_variable_with_little_weight_is_not_taken_for_a_flat_one():
    def cost(x):
        return 1e14 * (x[0] - 1) ** 2 + (x[1] - 5) ** 2

    starts = np.random.default_rng(0).uniform(0, 3, (32, 3))
    found = ap.solve_batch(ap.Problem(cost, equality=jnp.sum), starts)
    assert found.success.any()
    np.testing.assert_allclose(found.x[found.success, 1], 5, rtol=1e-3)


def test_an_inflection_along_a_constraint_is_left():
    problem = ap.Problem(
        lambda x: (x[0] - x[1]) ** 2 + (x[2] - 1) ** 5 + (x[2] - 1) ** 6,
        equality=lambda x: x.sum() - 3,
    )
    found = ap.solve_batch(problem, np.random.default_rng(0).normal([1, 2, 3], 0.3, (32, 3)))
    assert found.success.all()
    np.testing.assert_allclose(found.x[:, 2], 1 / 6, atol=1e-6)


def test_a_slope_that_is_only_the_rounding_of_a_bound():
    """Once `x[1]` is on its bound, the objective does not depend on `x[0]`."""
    weights = 10 * np.arange(1, 201)
    problem = ap.Problem(lambda x: x[:100] @ x[1:101] - weights @ x, lower=0, upper=10)
    found = ap.solve(problem, np.zeros(200))
    assert found.success and found.steps <= 30
    np.testing.assert_array_equal(found.x[2:], 10)
