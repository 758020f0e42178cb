"""Functions made of whole arrays: XLA evaluates them, and the native iteration runs in between."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from internals import choice_for
from support import QUADRATIC, assert_solved, flat, planted

import augpdg_jax as ap
from augpdg_jax._calls import inputs
from augpdg_jax._compiler.tracing.code import trace
from augpdg_jax._compiler.tracing.survey import Term, survey
from augpdg_jax._plan import analysis

RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(60_000, 4))
LABELS = RNG.random(60_000) < 1 / (1 + np.exp(-ROWS @ [0.5, -0.3, 0.2, 0.1]))


def log_loss(b, weights):
    return jnp.mean(weights * (jnp.logaddexp(0, ROWS @ b) - LABELS * (ROWS @ b)))


LIKELIHOOD = ap.Problem(log_loss, lambda b, _: b.sum() - 0.6, lower=0)


@pytest.mark.usefixtures("no_tape")
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-6), (np.float32, 5e-3)])
def test_planted_solutions_are_found(dtype, error):
    @given(seed=st.integers(0, 2**31), degenerate=st.booleans())
    def check(seed, degenerate):
        params, x, _, _ = planted(seed, degenerate)
        found = ap.solve(QUADRATIC, np.zeros(6, dtype), params, method=ap.InteriorPoint())
        assert_solved(found, x, error)

    check()


def test_a_sum_over_data_records_no_tape_and_xla_compiles_no_method(monkeypatch):
    monkeypatch.setattr(analysis, "analyse", lambda *_: pytest.fail("a tape was recorded"))
    solve = jax.jit(lambda weight: ap.solve(LIKELIHOOD, np.full(4, 0.1), weight))
    assert "potrf" not in solve.lower(1.0).as_text()
    limit = {"type": "ineq", "fun": lambda b: 0.6 - b.sum()}
    settings = {"bounds": [(0, None)] * 4, "constraints": limit, "tol": 1e-14}
    expected = scipy.optimize.minimize(
        log_loss, np.full(4, 0.1), 1.0, jac=jax.grad(log_loss), **settings
    )
    assert_solved(solve(1.0), expected.x, 1e-5)


def test_a_batch_is_its_lanes_and_shares_their_data():
    def solve(weight):
        return ap.solve(LIKELIHOOD, np.full(4, 0.1), weight).x

    weights = RNG.poisson(1, (3, len(ROWS))).astype(float)
    batch = ap.solve_batch(LIKELIHOOD, np.full(4, 0.1), weights, in_axes=(None, 0))
    assert batch.success.all()
    np.testing.assert_allclose(batch.x, [solve(w) for w in weights], atol=1e-9)
    mapped = jax.jit(jax.vmap(solve))
    np.testing.assert_allclose(mapped(weights), batch.x, atol=1e-9)
    assert f"x{len(ROWS)}x4xf64" not in mapped.lower(weights).as_text().replace("tensor<1x", "")


def test_a_dense_quadratic_program_and_its_derivative():
    root = RNG.normal(size=(300, 300))
    matrix, gain = root @ root.T / 300 + np.eye(300), RNG.normal(size=300)
    problem = ap.Problem(
        lambda w, _: w @ matrix @ w / 2 - gain @ w, equality=lambda w, b: w.sum() - b
    )
    along, free = np.linalg.solve(matrix, np.stack([np.ones(300), gain], axis=1)).T
    x, slope = jax.jvp(lambda b: ap.solve(problem, np.zeros(300), b).x, (2.0,), (1.0,))
    np.testing.assert_allclose(x, free + (2 - free.sum()) * along / along.sum(), atol=1e-8)
    np.testing.assert_allclose(slope, along / along.sum(), atol=1e-9)


def test_one_variable_and_a_function_that_the_tape_lacks():
    problem = ap.Problem(lambda a: jnp.abs(jnp.fft.fft(a * jnp.arange(4.0))[1] - 2j) ** 2, upper=9)
    assert_solved(ap.solve(problem, 3.0), 0.5)


@pytest.mark.usefixtures("no_tape")
def test_a_fixed_variable_and_the_multipliers_of_bounds():
    problem = ap.Problem(lambda x: jnp.sum((x - 2) ** 2), lower=[1, 3, 0], upper=[1, 9, 0.5])
    found = ap.solve(problem, np.zeros(3))
    assert_solved(found, [1, 3, 0.5])
    np.testing.assert_allclose(flat(found.multipliers), [0, 2, 0, 2, 0, 3], atol=1e-7)


def scanned(step):
    return lambda x: jax.lax.scan(lambda c, a: (step(c, a),) * 2, jnp.ones(()), x)[1]


@pytest.mark.parametrize(
    ("function", "degree"),
    [
        (lambda x: jnp.exp(jnp.ones(3)), 0),
        (lambda x: jnp.cumsum(x[::-1] / 3) - jnp.where(np.arange(3) > 0, x, 0), 1),
        (lambda x: jnp.zeros(2).at[np.array([0, 1, 1])].add(x), 1),
        (scanned(lambda c, a: 2 * c + a), 1),
        (lambda x: x @ np.eye(3) @ x + jnp.sum(x**2), 2),
        (lambda x: jnp.square(x) * x, 3),
        (scanned(lambda c, a: c * a), math.inf),
        (lambda x: jnp.where(x > 0, x, 0), math.inf),
        (lambda x: x.astype(int).astype(float), math.inf),
        (lambda x: x[x[0].astype(int)], math.inf),
        (lambda x: 1 / x, math.inf),
        (lambda x: x * jax.lax.stop_gradient(x), math.inf),
        (jax.nn.relu, math.inf),
    ],
)
def test_the_degree_of_a_function(function, degree):
    assert survey(trace(function, jnp.ones(3)).body, [Term(1)]).results[0].degree == degree


@pytest.mark.parametrize("density", [1, 0.25])
def test_work_counts_loops_and_only_the_nonzeros_of_data(density):
    def powers(matrix, x):
        return jax.lax.scan(lambda v, _: (matrix @ v, None), x, length=7)[0]

    body = trace(powers, jnp.ones((10, 10)), jnp.ones(10)).body
    assert survey(body, [Term(0, density), Term(1)]).work == 700 * density


def test_the_derivative_of_a_problem_with_an_fft():
    """By Parseval's theorem, the answer is the real part of the target's inverse transform."""
    problem = ap.Problem(lambda x, t: jnp.sum(jnp.abs(jnp.fft.fft(x) - t - 1j) ** 2))
    slopes = jax.jit(jax.grad(lambda t: ap.solve(problem, np.zeros(5), t).x[1]))(np.arange(5.0))
    np.testing.assert_allclose(slopes, np.fft.ifft(np.eye(5))[1].real, atol=1e-9)


@pytest.mark.parametrize(
    "matrix",
    [jnp.diag, lambda x: jnp.eye(50, k=1) * 2, lambda x: jnp.zeros((50, 50)).at[0].set(x)],
    ids=["diagonal", "band", "filled in"],
)
def test_a_sparse_matrix_that_the_function_builds_is_not_counted_as_full(matrix):
    assert survey(trace(lambda x: matrix(x) @ x, jnp.ones(50)).body, [Term(1)]).work < 200


def test_a_matrix_that_is_filled_at_indices_from_data_costs_the_tape_nothing():
    def objective(x, places):
        matrix = jnp.eye(200).at[places, places].set(3.0)
        return x @ matrix @ x / 2 - x.sum()

    problem, places = ap.Problem(objective), np.array([[4, 7, 9], [0, 1, 199]])
    solutions = ap.solve_batch(problem, np.zeros(200), places, in_axes=(None, 0))
    for x, chosen in zip(solutions.x, places, strict=True):
        np.testing.assert_allclose(x, np.where(np.isin(np.arange(200), chosen), 1 / 3, 1))
    model = inputs.prepare(problem, np.zeros(200), places[0], None)[0]
    found = choice_for(model, many=True).backend
    assert len(found.tables.setup.code) < 200**2
