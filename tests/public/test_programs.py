"""The variables and the params may have any leaves: models, strings, functions and keys."""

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
