"""Huge limits and far solutions: what may not be called unbounded, infeasible or a minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import augpdg_jax as ap
from augpdg_jax import Problem, Status

DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])
INTERIOR = ap.InteriorPoint()


def each(problem, x0, values, dtype, method=INTERIOR):
    """One solve for each value of the problem's parameter."""
    x0, values = np.array(x0, dtype), np.array(values, dtype)
    return ap.solve_batch(problem, x0, values, in_axes=(None, 0), method=method)


# These two problems have limits at `p`, and none of those is reached.
UNREACHED = Problem(
    lambda x, p: jnp.sum((x - jnp.arange(1, 4)) ** 2),
    lambda x, p: (x.sum() - 1, x[0] + x[2] - p, x @ x - p),
    lambda x, p: x[0] - x[1] - 1,
    lambda p: -p,
    lambda p: p,
)
UNREACHED_LINEAR = Problem(
    lambda x, p: -x[0] - 2 * x[1], lambda x, p: (x.sum() - 1, x[0] - x[1] - p), None, 0, lambda p: p
)


@DTYPES
@pytest.mark.parametrize(
    ("problem", "answer", "method"),
    [
        (UNREACHED, np.array([1, -2, 4]) / 3, INTERIOR),
        (UNREACHED, np.array([1, -2, 4]) / 3, ap.Adaptive()),
        (UNREACHED_LINEAR, np.array([0, 1]), INTERIOR),
    ],
    ids=["curved", "matrix-free", "linear"],
)
def test_a_huge_limit_costs_what_an_infinite_one_does(problem, answer, method, dtype):
    limits = [np.inf, 1e20, 1e30, np.finfo(dtype).max]
    solution = jax.jit(lambda: each(problem, 0 * answer, limits, dtype, method))()
    assert solution.success.all() and (solution.steps == solution.steps[0]).all()
    np.testing.assert_allclose(solution.x, np.tile(answer, (4, 1)), atol=1e-3)


# In each of these problems, the first variable's answer is `p`.
FAR = {
    "bound": Problem(lambda x, p: -x.sum(), lower=0, upper=lambda p: p),
    "plane": Problem(lambda x, p: -2 * x[0] - x[1], lambda x, p: x.sum() - p, lower=0),
    "logarithm": Problem(lambda x, p: jnp.sum(x / p - jnp.log(x)), lower=0),
    "parabola": Problem(lambda x, p: x[0] * (x[0] / p / 2 - 1) + (x[1] - 1) ** 2),
    "quartic": Problem(lambda x, p: x[0] * ((x[0] / p) ** 3 / 4 - 1) + (x[1] - 1) ** 2),
}


@DTYPES
@pytest.mark.parametrize("name", FAR)
def test_a_far_solution_is_found(name, dtype):
    distances = [1e9, 1e13] + [1e20, 1e30, 1e100] * (dtype == np.float64)
    solution = each(FAR[name], [1, 1], distances, dtype)
    assert solution.success.all(), solution.status
    np.testing.assert_allclose(solution.x[:, 0], distances, rtol=1e-3)


@pytest.mark.parametrize("method", [INTERIOR, ap.Adaptive()], ids=str)
@pytest.mark.parametrize("name", ["plane", "logarithm"])
def test_a_solution_too_far_for_float32_is_not_called_unbounded(name, method):
    solution = each(FAR[name], [1, 1], [1e20, 1e30], np.float32, method)
    assert (solution.status != Status.UNBOUNDED).all()
    found = solution.x[:, 0] / np.array([1e20, 1e30])
    np.testing.assert_allclose(found[solution.success], 1, rtol=1e-3)


def test_a_huge_limit_that_a_steep_constraint_reaches_holds():
    problem = Problem(lambda x, p: -x, lambda x, p: jnp.exp(x) - p)
    solution = each(problem, 1, [1e20, 1e100], np.float64)
    assert solution.success.all()
    np.testing.assert_allclose(solution.x, np.log([1e20, 1e100]))


