"""What the interior-point method promises beyond the other methods' tests."""

import jax
import jax.numpy as jnp
import numpy as np
import planted
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental import sparse
from support import assert_solved, flat, status_of

import augpdg_jax as ap
from augpdg_jax import Problem, Status

METHOD = ap.InteriorPoint()


@pytest.mark.parametrize("seed", range(5))
def test_linear_programs_with_dependent_constraints(seed):
    rng = np.random.default_rng(seed)
    matrix, cost = rng.normal(size=(6, 15)), rng.uniform(0, 1, 15)
    matrix[5] = matrix[0] + matrix[1]
    sides = matrix @ rng.uniform(0, 1, 15)
    problem = Problem(lambda x: cost @ x, equality=lambda x: matrix @ x - sides, lower=0)
    expected = scipy.optimize.linprog(cost, A_eq=matrix, b_eq=sides).x
    solution = ap.solve(problem, np.zeros(15), method=METHOD)
    assert_solved(solution, expected)
    assert (solution.x[expected == 0] == 0).all()


def test_a_path_around_an_obstacle():
    def length(points):
        path = jnp.concatenate([jnp.array([[-2.0, 0]]), points, jnp.array([[2.0, 0]])])
        return jnp.sum(jnp.diff(path, axis=0) ** 2)

    straight = np.stack([np.linspace(-2, 2, 42)[1:-1], np.zeros(40)], axis=1)
    solution = ap.solve(Problem(length, lambda p: 1 - jnp.sum(p**2, axis=1)), straight)
    assert solution.success
    # The shortest path is two tangents and the arc between them, in 41 equal steps.
    assert solution.objective == pytest.approx((2 * 3**0.5 + np.pi / 3) ** 2 / 41, rel=1e-3)


def test_custom_derivatives_hold():
    @jax.custom_jvp
    def shifted(x):
        return (x - 1) ** 2

    shifted.defjvp(lambda x, dx: (shifted(x[0]), 2 * (x[0] - 1.5) * dx[0]))
    assert_solved(ap.solve(Problem(shifted), 9.0, method=METHOD), 1.5)
    frozen = Problem(lambda x: (x[0] - 1) ** 2 + (x[1] - jax.lax.stop_gradient(x[0]) * 2) ** 2)
    assert_solved(ap.solve(frozen, [0.0, 0.0], method=METHOD), [1, 2])


def test_a_lane_does_not_depend_on_its_company():
    problem = Problem(lambda x, p: jnp.sum((x - 1) ** 2) + p * (x[0] - x[1] ** 2) ** 2, upper=0.9)
    rng = np.random.default_rng(0)
    x0, weights = rng.normal(size=(300, 2)), 10 ** rng.uniform(-1, 5, 300)
    together = ap.solve_batch(problem, x0, weights, in_axes=0)
    backwards = ap.solve_batch(problem, x0[::-1], weights[::-1], in_axes=0)
    assert together.success.all() and together.steps.max() > 3 * together.steps.min()
    np.testing.assert_array_equal(flat(together), flat(jax.tree.map(lambda a: a[::-1], backwards)))


def test_a_constraint_with_no_slope_at_the_start():
    # Two points coincide at first. Neither the unit of their distance nor a nudge may matter.
    problem = Problem(
        lambda x, unit: jnp.sum((x - np.array([[3.0, 0], [-2, 4]])) ** 2),
        lambda x, unit: unit * (jnp.sum((x[0] - x[1]) ** 2) - 2),
    )
    nudges, units = np.array([[0, 1], [0, 1e-8], [0, 1e8], [1e-12, 1]]).T
    x0 = 1 + nudges[:, None, None] * np.array([[1, -2], [3, 4]])
    x = ap.solve_batch(problem, x0, units, in_axes=0, method=METHOD, max_steps=2).x
    assert np.abs(x[0] - 1).max() > 0.1
    np.testing.assert_allclose(x, np.broadcast_to(x[0], x.shape), atol=1e-8)


def test_returns_the_lowest_point_when_a_kink_stops_it():
    cone = Problem(lambda x: jnp.sum((x - np.array([1, 2])) ** 4) ** 0.25)
    assert ap.solve(cone, np.zeros(2), method=METHOD).objective < 1e-3


