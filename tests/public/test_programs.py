"""Ordinary JAX programs work: any leaves, any kind of derivative, and any of JAX's settings."""

import contextlib

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure
from support import assert_solved

import augpdg_jax as ap
from augpdg_jax import Problem
from augpdg_jax._run import xla_cpu

FIXED = ap.AugPDG(0.2, 1.0)


def test_a_model_as_the_variable():
    model = equinox.nn.MLP(2, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    here, origin = jnp.array([3.0, 4.0]), jnp.zeros(2)
    problem = Problem(lambda m: (m(here) - 1) ** 2, equality=lambda m: m(origin))
    solution = ap.solve(problem, model)
    assert solution.success
    np.testing.assert_allclose([solution.x(here), solution.x(origin)], [1, 0], atol=1e-7)

    settings = {"steps": 200, "every": 200, "method": ap.AugPDG(0.05, 1.0)}
    assert ap.trajectory(problem, model, **settings).x.activation is jnp.tanh
    values = ap.trajectory(problem, model, record=lambda m, _: m(here), **settings).values
    assert values[0] == pytest.approx(model(here)) and values[1] == pytest.approx(1, abs=0.05)

    optimizer = ap.constrained(optax.sgd(0.1), equality=problem.equality)
    zero = equinox.filter_grad(lambda m: 0.0)(model)
    updates, state = optimizer.update(zero, optimizer.init(model), model)
    assert state.multipliers.equality == pytest.approx(0.1 * model(origin))
    assert abs(equinox.apply_updates(model, updates)(origin)) < abs(model(origin))


def test_settings_in_params():
    def objective(x, p):
        return (x - p["to"]) ** 2 if p["loss"] == "l2" and p["on"] else (x + 1) ** 2

    problem, params = Problem(objective), {"loss": "l2", "on": True, "to": 3.0}
    assert_solved(ap.solve(problem, 0.0, params), 3)
    assert_solved(ap.solve(problem, 0.0, params | {"on": False}), -1)
    many = {"params": params | {"to": [1.0, 2.0]}, "in_axes": (None, 0)}
    np.testing.assert_allclose(ap.solve_batch(problem, 0.0, **many).x, [1, 2])
    paths = ap.trajectory_batch(problem, 0.0, **many, steps=1, method=ap.AugPDG(0.5, 1))
    np.testing.assert_allclose(paths.x[:, 1], [1, 2])


def test_a_study_of_a_start_with_leaves_that_are_no_numbers():
    problem = Problem(lambda x: jnp.sum((x["apply"](x["w"]) - 2) ** 2))
    solution = ap.Solution(
        {"w": np.full(2, -2.0), "apply": jnp.negative, "name": "a"},
        0.0,
        ap.Multipliers(),
        0,
        0,
        None,
    )
    x0, _ = ap.sample_starts(jax.random.key(0), solution, 3.0, 4)
    assert (x0["apply"], x0["name"]) == (jnp.negative, "a")
    np.testing.assert_allclose(np.linalg.norm(x0["w"] + 2, axis=1), 3)
    study = ap.monte_carlo(problem, solution, distances=[1], alphas=[0.1], rho=1, starts=4)
    assert study.rate[0, 0] == pytest.approx(0.8)
    paths = ap.trajectory_batch(problem, x0, steps=1, method=FIXED)
    ax = ap.plots.paths(problem, paths, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_xydata(), paths.x["w"][0])


def test_a_key_for_each_lane():
    problem = Problem(lambda x, key: (x - jax.random.normal(key)) ** 2, lower=0)
    keys = jax.random.split(jax.random.key(0), 5)
    expected, many = np.maximum(jax.vmap(jax.random.normal)(keys), 0), {"in_axes": (None, 0)}
    assert_solved(ap.solve(problem, 1.0, keys[0]), expected[0])
    np.testing.assert_allclose(ap.solve_batch(problem, 1.0, keys, **many).x, expected, atol=1e-8)
    compiled = jax.jit(lambda keys: ap.solve_batch(problem, 1.0, keys, **many).x)
    np.testing.assert_allclose(compiled(keys), expected, atol=1e-8)
    paths = ap.trajectory_batch(problem, 1.0, keys, **many, steps=1, method=ap.AugPDG(0.5, 1))
    np.testing.assert_allclose(paths.x[:, 1], expected, atol=1e-12)


def test_fits_an_ode_with_first_derivatives_only(compilations):
    times = np.linspace(0, 2, 6)

    def misfit(x, rate):
        term, saved = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.SaveAt(ts=times)
        path = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 2, 0.1, x[0], x[1], saveat=saved)
        return jnp.sum((path.ys - 2 * jnp.exp(-rate * times)) ** 2)

    problem = Problem(misfit, lambda x, _: x.sum() - 5, lower=0)
    assert_solved(ap.solve(problem, [1.0, 1.0], 0.7), [2, 0.7])
    compilations.clear()
    assert_solved(ap.solve(problem, [1.0, 1.0], 0.4), [2, 0.4])
    assert not compilations


def root_by_loop(a):
    return jax.lax.while_loop(
        lambda r: jnp.abs(r * r - a) > 1e-14, lambda r: (r + a / r) / 2, a + 1
    )


@jax.custom_vjp
def root_by_callback(a):
    return jax.pure_callback(np.sqrt, a, a, vmap_method="expand_dims")


def _backward(a, cotangent):
    return (
        cotangent * jax.pure_callback(lambda a: 0.5 / np.sqrt(a), a, a, vmap_method="expand_dims"),
    )


root_by_callback.defvjp(lambda a: (root_by_callback(a), a), _backward)


@pytest.mark.parametrize("root", [root_by_loop, root_by_callback])
def test_one_mode_is_enough_for_a_solution_and_its_derivative(root):
    def solve(b):
        problem = Problem(lambda x, b: (root(x) - 3) ** 2, lambda x, b: root(x) - b, lower=0.1)
        solution = ap.solve(problem, 1.0, b)
        return solution.x + solution.multipliers.inequality

    # x = b^2, and the multiplier is 2 (3 - b).
    np.testing.assert_allclose(jax.value_and_grad(solve)(2.0), [6, 2], atol=1e-5)


def test_a_function_without_any_derivative_is_named():
    problem = Problem(lambda x: x**2, equality=lambda x: jax.pure_callback(np.sin, x, x))
    with pytest.raises(TypeError, match="equality lacks a first derivative"):
        ap.solve(problem, 1.0)


@pytest.mark.parametrize("row", [lambda x: jnp.log(x) - 1, lambda x: jnp.sqrt(x * x) - 9])
def test_the_guard_enters_a_checkpoint(row):
    problem = Problem(lambda x: (x - 5) ** 2, jax.checkpoint(row))
    assert ap.trajectory(problem, 0.0, steps=1, method=ap.AugPDG(0.1, 1.0)).x[1] == 1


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
        rho = optax.linear_schedule(1.0, 2.0, 5)  # which is float32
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


def test_an_option_that_xla_refuses_is_left_out():
    known = ("xla_backend_optimization_level", 0)
    assert xla_cpu._known(("xla_no_such_option", 1), known) == (known,)
