"""What SOLVED and INFEASIBLE mean for the methods that need no matrix."""

import jax.numpy as jnp
import numpy as np
import planted
import pytest
from support import assert_solved, status_of

import augpdg_jax as ap
from augpdg_jax import Problem, Status

METHODS = pytest.mark.parametrize("method", [ap.Newton(), ap.Adaptive()], ids=str)
UNITS = np.array([1e-9, 1, 1e9])


@METHODS
def test_a_variables_unit_changes_nothing(method):
    problem = Problem(lambda x, p: (x / p[0] - p[1]) ** 2)
    cases = [(u, answer, start) for u in UNITS for answer in (0, 1) for start in (0, 3, 1e9)]
    unit, answer, start = np.array(cases).T
    solution = ap.solve_batch(problem, start * unit, (unit, answer), in_axes=0, method=method)
    assert solution.success.all(), solution.status
    np.testing.assert_allclose(solution.x / unit, answer, atol=1e-6)


def test_variables_of_very_different_sizes():
    volts = np.linspace(0.3, 0.7, 25)

    def current(x):
        return x[0] * jnp.expm1(volts / (0.02585 * x[1]))

    data = current([1e-14, 1.1])
    fit = Problem(lambda x: jnp.sum((current(x) - data) ** 2), lower=[0, 1], upper=[1e-3, 3])
    solution = ap.solve(fit, [1e-12, 1.5], method=ap.Newton())
    assert solution.success, solution
    np.testing.assert_allclose(solution.x, [1e-14, 1.1], rtol=1e-3)


@METHODS
def test_multipliers_that_grow_without_limit(method):
    problem = Problem(lambda x: jnp.sum((x - 1) ** 2), equality=lambda x: x[0] * x[1], lower=0)
    solution = ap.solve(problem, [1.0, 1.0], method=method)
    assert solution.success, solution
    np.testing.assert_allclose(np.sort(solution.x), [0, 1], atol=1e-6)


@METHODS
def test_a_cusp_is_reached_or_not_called_solved(method):
    # This is Hock and Schittkowski's problem 13. Its minimum, at (1, 0), has no multipliers.
    problem = Problem(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2, lambda x: x[1] - (1 - x[0]) ** 3, lower=0
    )
    solution = ap.solve(problem, [-2.0, -2.0], method=method)
    assert status_of(solution) in (Status.STALLED, Status.MAX_STEPS) or (
        solution.success and solution.objective == pytest.approx(1, abs=1e-7)
    ), solution
    np.testing.assert_allclose(solution.x, [1, 0], atol=1e-2)


@METHODS
def test_a_function_that_is_nan_on_its_bound(method):
    faces = np.arange(6.0)
    problem = Problem(
        lambda p: p @ jnp.log(p), equality=lambda p: (p.sum() - 1, faces @ p - 0.2), lower=0
    )
    roots = np.roots((faces - 0.2)[::-1])
    weights = roots[(roots.imag == 0) & (roots.real > 0)].real ** faces
    assert_solved(ap.solve(problem, np.full(6, 1 / 6), method=method), weights / weights.sum())


@METHODS
def test_fixed_variables_one_with_an_infinite_slope(method):
    problem = Problem(
        lambda x: jnp.sum((x - 2) ** 2) - jnp.sqrt(x[2]),
        lambda x: x.sum() - 3,
        lower=0,
        upper=[9, 9, 0, 0],
    )
    solution = ap.solve(problem, np.ones(4), method=method)
    assert_solved(solution, [1.5, 1.5, 0, 0])
    assert solution.multipliers.upper[3] == pytest.approx(3)


@pytest.mark.parametrize(("method", "share"), [(ap.Newton(), 0.97), (ap.Adaptive(), 0.8)], ids=str)
def test_planted_problems_get_no_false_status(method, share):
    for feasible in (True, False):
        sample = planted.draw(100, 7, True, feasible)
        right, false = planted.verdicts(sample, sample.solve(method=method, max_steps=10_000))
        assert not false.any()
        assert right.mean() >= share


SWAP = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 0]])
LAST, FLAT = np.diag([0.0, 0, 1]), np.zeros(3)
# Each case minimises x'Px/2. It lists P, a constraint's row and limit, the lower bounds, the start
# and the least value.
SADDLES = {
    "every gradient is zero": (LAST - SWAP, [2, 1, 0], 40, FLAT, FLAT, -200),
    "a symmetric start": (-2 * np.eye(3), [1, 1, 1], 3, FLAT, FLAT + 0.5, -9),
    "a minimum that curves down outside its bounds": (LAST + SWAP, [1, 1, 1], 3, FLAT, FLAT, 0),
    "a way down beside one that bounds forbid": (SWAP - LAST / 50, [1, 1, 1], 10, FLAT, FLAT, -1),
    "a weakly active constraint": (np.diag([-2.0, 1, 1]), [1, 0, 0], 0, FLAT - 2, FLAT, -4),
}
FORM = Problem(
    lambda x, p: (x / p[4]) @ p[0] @ (x / p[4]) / 2,
    lambda x, p: p[1] @ (x / p[4]) - p[2],
    lower=lambda p: p[3] * p[4],
)


@pytest.mark.parametrize("unit", [np.ones(3), UNITS], ids=["plain", "mixed units"])
@pytest.mark.parametrize("name", SADDLES)
def test_auto_leaves_a_saddle_without_a_matrix(name, unit, no_factor):
    *data, start, least = SADDLES[name]
    solution = ap.solve(FORM, start * unit, (*(np.array(a, float) for a in data), unit))
    assert solution.success, solution
    assert solution.objective == pytest.approx(least, abs=1e-5)
