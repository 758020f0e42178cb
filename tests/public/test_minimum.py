"""`SOLVED` means a minimum of the problem as it stands, in whatever units it is stated."""

import jax.numpy as jnp
import numpy as np
import planted
import pytest
import scipy.optimize
from support import assert_solved, status_of

import augpdg_jax as ap
from augpdg_jax import Problem, Status


@pytest.mark.parametrize("feasible", [True, False])
@pytest.mark.parametrize("curved", [False, True])
def test_planted_problems_in_mixed_units(curved, feasible):
    sample = planted.draw(2000, 7, curved, feasible)
    right, false = planted.verdicts(sample, sample.solve())
    assert not false.any() and right.mean() >= 0.995


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize("answer", [0, 1])
def test_the_unit_of_a_variable(unit, power, answer):
    solution = ap.solve(Problem(lambda x, p: (x / p[0] - p[1]) ** power), 3 * unit, [unit, answer])
    assert solution.success
    assert solution.x / unit == pytest.approx(answer, abs=1e-7)


def test_variables_of_very_different_sizes():
    volts = np.linspace(0.3, 0.7, 25)

    def diode(x):
        return x[0] * jnp.expm1(volts / (0.02585 * x[1]))

    measured = diode([1e-14, 1.1])
    problem = Problem(lambda x: jnp.sum((diode(x) - measured) ** 2), lower=[0, 1], upper=[1e-3, 3])
    solution = ap.solve(problem, [1e-12, 1.5])
    assert solution.success
    np.testing.assert_allclose(solution.x, [1e-14, 1.1], rtol=1e-3)


# Each case has a problem, a start, and the least value of the objective.
SADDLES = {
    "no gradient": (
        Problem(lambda x: -x[0] * x[1], lambda x: 2 * x[0] + x[1] - 40, lower=0),
        [0.0, 0.0],
        -200,
    ),
    "symmetric start": (Problem(lambda x: -x @ x, lambda x: x.sum() - 3, lower=0), [0.5] * 3, -9),
    "maximum": (Problem(lambda x: (x @ x - 1) ** 2), [0.0, 0.0], 0),
    "along an equality": (Problem(lambda x: x[0], equality=lambda x: x @ x - 1), [1.0, 0.0], -1),
    "weakly active constraint": (Problem(lambda x: x**4 - x**2, lambda x: -x), 0.0, -0.25),
    "inflection": (Problem(lambda x: x**3, lower=-1), 2.0, -1),
    "a minimum, though indefinite": (
        Problem(lambda x: x[0] * x[1] + x @ x / 4, lower=0),
        [0.0, 0.0],
        0,
    ),
    "growing multipliers": (
        Problem(lambda x: jnp.sum((x - 1) ** 2), equality=lambda x: x[0] * x[1], lower=0),
        [1.0, 1.0],
        1,
    ),
}


@pytest.mark.parametrize("multipliers", [None, ap.Multipliers()], ids=["cold", "warm"])
@pytest.mark.parametrize("name", SADDLES)
def test_leaves_a_saddle(name, multipliers):
    problem, x0, least = SADDLES[name]
    solution = ap.solve(problem, x0, multipliers=multipliers)
    assert solution.success, solution
    assert solution.objective == pytest.approx(least, abs=1e-7)


@pytest.mark.parametrize("method", [ap.Auto(), ap.Adaptive()], ids=str)
def test_a_cusp_is_reached_or_not_called_solved(method):
    # This is Hock and Schittkowski's problem 13, whose minimum has no multipliers. Some lanes
    # rotate the problem, and others add a steep term.
    def turned(x, angle):
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return cos * (x[0] - 1) + sin * x[1], cos * x[1] - sin * (x[0] - 1)

    def objective(x, p):
        u, v = turned(x, p[0])
        return (u - 1) ** 2 + v**2 + p[1] * x[2]

    def constraints(x, p):
        u, v = turned(x, p[0])
        return v + u**3, -v, -x[2]

    settings = [[0, 1], [0.6, 1], [0, 2e4]]
    starts = [[-2, -2, 1], [0.3, 0.2, 2], [3, 1, 1]]
    x0, params = np.repeat(starts, 3, axis=0), np.tile(settings, (3, 1))
    found = ap.solve_batch(
        Problem(objective, constraints), x0, params, in_axes=(0, 0), method=method, max_steps=3000
    )
    miss = np.abs(found.x - np.array([[1, 0, 0]])).max(axis=1)
    assert np.isin(found.status, [Status.SOLVED, Status.STALLED, Status.MAX_STEPS]).all()
    assert (miss < np.where(found.success, 1e-6, 0.1)).all(), (miss, found.status)


def test_a_saddle_is_not_solved_when_the_steps_run_out():
    solution = ap.solve(Problem(lambda x: x[0] ** 2 - x[1] ** 2), [0.0, 0.0], max_steps=0)
    assert status_of(solution) == Status.MAX_STEPS


@pytest.mark.parametrize("mean", [0.2, 1e-3])
def test_a_function_that_is_nan_on_its_bound(mean):
    faces = np.arange(6.0)
    problem = Problem(
        lambda p, mean: p @ jnp.log(p),
        None,
        lambda p, mean: (p.sum() - 1, faces @ p - mean),
        lower=0,
    )
    rate = scipy.optimize.brentq(lambda b: (faces - mean) @ np.exp(-b * faces), 0, 20)
    solution = ap.solve(problem, np.full(6, 1 / 6), mean)
    assert_solved(solution, np.exp(-rate * faces) / np.exp(-rate * faces).sum(), atol=1e-9)
    assert np.isfinite(problem.objective(solution.x, mean))


def test_a_minimum_on_a_bound_with_an_infinite_slope():
    problem = Problem(lambda x: jnp.sqrt(x[0]) + (x[1] - 1) ** 2, lower=0)
    assert_solved(ap.solve(problem, [1.0, 3.0]), [0, 1])


def test_a_fixed_variable_with_an_infinite_slope():
    problem = Problem(
        lambda x: jnp.sum((x - 2) ** 2) - jnp.sqrt(x[2]), lambda x: x.sum() - 3, None, 0, [9, 9, 0]
    )
    assert_solved(ap.solve(problem, np.ones(3)), [1.5, 1.5, 0])
