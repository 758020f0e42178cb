"""Small problems of the kinds that break solvers, with InteriorPoint and with Newton."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_solved, flat, status_of

import augpdg_jax as ap
from augpdg_jax import Problem, Status


def entropy(x):
    return jnp.sum(x * jnp.log(x))


def distance_to(*point):
    return lambda x: jnp.sum((x - jnp.array(point)) ** 2)


# Each case has a problem, a start, the solution, and the inequalities' multipliers if unique.
SOLVABLE = {
    "active constraint": (
        Problem(lambda x: distance_to(1, -1)(x) / 2, lambda x: -x),
        [3.0, 3.0],
        [1, 0],
        [0, 1],
    ),
    "linear objective": (Problem(lambda x: x, lambda x: 1 - x), 5.0, 1, 1),
    "tiny objective": (Problem(lambda x: 1e-16 * (x - 2) ** 2, lambda x: x - 1), 0.0, 1, 2e-16),
    "start on the boundary": (Problem(lambda x: (x - 1) ** 2, lambda x: -x), 0.0, 1, 0),
    "NaN gradient in an inactive constraint": (
        Problem(distance_to(2, 0), lambda x: jnp.linalg.norm(x) - 1),
        [0.0, 0.0],
        [1, 0],
        2,
    ),
    "a domain": (
        Problem(entropy, lambda x: (x.sum() - 0.2, -x)),
        [1.0, 1.0],
        [0.1, 0.1],
        [1.302585, 0, 0],
    ),
    "empty constraints": (
        Problem(lambda x: 2.5 * x**2 - 5 * x, lambda x: jnp.zeros(0)),
        0.0,
        1,
        None,
    ),
    "integer start, no constraints": (Problem(lambda x: (x - 0.5) ** 2), 3, 0.5, None),
    "infinite right-hand side": (
        Problem(lambda x: (x - 2) ** 2, lambda x: (x - 1, x - jnp.inf)),
        0.0,
        1,
        [2, 0],
    ),
    "overflowing exp": (Problem(lambda x: jnp.exp(50 * x) - 50 * x), -30.0, 0, None),
    "flat minimum": (Problem(lambda x: (x - 1) ** 4), 5.0, 1, None),
    "start beside a barrier": (Problem(lambda x: x - jnp.log(x), lower=1e-12), 0.0, 1, None),
    "start at the edge of a domain": (Problem(entropy, lower=0), [0.0, 0.0], [1 / np.e] * 2, None),
    "start at a maximum of the violation": (
        Problem(lambda x: x**2, equality=lambda x: x**2 - 1, lower=-0.5),
        0.0,
        1,
        None,
    ),
    "narrow valley": (
        Problem(lambda x: 1e8 * (x[0] - x[1]) ** 2 + 1e-2 * (x.sum() - 2) ** 2),
        [0.0, 0.0],
        [1, 1],
        None,
    ),
    "no objective": (
        Problem(lambda x: 0.0, equality=lambda x: (x[0] + x[1] - 3, x[0] * x[1] - 2)),
        [0.0, 5.0],
        [1, 2],
        None,
    ),
}
SOLVERS = pytest.mark.parametrize("method", [ap.InteriorPoint(), ap.Newton()], ids=str)
ADAPTIVE_TOO = pytest.mark.parametrize(
    "method", [ap.InteriorPoint(), ap.Newton(), ap.Adaptive()], ids=str
)


@SOLVERS
@pytest.mark.parametrize("name", SOLVABLE)
def test_solves(name, method):
    problem, x0, x, multipliers = SOLVABLE[name]
    solution = ap.solve(problem, x0, method=method)
    assert_solved(solution, x)
    if multipliers is not None:
        found = flat(solution.multipliers.inequality)
        np.testing.assert_allclose(found, multipliers, atol=1e-6 * np.max(multipliers))


@SOLVERS
def test_a_solution_where_an_inactive_constraint_is_singular(method):
    problem = Problem(lambda x, p: jnp.sum((x - p) ** 2), lambda x, p: jnp.log(x) - 1, lower=0)
    target = jnp.array([-1.0, 2.0, 5.0])
    assert_solved(ap.solve(problem, jnp.zeros(3), target, method=method), [0, 2, np.e])
    slopes = jax.grad(lambda p: ap.solve(problem, jnp.zeros(3), p, method=method).x.sum())(target)
    np.testing.assert_allclose(slopes, [0, 1, 0], atol=1e-6)


@SOLVERS
def test_repeated_constraint(method):
    solution = ap.solve(Problem(lambda x: x**2, lambda x: (1 - x, 1 - x)), 0.0, method=method)
    assert_solved(solution, 1)
    assert sum(solution.multipliers.inequality) == pytest.approx(2, abs=1e-6)


def test_a_far_solution_is_neither_infeasible_nor_unbounded():
    problem = Problem(lambda x, p: p[0] * x, lambda x, p: p[0] * (p[1] - x))
    for sign in (1.0, -1.0):
        assert_solved(ap.solve(problem, 0.0, [sign, 1e12]), 1e12, atol=100)


def test_huge_cancelling_multipliers_do_not_pass_for_a_solution():
    problem = Problem(lambda x: x @ x, equality=lambda x: (x.sum() - 1, x.sum() - 1))
    start = ap.Multipliers(equality=(1e12, -1e12))
    solution = ap.solve(problem, [1.0, 0.0], multipliers=start, max_steps=0)
    assert status_of(solution) == Status.MAX_STEPS
    exact = ap.Multipliers(equality=(-0.5, -0.5))
    assert ap.solve(problem, [0.5, 0.5], multipliers=exact, max_steps=0).success


def test_a_constraint_that_should_be_released_does_not_hide_a_flat_direction():
    problem = Problem(lambda x: (x[0] - 1) ** 2 + 1e-10 * (x[1] - 4) ** 2, lambda x: -x[1])
    assert_solved(ap.solve(problem, [1.0, 0.0], multipliers=ap.Multipliers(1e-12)), [1, 4])


def test_a_narrow_gap_is_infeasible():
    problem = Problem(lambda x: x**2, lambda x: (1 + 1e-6 - x, x - 1))
    assert status_of(ap.solve(problem, 0.0, method=ap.Newton())) == Status.INFEASIBLE


def test_a_kink_returns_the_lowest_point_found():
    assert ap.solve(
        Problem(lambda x: jnp.abs(x - 1)), 3.0, method=ap.Adaptive()
    ).x == pytest.approx(1)


@pytest.mark.parametrize("method", [ap.Auto(), ap.Adaptive()], ids=str)
def test_a_steep_constraint_is_met_in_value_too(method):
    """A relative `tol` alone would allow a value of 2e-2."""
    problem = Problem(lambda x: (x - 2) ** 2, lambda x: 1e6 * (x**2 - 1))
    # From one start alone, the last Newton step may land far inside `tol` by luck.
    solutions = ap.solve_batch(problem, np.linspace(1.5, 30, 50), method=method)
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.x, 1, rtol=0, atol=1e-8)
    assert problem.inequality(solutions.x).max() < 1e-6


@pytest.mark.usefixtures("no_factor")
def test_polishing_goes_on_when_auto_changes_method():
    weights = np.geomspace(1, 100, 12)
    problem = Problem(
        lambda x, k: jnp.sum(jnp.exp(k * np.log(weights)) * (x - 1) ** 2),
        equality=lambda x, k: 1e5 * (jnp.cumsum(x)[::2] - 1),
    )
    solution = ap.solve_batch(problem, np.full(12, 0.3), np.linspace(0, 2, 400), in_axes=(None, 0))
    assert solution.success.all()
    assert solution.steps.min() < 400 < solution.steps.max()
    assert 1e5 * np.abs(np.cumsum(solution.x, axis=1)[:, ::2] - 1).max() < 1e-6


def test_a_slope_that_a_bound_forbids_does_not_excuse_a_violation():
    problem = Problem(lambda x: x, equality=lambda x: 1e10 * x + 1, lower=0)
    assert status_of(ap.solve(problem, 1.0)) == Status.INFEASIBLE


def test_bounds_that_meet_a_constraint_to_rounding():
    problem = Problem(lambda x: -x.sum(), lambda x: x.sum() + (0.1 + 0.2 - 0.3), lower=0)
    assert_solved(ap.solve(problem, [1.0, 1.0]), [0, 0])


@ADAPTIVE_TOO
def test_a_kkt_point_worse_than_a_feasible_start_is_not_returned(method):
    # This seeks the largest parcel. All slopes vanish at a flat one, where a long step would land.
    parcel = Problem(
        lambda x: -jnp.prod(x), lambda x: x @ np.array([1, 2, 2]) - 72, lower=0, upper=1e3
    )
    assert_solved(ap.solve(parcel, [10.0, 10.0, 10.0], method=method), [24, 12, 12])


@SOLVERS
def test_a_plateau_above_a_feasible_start_is_never_a_solution(method):
    # The objective outgrows any penalty, and the multiplier that results throws x far to the left.
    problem = Problem(lambda x, p: -jnp.exp(x), lambda x, p: x - p)
    limits = np.array([1.0, 10.0, 20.0])
    found = ap.solve_batch(problem, np.zeros(3), limits, in_axes=0, method=method)
    assert found.success[0]
    np.testing.assert_allclose(found.x[found.success], limits[found.success], rtol=1e-6)


@ADAPTIVE_TOO
def test_a_weak_penalty_does_not_leave_the_solve_where_a_constraint_is_flat(method):
    # A linear objective gives the penalty no curvature to match, and pulls x to the ball's centre.
    problem = Problem(lambda x: jnp.arange(1, 4) @ x, lambda x: 4 - x @ x, lower=0)
    starts = np.random.default_rng(0).uniform(0, 4, (40, 3))
    found = ap.solve_batch(problem, starts, method=method)
    assert found.success.mean() >= 0.95
    np.testing.assert_allclose(np.sort(found.x[found.success]) - [0, 0, 2], 0, atol=1e-6)


@ADAPTIVE_TOO
def test_an_objective_that_outgrows_the_penalty(method):
    problem = Problem(lambda x: -(x**4), equality=lambda x: x - 1)
    assert_solved(ap.solve(problem, 3.0, method=method), 1)


@ADAPTIVE_TOO
def test_a_minimum_so_far_away_that_the_iterates_seem_to_diverge(method):
    problem = Problem(lambda x: jnp.maximum(x - 1e12, 0) ** 2 / 1e12 - x)
    found = ap.solve(problem, 0.0, method=method)
    assert found.success and found.x == pytest.approx(1.5e12)


@ADAPTIVE_TOO
@pytest.mark.parametrize(("dtype", "upper"), [(np.float64, None), (np.float32, 3)])
def test_a_tiny_value_in_the_data_or_the_start_is_not_taken_for_a_scale(method, dtype, upper):
    # The first four variables are chained together, and the last one shows the true scale.
    def objective(x, p):
        return -x[0] - x[4] if upper else (x[0] - 3) ** 2 + (x[4] - 3) ** 2

    problem = Problem(objective, equality=lambda x, p: jnp.diff(x[:4]) - p, upper=upper)
    eps = np.finfo(dtype).eps
    tiny, zero = eps * np.array([1e-8, 1e-4, 1, 1e2]), np.zeros(4)
    starts = np.outer([*zero, *tiny, *tiny], [1, 1, 1, 1, 0]).astype(dtype)
    starts[8:, 4] = 0.5
    data = np.array([*tiny, *zero, *zero], dtype)
    found = ap.solve_batch(problem, starts, data, in_axes=0, method=method, max_steps=2000)
    # The three smallest values of each kind could be a rounded zero, so those lanes must succeed.
    assert found.success.reshape(3, 4)[:, :3].all()
    np.testing.assert_allclose(found.x[found.success], 3, rtol=1e-3)


def test_a_noisy_gradient_at_zero():
    data = np.random.default_rng(0).normal(size=50)
    data -= data.mean()
    assert_solved(ap.solve(Problem(lambda x: jnp.sum((x - data) ** 2)), 0.0), 0)


UNSOLVABLE = {
    "two constraints": (Problem(lambda x: x**2, lambda x: (1 - x, x)), 3.0, Status.INFEASIBLE),
    "one curved constraint": (Problem(lambda x: x, lambda x: x**2 + 1), 3.0, Status.INFEASIBLE),
    "a constraint and the box": (
        Problem(lambda x: x @ x, equality=lambda x: x.sum() - 3, upper=1),
        [0.0, 0.0],
        Status.INFEASIBLE,
    ),
    "a disc and a plane": (
        Problem(distance_to(0, 3), lambda x: (x @ x - 1, 1.001 - x[0])),
        [0.0, 0.0],
        Status.INFEASIBLE,
    ),
    "along an equality": (
        Problem(lambda x: x[2] ** 2 - x[0], lambda x: -x[1], lambda x: x[0] - 2 * x[1] - 1),
        [0.0, 0.0, 1.0],
        Status.UNBOUNDED,
    ),
    "concave": (Problem(lambda x: -jnp.exp(x), lambda x: -x), 1.0, Status.UNBOUNDED),
    "NaN everywhere": (Problem(lambda x: jnp.sqrt(-1 - x**2)), 1.0, Status.NONFINITE),
}


@SOLVERS
@pytest.mark.parametrize("name", UNSOLVABLE)
def test_says_why_not_long_before_the_limit(name, method):
    problem, x0, status = UNSOLVABLE[name]
    solution = ap.solve(problem, x0, method=method)
    assert status_of(solution) == status, solution
    assert solution.steps < 700
    assert status.message in repr(solution)


@pytest.mark.parametrize("name", ["a disc and a plane", "concave"])
def test_the_accelerator_s_path_says_why_not_too(name, no_machine_code):
    """XLA compiles the whole method for each problem, so only two of them are tried."""
    problem, x0, status = UNSOLVABLE[name]
    assert status_of(ap.solve(problem, x0)) == status


def test_one_infeasible_lane_touches_no_other():
    problem = Problem(lambda x, b: x**2, lambda x, b: (1 - x, x - b))
    mixed = ap.solve_batch(problem, 0.0, [2.0, 0.0, 2.0], in_axes=(None, 0))
    assert mixed.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.SOLVED]
    alone = ap.solve_batch(problem, 0.0, [2.0], in_axes=(None, 0))
    for lane in (0, 2):
        np.testing.assert_array_equal(
            flat(jax.tree.map(lambda a, i=lane: a[i], mixed)), flat(alone)
        )


@pytest.mark.parametrize("x64", [True, False])
def test_float32_with_a_large_constant(x64):
    with jax.enable_x64(x64):
        problem = Problem(lambda x: 1e4 + (x - np.float64(2)) ** 2, lambda x: x - 0.1)
        solution = ap.solve(problem, np.float32(0))
    assert_solved(solution, 0.1, atol=2e-4)
    assert solution.multipliers.inequality == pytest.approx(3.8, abs=2e-3)
    floats = [a.dtype for a in jax.tree.leaves(solution) if a.dtype.kind == "f"]
    assert set(floats) == {np.dtype("float32")}


def test_a_quartic_minimum_beside_a_quadratic_one():
    starts = np.random.default_rng(0).uniform(-4, 4, (32, 2))
    solutions = ap.solve_batch(Problem(lambda x: x[0] ** 2 + x[1] ** 4, lower=-5, upper=5), starts)
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.x, 0, atol=1e-8)


def test_a_fit_along_a_narrow_curved_valley():
    """The valley's floor is ten million times less curved than its sides."""
    problem = Problem(lambda x: 1e7 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    solutions = ap.solve_batch(problem, np.random.default_rng(0).uniform(-2, 2, (32, 2)))
    assert solutions.success.all()
    np.testing.assert_allclose(solutions.x, 1, atol=1e-6)