def test_a_kink_does_not_pass_for_a_quadratic(capsys):
    """The function's Hessian is constant, but steps without a line search would run to 1e300."""
    problem = Problem(lambda x: jnp.sign(x[0] - 1) * (x[0] - 1) + (x[1] - 2) ** 2)
    ap.solve(problem, np.zeros(2), method=METHOD, max_steps=30, verbose=True)
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if "barrier" in line]
    objectives = [float(line[1]) for line in lines]
    assert len(lines) > 4 and objectives == sorted(objectives, reverse=True)


@pytest.mark.parametrize("side", [np.inf, -np.inf])
def test_an_infinite_equality_is_not_absent(side):
    problem = Problem(lambda x, _: x**2, equality=lambda x, side: x - side)
    assert status_of(ap.solve(problem, 1.0, side, method=METHOD)) == Status.NONFINITE


def test_passes_an_inflection_along_the_constraints():
    """Hock and Schittkowski's problem 33. Along its cone, the objective is 2 + (x[0] - 2)^3."""
    problem = Problem(
        lambda x: (x[0] - 1) * (x[0] - 2) * (x[0] - 3) + x[2],
        lambda x: (x[0] ** 2 + x[1] ** 2 - x[2] ** 2, 4 - x @ x),
        lower=0,
        upper=np.array([np.inf, np.inf, 5]),
    )
    starts = np.random.default_rng(0).uniform(0, 5, (256, 3))
    found = ap.solve_batch(problem, starts, method=METHOD)
    assert found.success.all() and found.x[:, 0].max() < 1.5


@pytest.mark.parametrize(("most", "status"), [(np.inf, Status.UNBOUNDED), (1e25, Status.SOLVED)])
def test_one_variable_runs_away_while_others_settle_on_bounds(most, status):
    problem = Problem(
        lambda x: jnp.sum((x[:-2] - 1) ** 2) + x[-2] ** 2 - x[-1],
        lower=0,
        upper=np.append(np.full(99, np.inf), most),
    )
    assert status_of(ap.solve(problem, np.zeros(100), method=METHOD)) == status


def test_a_truss_whose_bars_can_vanish():
    """The violation has minima at mechanisms. A linear program gives the least compliance."""
    nodes = np.array([(i, j) for i in range(6) for j in range(2)])
    ends = [(a, b) for b in range(2, 12) for a in range(b) if nodes[b, 0] - nodes[a, 0] <= 1]
    strains = np.zeros((len(ends), 12, 2))
    for bar, (a, b) in enumerate(ends):
        span = nodes[b] - nodes[a]
        strains[bar, [a, b]] = np.outer([-1, 1], span / (span @ span))
    strains, load = strains[:, 2:].reshape(len(ends), 20), np.eye(20)[17]
    least = scipy.optimize.linprog(np.ones(50), A_eq=np.hstack([strains.T, -strains.T]), b_eq=load)
    problem = Problem(
        lambda v: load @ v[1],
        lambda v: v[0].sum() - 1,
        lambda v: strains.T @ (v[0] * (strains @ v[1])) - load,
        lower=(0, -np.inf),
    )
    volumes = np.random.default_rng(0).uniform(0.01, 0.07, (32, 25))
    found = ap.solve_batch(problem, (volumes, np.zeros((32, 20))), method=METHOD)
    assert not (found.status == Status.INFEASIBLE).any() and found.success.mean() > 0.9
    np.testing.assert_allclose(found.objective[found.success], least.fun**2, rtol=1e-6)


def test_a_tiny_start_does_not_pass_for_a_minimum_of_the_violation():
    """A chain of springs of stiffness `k` carries a unit load, which stretches it by `4 / k`."""
    matrix, load = np.diag([2.0, 2, 2, 1]) - np.eye(4, k=1) - np.eye(4, k=-1), np.eye(4)[3]
    problem = Problem(
        lambda v: v[0] + load @ v[1],
        equality=lambda v: v[0] * (matrix @ v[1]) - load,
        lower=(0.01, -np.inf),
    )
    stretches = np.outer(np.geomspace(1e-4, 1e-11, 8), np.ones(4))
    found = ap.solve_batch(problem, (np.ones(8), stretches), method=METHOD)
    assert not (found.status == Status.INFEASIBLE).any() and found.success[:4].all()
    np.testing.assert_allclose(found.objective[found.success], 4, rtol=1e-6)


