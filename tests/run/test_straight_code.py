"""The paper's step as straight-line machine code, against NumPy and against XLA's array code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import plan_of
from support import SECTION4, ZERO, S, flat

import augpdg_jax as ap
from augpdg_jax._compiler.native import probe

METHOD = ap.AugPDG(0.05, 0.1)
MATRIX = np.random.default_rng(0).normal(size=(6, 5)).astype(np.float32) / 3

PROBLEMS = {
    "a dense constraint": ap.Problem(
        lambda x, p: jnp.sum((x - p) ** 2), lambda x, p: MATRIX @ x - 0.1
    ),
    "exp and log": ap.Problem(
        lambda x, p: jnp.sum(jnp.exp(-x) * jnp.cos(p)) + jax.nn.logsumexp(x),
        lambda x, p: jnp.log1p(x**2) - jnp.tanh(p) ** 2,
    ),
    "an equality and bounds": ap.Problem(
        lambda x, p: x @ x + abs(x[0]), equality=lambda x, p: x @ p - 1, lower=lambda p: p - 1
    ),
}


def calls_machine_code(function, *arguments):
    return "augpdg_steps" in jax.jit(function).lower(*arguments).as_text()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_it_takes_the_same_steps_as_the_array_code(name, dtype, monkeypatch):
    x0, params = np.random.default_rng(1).normal(size=(2, 37, 5)).astype(dtype)

    def run(x0):
        settings = {"in_axes": 0, "steps": 40, "every": 7, "method": METHOD}
        return ap.trajectory_batch(PROBLEMS[name], x0, params, **settings)

    assert calls_machine_code(run, x0)
    straight = run(x0)
    monkeypatch.setattr(probe, "obstacle", lambda: "a test says so")
    assert straight.x.dtype == dtype and not calls_machine_code(lambda x0: run(x0), x0)
    within = 500 * np.finfo(dtype).eps
    np.testing.assert_allclose(flat(straight), flat(run(x0)), within, within)


def test_under_jit_and_vmap_and_on_threads():
    """The closed form of a step on `c (x - 1)^2 / 2` is `x - 1 -> (1 - alpha c) (x - 1)`."""
    problem = ap.Problem(lambda x, c: c * (x - 1) ** 2 / 2)
    curvatures, alphas = np.linspace(0.01, 1, 3001), np.array([0.001, 0.002])

    def end(alpha):
        settings = {"steps": 500, "every": 500, "method": ap.AugPDG(alpha, 1.0)}
        return ap.trajectory_batch(problem, 0.0, curvatures, in_axes=(None, 0), **settings).x[:, 1]

    expected = 1 - (1 - np.outer(alphas, curvatures)) ** 500
    np.testing.assert_allclose(jax.jit(end)(alphas[0]), expected[0], rtol=1e-10)
    np.testing.assert_allclose(jax.vmap(end)(alphas), expected, rtol=1e-10)
    slope = 500 * curvatures * (1 - alphas[0] * curvatures) ** 499
    np.testing.assert_allclose(jax.jit(jax.grad(lambda a: end(a).sum()))(alphas[0]), slope.sum())


def test_new_numbers_in_a_closure_are_seen():
    def first_step(matrix):
        problem = ap.Problem(lambda x: jnp.sum(matrix @ x))
        return ap.trajectory(problem, np.zeros(2), steps=1, method=ap.AugPDG(1.0, 1.0)).x[1]

    for matrix in (np.eye(2), 2 * np.eye(2), np.array([[1.0, 5], [0, 1]])):
        np.testing.assert_allclose(first_step(matrix), -matrix.sum(axis=0))


def test_the_plan_leaves_long_or_unusual_functions_to_arrays():
    data = np.random.default_rng(0).normal(size=(300, 50))

    def evaluator(objective):
        return plan_of(ap.Problem(objective), np.zeros(50), method=METHOD).reasons.evaluator

    assert "straight-line" in evaluator(lambda x: x @ x)
    assert "array" in evaluator(lambda x: jnp.sum((data @ x) ** 2))
    assert "array" in evaluator(lambda x: jnp.sum(jnp.abs(jnp.fft.fft(x)) ** 2))


def test_a_solve_ends_on_an_iterate_of_the_trajectory():
    alphas = np.linspace(0.02, 0.1, 3)
    x0 = tuple(np.random.default_rng(0).uniform(size=(2, 70, 10)))
    batch = jax.jit(lambda x0: ap.solve_batch(SECTION4, x0, method=METHOD))(x0)
    assert batch.success.all()
    np.testing.assert_allclose(batch.x[0], np.broadcast_to(np.sqrt(S), (70, 10)), atol=1e-6)
    paths = ap.trajectory_batch(SECTION4, x0, steps=int(batch.steps.max()), method=METHOD)
    np.testing.assert_allclose(batch.x[0], paths.x[0][np.arange(70), batch.steps], atol=1e-13)
    for alpha, limit in zip(alphas, (1, 65, 100), strict=True):
        method = ap.AugPDG(alpha, 0.1)
        short = ap.solve(SECTION4, ZERO, method=method, max_steps=limit)
        path = ap.trajectory(SECTION4, ZERO, steps=100, method=method)
        assert (short.status, short.steps) == (ap.Status.MAX_STEPS, limit)
        np.testing.assert_allclose(short.x[0], path.x[0][limit], atol=1e-13)


@pytest.mark.parametrize("straight", [True, False])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_step_that_overflows_has_diverged(straight, dtype, request):
    """From 1 the steps converge. From the others, they overflow within a step or two."""
    if not straight:
        request.getfixturevalue("no_machine_code")
    problem = ap.Problem(lambda x: jnp.cosh(x), lambda x: x**4 - 16)
    x0 = np.array([1, 7, 30, -60], dtype)
    found = ap.solve_batch(problem, x0, method=ap.AugPDG(0.5, 1.0))
    assert found.status.tolist() == [ap.Status.SOLVED, *[ap.Status.DIVERGED] * 3]


def test_a_step_out_of_a_function_s_domain_is_not_a_divergence():
    problem = ap.Problem(lambda x: x - jnp.sqrt(x))
    assert ap.solve(problem, 0.4, method=ap.AugPDG(4.0, 4.0)).status == ap.Status.NONFINITE
