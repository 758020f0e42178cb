"""Functions made of whole arrays: XLA evaluates them, and the native iteration runs in between."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from internals import choice_for
from support import QUADRATIC, assert_solved, flat, planted

import augpdg_jax as ap
from augpdg_jax import Problem, Status
from augpdg_jax._calls import inputs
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


def test_the_derivative_of_a_problem_with_an_fft():
    """By Parseval's theorem, the answer is the real part of the target's inverse transform."""
    problem = ap.Problem(lambda x, t: jnp.sum(jnp.abs(jnp.fft.fft(x) - t - 1j) ** 2))
    slopes = jax.jit(jax.grad(lambda t: ap.solve(problem, np.zeros(5), t).x[1]))(np.arange(5.0))
    np.testing.assert_allclose(slopes, np.fft.ifft(np.eye(5))[1].real, atol=1e-9)


def test_a_matrix_that_is_filled_at_indices_from_data_costs_the_tape_nothing():
    def objective(x, places):
        matrix = jnp.eye(200).at[places, places].set(3.0)
        return x @ matrix @ x / 2 - x.sum()

    problem, places = ap.Problem(objective), np.array([[4, 7, 9], [0, 1, 199]])
    solutions = ap.solve_batch(problem, np.zeros(200), places, in_axes=(None, 0))
    for x, chosen in zip(solutions.x, places, strict=True):
        np.testing.assert_allclose(x, np.where(np.isin(np.arange(200), chosen), 1 / 3, 1))

    def tape_lengths(problem, params):
        model = inputs.prepare(problem, np.zeros(200), params, None)[0]
        tables = choice_for(model, many=True).backend.tables
        return len(tables.setup.code), len(tables.main.code)

    given_whole = ap.Problem(lambda x, matrix: x @ matrix @ x / 2 - x.sum())
    assert tape_lengths(problem, places[0]) == tape_lengths(given_whole, np.ones((200, 200)))


def test_a_function_that_the_tape_lacks():
    def largest_eigenvalue(x):
        return jnp.linalg.eigvalsh(jnp.array([[x[0], 1.0], [1.0, x[1]]]))[-1]

    problem = Problem(largest_eigenvalue, equality=lambda x: x.sum() - 4)
    assert_solved(ap.solve(problem, [5.0, 0.0]), [2, 2])


@pytest.mark.parametrize("without", ["no_tape", "no_machine_code"])
def test_array_derivatives_give_every_status(without, request):
    request.getfixturevalue(without)
    problem = Problem(
        lambda x, p: p[0] * x[0] ** 2 - x[0] + jnp.sqrt(p[2]) * x[1] ** 2,
        lambda x, p: (1 - x[1], x[1] - p[1]),
        lower=-5,
    )
    params = np.array([[1.0, 2, 1], [1, 0, 1], [0, 2, 1], [1, 2, -1]])
    found = ap.solve_batch(
        problem, np.zeros(2), params, in_axes=(None, 0), method=ap.InteriorPoint()
    )
    names = [Status(s).name for s in found.status.tolist()]
    assert names == ["SOLVED", "INFEASIBLE", "UNBOUNDED", "NONFINITE"]
    np.testing.assert_allclose(found.x[0], [0.5, 1], atol=1e-8)


@pytest.mark.usefixtures("no_tape")
def test_a_refused_trial_costs_no_second_derivatives():
    passes = {1: 0, 2: 0}

    def counting(order):
        """The identity, which counts the pullbacks of this order through it."""

        def backward(_, slope):
            jax.debug.callback(lambda: passes.update({order: passes[order] + 1}))
            return (counting(2)(slope) if order == 1 else slope,)

        same = jax.custom_vjp(lambda x: x)
        same.defvjp(lambda x: (x, None), backward)
        return same

    def slope(x):  # Newton's step on this function overshoots by far.
        return jnp.sqrt(1 + x**2)

    found = ap.solve(Problem(lambda x: slope(counting(1)(x))), 30.0)
    jax.effects_barrier()
    assert_solved(found, 0.0, 1e-7)
    # A step that is computed again at the same point uses the matrices that were kept.
    assert found.steps - 1 <= passes[2] <= found.steps + 2 < passes[1] - 1
    among_others = ap.solve_batch(Problem(slope), np.full(4, 30.0))
    np.testing.assert_array_equal(among_others.steps, found.steps)
