"""Every call works under JAX's strictest settings for dtypes, tracers and transfers."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import augpdg_jax as ap
from augpdg_jax import Problem

FIXED = ap.AugPDG(0.2, 1.0)


@contextlib.contextmanager
def strictest():
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.check_tracer_leaks(),
        jax.transfer_guard("disallow"),
    ):
        yield


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("method", [ap.Auto(), ap.Adaptive(), ap.Newton(), FIXED], ids=str)
def test_strict_settings(method, dtype):
    problem = Problem(lambda x, b: (x - 2) ** 2 + 0 * x, lambda x, b: x - b, lower=-1.5)
    x0, one, many = (jnp.asarray(a, dtype) for a in (0, 1, np.linspace(0, 1, 40)))
    lanes = {"in_axes": (None, 0), "method": method}
    with strictest():
        found = (
            ap.solve(problem, x0, one, method=method).x,
            ap.solve_batch(problem, x0, many, **lanes).x,
        )
        if method.in_trajectory:
            ap.trajectory(problem, x0, one, steps=2, method=method)
            ap.trajectory_batch(problem, x0, many, steps=2, **lanes)
        if method == ap.Auto():
            slopes = jax.jit(
                jax.grad(lambda b: ap.solve_batch(problem, 0 * b[0], b, **lanes).x.sum())
            )(many)
            found = found[0], found[1] * slopes
    np.testing.assert_allclose(np.hstack(found), np.r_[1, many], atol=1e-3)


@pytest.mark.parametrize("compile_", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_strict_settings_in_the_optax_wrapper(compile_):
    x, start = jnp.full(2, 3.0), ap.Multipliers(jnp.ones(2))

    def first_step(x):
        rho = optax.linear_schedule(1.0, 2.0, 5)  # This schedule gives float32.
        optimizer = ap.constrained(optax.sgd(0.1), lambda x: x, rho=rho, multipliers=start)
        return optimizer.update(x, optimizer.init(x), x)[0]

    with strictest():
        step = compile_(first_step)(x)
    np.testing.assert_allclose(step, -0.1 * (3 + 3 + 1))


def test_strict_settings_in_the_studies():
    key = jax.random.key(0)
    with strictest():
        problem, exact = ap.examples.section4(), ap.examples.section4_solution()
        ap.examples.section4([1, 2])
        x0, lam = ap.sample_starts(key, exact, 1.0, 2)
        paths = ap.trajectory_batch(problem, x0, multipliers=lam, steps=1, method=FIXED)
        values = ap.theory.lyapunov(problem, exact, paths, delta=0)
        mu = ap.theory.estimate_constants(problem, exact, d0=1, key=key, samples=2).mu
        study = ap.monte_carlo(problem, exact, distances=[0.1], alphas=[0.1], rho=0.1, starts=2)
        assert exact.success and study.converged.all()
    np.testing.assert_allclose([*values[:, 0], mu], [1, 1, 2])
    assert study.predicted_rate[0] == pytest.approx(0.941631, abs=1e-6)