@DTYPES
def test_rounding_far_along_a_valley_makes_no_solution(dtype):
    problem = Problem(lambda x, p: (x[0] - x[1]) ** 2 - p * x.sum())
    assert (each(problem, [1, 3], [1, 0.1, 7], dtype).status == Status.UNBOUNDED).all()


@DTYPES
def test_only_an_objective_with_no_floor_is_unbounded(dtype):
    problem = Problem(lambda x, p: (x**-p - 1) / p, lower=0)
    statuses = each(problem, 1, [-0.5, 0.2, 1], dtype).status
    assert statuses[0] == Status.UNBOUNDED and (statuses[1:] != Status.UNBOUNDED).all()


@DTYPES
def test_rounding_near_a_huge_bound_hides_no_gap(dtype):
    gap = Problem(
        lambda x, p: -x[0],
        lambda x, p: (1 - x[0] + x[1], x[0] - x[1]),
        lower=lambda p: -p,
        upper=lambda p: p,
    )
    assert (each(gap, [1, 1], [np.inf, 1e20, 1e30], dtype).status == Status.INFEASIBLE).all()


def test_rounding_in_a_constraint_on_fixed_variables_is_no_infeasibility():
    problem = Problem(
        lambda x, p: jnp.sum((x[1:] - 2) ** 2),
        lambda x, p: x[1:].sum() - 1,
        lambda x, p: 3 * x[0] - p,
        lower=0,
        upper=np.array([0, np.inf, np.inf]),
    )
    solution = each(problem, [0, 5, 1], [2e-16, -1e-17, 1e-2], np.float64)
    assert solution.status.tolist() == [Status.SOLVED, Status.SOLVED, Status.INFEASIBLE]
    np.testing.assert_allclose(solution.x[:2], [[0, 0.5, 0.5]] * 2, atol=1e-7)


@pytest.mark.parametrize("method", [INTERIOR, ap.Auto()], ids=str)
def test_a_feasible_start_on_a_bound_rules_out_infeasible(method):
    """The feasible set is a sliver at the bound. Beyond it, the violation has a minimum at 1."""

    def sliver(x, depth):
        return 1 + (x - 1) ** 2 - depth * jnp.exp(-1e6 * x)

    problem = Problem(lambda x, p: -x, sliver, lower=0)
    solution = each(problem, 0, [3, 0], np.float64, method)
    assert solution.status[0] != Status.INFEASIBLE and solution.status[1] == Status.INFEASIBLE
    assert sliver(solution.x[0], 3) <= 1e-8


def test_a_solve_that_stalls_returns_a_feasible_point_if_it_saw_one():
    """The objective pulls the iterates over a cliff, beyond which the constraint has no slope."""
    problem = Problem(lambda x, p: (x - p) ** 2, lambda x, p: jnp.where(x < 1, -1e-3, 1e-3) + 0 * x)
    solution = each(problem, 0, [1.5, 4], np.float64)
    assert (solution.status == Status.STALLED).all() and (solution.x < 1).all()


@pytest.mark.parametrize(("power", "dtype"), [(3, np.float32), (5, np.float32), (3, np.float64)])
def test_a_ledge_is_no_minimum(power, dtype):
    problem = Problem(
        lambda x: x[0] ** (power + 1) / (power + 1) - x[0] ** power / power + (x[1] - 1) ** 2
    )
    starts = np.array([[a, b] for a in (-30, -3, -1, -0.3) for b in (0, 1)], dtype)
    solution = ap.solve_batch(problem, starts, method=INTERIOR)
    assert solution.success.all()
    np.testing.assert_allclose(solution.x, 1, atol=1e-3)


def test_a_ledge_in_one_variable_in_float32():
    starts = np.array([-30, -1, -0.01], np.float32)
    solution = ap.solve_batch(Problem(lambda x: x**4 / 4 - x**3 / 3), starts)
    assert solution.success.all()
    np.testing.assert_allclose(solution.x, 1, atol=1e-3)