def misfit(level, amplitude, rate):
    times = np.arange(0, 20.0, 2)
    model = level + amplitude * jnp.exp(-rate * times)
    return jnp.sum((model - 1 - 0.5 * np.exp(-0.8 * times)) ** 2)


@pytest.mark.parametrize("rate", [4.0, 6.0, 8.0, 16.0])
def test_the_barrier_does_not_strand_a_variable_on_a_plateau(rate):
    problem = Problem(lambda x: misfit(x[0], 0.5, x[1]), lower=0)
    assert_solved(ap.solve(problem, [1.1, rate], method=METHOD), [1, 0.8])


def test_a_sum_of_squares_is_never_unbounded():
    starts = 10 ** np.random.default_rng(0).uniform([-2, -2, 0.5], 1.3, (2048, 3))
    found = ap.solve_batch(Problem(lambda x: misfit(*x), lower=0), starts, method=METHOD)
    assert not (found.status == Status.UNBOUNDED).any()
    # Some starts end on the plateau where the rate is huge. Most must find the exact fit.
    fitted = found.success & (np.abs(found.x - np.array([[1, 0.5, 0.8]])).max(axis=1) < 1e-5)
    assert fitted.mean() > 0.97


def test_a_huge_variable_that_starts_at_zero_is_not_left_there_in_float32():
    """Its slope is tiny beside the others', and must not pass for the multipliers' noise."""
    sample = planted.draw(1024, 0, curved=False, feasible=True)
    sample.params["unit"] **= 2 / 3  # The variables' units lie between 1e-6 and 1e6.
    sample = sample._replace(x0=0 * sample.x0).in_dtype("float32")
    right, false = planted.verdicts(sample, sample.solve(method=METHOD))
    assert not false.any() and right.mean() > 0.99


def test_an_arm_reaches_targets_behind_it():
    """Near the start, the violation has minima where the arm lies against its limits."""

    def hand(angles):
        headings = jnp.cumsum(angles)
        return jnp.stack([jnp.cos(headings).sum(), jnp.sin(headings).sum()])

    rng = np.random.default_rng(4)
    bearing, distance = rng.uniform(-2.5, 2.5, 1024), rng.uniform(1.5, 4.9, 1024)
    targets = distance[:, None] * np.stack([np.cos(bearing), np.sin(bearing)], axis=1)
    problem = Problem(lambda q, _: q @ q, None, lambda q, t: hand(q) - t, -2.6, 2.6)
    found = ap.solve_batch(problem, np.full(5, 0.2), targets, in_axes=(None, 0), method=METHOD)
    assert found.success.all()
    np.testing.assert_allclose(jax.vmap(hand)(found.x), targets, atol=1e-7)


@pytest.mark.parametrize("where", ["closure", "params"])
def test_a_large_problem_with_a_sparse_matrix_and_a_budget(where):
    n = 5000
    chain = scipy.sparse.diags_array([-1.0, 2.01, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsc()
    matrix, load = sparse.BCOO.from_scipy_sparse(chain), np.sin(np.linspace(0, 9, n))
    free, ones = (scipy.sparse.linalg.spsolve(chain, b) for b in (load, np.ones(n)))

    def solve(budget):
        def objective(x, p):
            return x @ ((p[1] if where == "params" else matrix) @ x) / 2 - load @ x

        problem = Problem(objective, equality=lambda x, p: x.sum() - p[0])
        return ap.solve(problem, np.zeros(n), (budget, matrix if where == "params" else None))

    solution = solve(1.0)
    assert_solved(solution, free + (1 - free.sum()) / ones.sum() * ones)
    assert solution.steps < 10
    assert jax.grad(lambda b: solve(b).x[7])(1.0) == pytest.approx(ones[7] / ones.sum(), rel=1e-6)
