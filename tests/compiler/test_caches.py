"""A changed problem never gets stale code, and new numbers alone compile nothing."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_solved, flat

import augpdg_jax as ap
from augpdg_jax import Problem
from augpdg_jax._compiler.tracing.cache import compiled


def test_data_changed_between_calls():
    data = types.SimpleNamespace(t=np.array([5.0]), _cap=9.0, limits=[])
    problem = Problem(
        lambda x: (x - data.t[0]) ** 2, lambda x: [x - data._cap, *(x - a for a in data.limits)]
    )
    assert_solved(ap.solve(problem, 0.0), 5)
    data.t[:] = 7
    assert_solved(ap.solve(problem, 0.0), 7)
    data._cap = 6.0
    assert_solved(ap.solve(problem, 0.0), 6)
    data.limits.append(2.0)
    assert_solved(ap.solve(problem, 0.0), 2)


def with_forward_rule(centre):
    square = jax.custom_jvp(lambda x: x**2)
    square.defjvp(lambda x, dx: (square(x[0]), 2 * (x[0] - centre) * dx[0]))
    return square


def with_an_array_in_the_rule(centre):
    square, centres = jax.custom_jvp(lambda x: x**2), np.full(2, centre)
    square.defjvp(lambda x, dx: (square(x[0]), (x[0] - centres).sum() * dx[0]))
    return square


def with_reverse_rule(centre):
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (square(x), x), lambda x, weight: (2 * (x - centre) * weight,))
    return square


@pytest.mark.parametrize("make", [with_forward_rule, with_an_array_in_the_rule, with_reverse_rule])
def test_a_changed_derivative_rule_is_noticed(make, compilations):
    def solve(centre):
        return ap.trajectory(Problem(make(centre)), 0.0, steps=1, method=ap.AugPDG(0.5, 1)).x[1]

    assert (solve(1.0), solve(3.0)) == (1, 3)
    compilations.clear()
    assert solve(1.0) == 1
    assert not compilations


@pytest.mark.parametrize("method", [ap.Auto(), ap.AugPDG(0.2, 1.0)], ids=str)
def test_a_new_lambda_with_new_numbers_compiles_nothing(method, compilations):
    def solve(target, weights):
        def objective(x):
            return jax.lax.scan(
                lambda total, w: (total + w * (x - target) ** 2, None), 0.0, weights
            )[0]

        return ap.solve(Problem(objective, lambda x: x - 4 * target - 1), 0.5, method=method)

    assert_solved(solve(0.0, np.array([0.0, 1.0])), 0)
    compilations.clear()
    again = solve(3.0, np.array([0.5, 0.5]))
    assert not compilations
    assert_solved(again, 3)


def test_new_numbers_compile_nothing(compilations):
    problem = ap.Problem(lambda x, b: (x - b) ** 2)
    ap.solve(problem, 0.0, 1.0, method=ap.AugPDG(0.1, 1.0))
    compilations.clear()
    again = ap.solve(problem, 5, 2.0, method=ap.AugPDG(0.2, 2), tol=1e-6, max_steps=500)
    assert again.x == pytest.approx(2, abs=1e-5)
    assert not compilations


def test_a_rebound_closure_is_noticed():
    target = 1.0
    problem = ap.Problem(lambda x: (x - target) ** 2)
    for target in (1.0, 3.0):
        assert ap.trajectory(problem, 0.0, steps=1, method=ap.AugPDG(0.5, 1)).x[1] == target


def test_a_matrix_that_gains_a_nonzero(compilations):
    matrix = np.eye(3)
    problem = Problem(lambda x: x @ x, equality=lambda x: matrix @ x - 1)
    assert_solved(ap.solve(problem, np.zeros(3)), [1, 1, 1])
    matrix[0, 2] = 3
    assert_solved(ap.solve(problem, np.zeros(3)), [-2, 1, 1])
    compilations.clear()
    matrix[0, 2], matrix[1, 1] = 0, 4
    assert_solved(ap.solve(problem, np.zeros(3)), [1, 0.25, 1])
    assert not compilations


def test_a_bound_that_becomes_finite():
    upper = {"a": np.array([1.0, np.inf]), "b": np.inf}
    problem = Problem(lambda x: sum(jnp.sum((v - 2) ** 2) for v in x.values()), upper=upper)
    x0 = {"a": np.zeros(2), "b": np.zeros(3)}
    np.testing.assert_allclose(flat(ap.solve(problem, x0).x), [1, 2, 2, 2, 2], atol=1e-8)
    upper["a"][:] = np.inf, 0.5
    solution = ap.solve(problem, x0)
    np.testing.assert_allclose(flat(solution.x), [2, 0.5, 2, 2, 2], atol=1e-8)
    np.testing.assert_allclose(flat(solution.multipliers.upper), [0, 3, 0, 0, 0], atol=1e-8)


def test_a_prepared_function_is_traced_and_compiled_only_once(caplog):
    traces = []

    def double(x):
        traces.append(x)
        return 2 * x

    function, x = compiled(double), np.arange(3.0)
    with jax.log_compiles():
        function.prepare(x)
        function.prepare(x)
        np.testing.assert_array_equal(function(x), [0, 2, 4])
    compilations = [m for m in caplog.messages if m.startswith("Finished XLA compilation")]
    assert (len(traces), len(compilations)) == (1, 1)
