"""Each rule of termination alone, at points whose standing is known in closed form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import augpdg_jax as ap
from augpdg_jax import Problem, Status
from augpdg_jax._calls import inputs
from augpdg_jax._core.solution import RUNNING
from augpdg_jax._problem.local_scaling import local_scaling
from augpdg_jax._problem.scales import FirstScales, reduce_vectors
from augpdg_jax._problem.variable_scales import first_scales
from augpdg_jax._termination import (
    certificates,
    check,
    degeneracy,
    evidence,
    kkt,
    restarts,
    second_order,
)
from augpdg_jax._termination.progress import Progress, solved_score

TOL, UNITS = np.float64(1e-8), np.array([1e-9, 1, 1e9])


def model_of(problem, x, params=None):
    return inputs.prepare(problem, x, params, None)[0]


def at_points(problem, rule):
    """`rule(model, local, *more)` as a function of `(x, y, params, *more)`, compiled once."""

    @jax.jit
    def apply(x, y, params, *more):
        model = model_of(problem, x, params)
        first = FirstScales(jnp.ones_like(x), jnp.ones(()))
        return rule(model, local_scaling(model, x, y, TOL, first), *more)

    return lambda *arguments: apply(*(np.array(a, float) for a in arguments))


def errors_at(model, local):
    return kkt.measure(model, local, jnp.asarray(TOL))


# The minimum is at x = (1, 1), with multiplier 2 and 4 on the bound. Both functions have a unit.
CORNER = Problem(
    lambda x, p: p[0] * ((x[0] - 2) ** 2 + (x[1] + 1) ** 2),
    lambda x, p: p[1] * (x[0] - 1),
    lower=[-np.inf, 1],
)
measure = at_points(CORNER, errors_at)


@pytest.mark.parametrize("units", [(1, 1), (1e-9, 1e6)])
@pytest.mark.parametrize(
    ("x", "y", "failing"),
    [
        ([1, 1], 2, set()),
        ([1, 1], 2 + 1e-6, {"stationarity"}),
        ([1, 1 + 1e-6], 2, {"stationarity"}),
        ([1 + 1e-6, 1], 2 - 2e-6, {"feasibility", "complementarity"}),
        ([1 - 1e-6, 1], 2 + 2e-6, {"complementarity"}),
    ],
)
def test_each_residual_finds_its_own_fault_in_any_units(x, y, failing, units):
    errors = measure(x, [y * units[0] / units[1]], units)
    assert {name for name, value in vars(errors.residuals).items() if value > TOL} == failing


def test_a_bounds_multiplier_is_the_gradient_that_it_holds():
    np.testing.assert_allclose(measure([1, 1], [2], (1, 1)).bound_multipliers, [0, 4])


def test_a_small_gradient_in_a_flat_valley_is_not_a_short_distance():
    valley = Problem(lambda x, p: (x[0] - x[1]) ** 2 + p * (x[0] + x[1] - 2) ** 2)
    worst = at_points(valley, lambda *a: errors_at(*a).worst)
    assert worst([1 + 1e-12] * 2, [], 1.0) <= TOL
    assert worst([1 + 1e-3] * 2, [], 1e-9) > TOL  # The gradient is the same here.


def test_one_variables_curvature_does_not_excuse_anothers_slope():
    problem = Problem(lambda x, p: p * (x[0] - 1) ** 2 + x[1], lambda x, p: 1 - x[1])
    worst = at_points(problem, lambda *a: errors_at(*a).worst)
    assert worst([1, 1], [1], 1e15) <= TOL < worst([1, 1], [1.5], 1e15)


def test_a_near_bound_does_not_hold_an_objective_that_has_a_pole_there():
    problem = Problem(lambda x, p: jnp.log(x[0] + p), lower=0)
    held = at_points(problem, lambda *a: errors_at(*a).bound_multipliers[0] > 0)
    assert held([1e-30], [], 1.0) and not held([1e-30], [], 0.0)


def test_a_singular_slope_does_not_excuse_a_violation():
    problem = Problem(lambda x, p: x[0], lambda x, p: 1 - jnp.sqrt(x[0]))
    assert at_points(problem, errors_at)([1e-30], [0], 0).residuals.feasibility > TOL


def test_a_slope_that_a_bound_blocks_does_not_excuse_a_violation():
    problem = Problem(lambda x, p: x[1], lambda x, p: 1e20 * x[0] + 1, lower=0)
    assert at_points(problem, errors_at)([0, 0], [0], 0).residuals.feasibility > TOL


def test_a_singular_hessian_does_not_excuse_a_gradient():
    problem = Problem(lambda x, p: x[0] + 0.3 * jnp.sqrt((x[0] - 1) ** 2 + 1e-40))
    assert at_points(problem, errors_at)([1], [], 0).worst > TOL


def test_a_cusp_has_no_multiplier_but_a_small_circle_has():
    # 1 - x0 is least at x = (1, 0): on a cusp if p = 0, and otherwise on a circle of radius p.
    def constraint(x, p):
        return jnp.where(p == 0, x[1] + (x[0] - 1) ** 3, (x[0] - 1 + p) ** 2 + x[1] ** 2 - p**2)

    refused = at_points(
        Problem(lambda x, p: 1 - x[0], constraint, lower=0),
        functools.partial(degeneracy.has_unbounded_multiplier, tol=TOL),
    )
    for distance in (1e-4, -1e-5, 1e-7):
        assert refused([1 + distance, 0], [1 / (3 * distance**2)], 0)
    assert not refused([1 + 1e-10, 0], [1 / 2e-5], 1e-5)


def test_a_steep_term_does_not_hide_a_cusp():
    problem = Problem(lambda x, p: 1e5 * x[2] - x[0], lambda x, p: (x[1] + p * x[0] ** 3, -x[1:]))
    refused = at_points(problem, functools.partial(degeneracy.has_unbounded_multiplier, tol=TOL))
    y = 1 / (3 * 1e-4**2)
    assert refused([1e-4, -5e-13, 0], [y, y, 1e5], 1)


def test_a_cusp_is_found_where_one_of_its_sides_is_met_exactly():
    problem = Problem(lambda x, p: -x[0], lambda x, p: (x[1] + x[0] ** 3, -x[1]))
    refused = at_points(problem, functools.partial(degeneracy.has_unbounded_multiplier, tol=TOL))
    assert refused([1e-4, 0], [1 / (3 * 1e-4**2)] * 2, 0)


def test_multipliers_do_not_excuse_the_gap_that_they_price():
    # 1e-4 past a cusp the violation is 1e-12, and has bought a third of that distance in objective.
    problem = Problem(lambda x, p: -x[0], lambda x, p: x[1] + (x[0] - 1) ** 3, lower=0)
    found = at_points(problem, errors_at)([1 + 1e-4, 0], [1 / (3 * 1e-4**2)], 0).residuals
    assert found.complementarity > 100 * TOL


def test_negative_curvature_counts_only_along_the_constraints():
    problem = Problem(lambda x, p: p @ x**2, equality=lambda x, p: x[0])
    descend = at_points(problem, lambda *a: second_order.descend(*a, errors_at(*a), TOL))
    assert not descend([0, 0], [0], [1, 1]).found
    assert not descend([0, 0], [0], [-1, 1]).found
    found, x = descend([0, 0], [0], [1, -1])
    assert found and abs(x[0]) < 1e-2 * abs(x[1])


def test_negative_curvature_is_found_within_a_cone_of_weakly_active_constraints():
    # The steepest curvature is along (1, -1), which leaves the cone either way.
    problem = Problem(lambda x, p: 10 * x[0] * x[1] + p @ x**2, lambda x, p: -x)
    descend = at_points(problem, lambda *a: second_order.descend(*a, errors_at(*a), TOL))
    assert not descend([0, 0], [0, 0], [1, 1]).found
    assert descend([0, 0], [0, 0], [1, -1]).found and descend([0, 0], [0, 0], [-1, 1]).found


def test_infeasibility_needs_a_gap_and_gradients_that_cancel_for_every_variable():
    problem = Problem(lambda x, p: x @ x, lambda x, p: (p[0] - x[0] - p[1] * x[1], x[0]))
    proves = at_points(problem, evidence.infeasible)
    assert proves([0.5, 1], [1, 1], [1, 0], [0, 0])
    assert not proves([0.5, 1], [1, 1], [1, 1e-12], [0, 0])
    assert not proves([0, 1], [1, 1], [0, 0], [0, 0])
    assert not proves([0.5, 1], [2, 1], [1, 0], [0, 0])
    assert proves([0.5, 1], [2, 1], [1, 0], [1, 0])  # The multipliers' change proves it.


def test_farkas_multipliers_must_cancel():
    def proves(left, gap):
        one = jnp.ones(1)
        at = certificates.Weighted(one, gap * one, one, left * one, one, 0 * one)
        return certificates.is_infeasible(at, jnp.abs, reduce_vectors)

    assert proves(1e-7, gap=1.0) and not proves(1e-5, gap=1.0)
    assert proves(1e-9, gap=1e-3) and not proves(1e-7, gap=1e-3) and not proves(1e-9, gap=1e-6)


def test_a_ray_must_stay_feasible_and_keep_falling():
    problem = Problem(lambda x, p: 1 / x[0] - p[0] * x[0], lambda x, p: p[1] * x[0] - x[1])
    proves = at_points(problem, evidence.unbounded)
    assert proves([1, 1], [0], [1, 0], [1e9, 0], -1e9)
    assert not proves([1, 1], [0], [1, 1e-3], [1e9, 0], -1e9)
    assert not proves([1, 1], [0], [0, 0], [1e9, 0], -0.1)


def test_first_scales_follow_the_units():
    @jax.jit
    def scales(unit):
        problem = Problem(lambda x: jnp.sum((x / unit - 1) ** 2), lambda x: jnp.sum(x / unit) - 1)
        return first_scales(model_of(problem, np.zeros(3)), jnp.zeros(3)).variables / unit

    np.testing.assert_allclose(scales(UNITS), scales(np.ones(3)), rtol=1e-9)


def test_progress_polishes_for_a_while_and_notices_a_stall():
    polishing = stuck = far = Progress.empty(np.dtype(float))
    polished = []
    for _ in range(6):
        polishing = polishing.after(solved_score(jnp.array(10.0)))
        stuck, far = stuck.after(1e-12), far.after(1e-3)
        polished.append(bool(polishing.polished))
    assert polished == [False] * 5 + [True]
    assert stuck.stalled(4) and not stuck.stalled(5) and not stuck.solved
    assert not far.stalled(4)


def plan(reason, state, starts, x):
    model = model_of(Problem(lambda x: x @ x, lower=0), x)
    why = restarts.Reasons(*(jnp.bool(name == reason) for name in restarts.Reasons._fields))
    return restarts.plan(model, why, x, x + 1, state.ray, starts, state)


def test_perturbations_respect_bounds_and_units_and_run_out():
    x, wanted = jnp.zeros(3), []
    state = restarts.Restarts.empty(x)
    for _ in range(4):
        again, start, state = plan("nonfinite", state, restarts.Starts(x, x, UNITS), x)
        wanted.append(bool(again))
        assert ((start > 1e-3 * UNITS) & (start < 0.1 * UNITS)).all()
    assert wanted == [True, True, True, False]


@pytest.mark.parametrize(
    ("reason", "origin", "stiffer"),
    [
        ("infeasible", 2, True),
        ("nonfinite", 3, False),
        ("degenerate", 1, False),
        ("saddle", 4, False),
        ("worse_than_start", 2, True),
        ("diverging", 1, False),
    ],
)
def test_where_each_restart_begins(reason, origin, stiffer):
    user, stage, here = (jnp.full(3, value) for value in (1.0, 2.0, 3.0))
    state, starts = restarts.Restarts.empty(here), restarts.Starts(user, stage, user)
    again, start, state = plan(reason, state, starts, here)
    assert again and (state.penalty_factor > 1) == stiffer
    assert state.restoring == (reason == "diverging")
    np.testing.assert_allclose(start, origin, rtol=0.02)


def decide(model, local, failure, at_limit, cutoff, saddle_level=None, retries=0, **seen):
    no, start = jnp.bool(False), jnp.ones(2)
    snapshot = check.Snapshot(
        local=local,
        errors=errors_at(model, local),
        failure=failure.astype(jnp.int32),
        best_objective=jnp.inf,
        best_is_feasible=no,
        at_stage_start=no,
        at_stage_limit=at_limit > 0,
        at_solve_start=no,
        at_solve_limit=at_limit > 0,
    )
    history = check.History.empty(local.x, local.y)
    seen = history.seen._replace(first_objective=cutoff, cutoff=cutoff, **seen)
    history = history._replace(seen=seen, restarts=history.restarts._replace(perturbations=retries))
    starts = restarts.Starts(start, start, start)
    goal = check.Goal(TOL, saddle_level is not None, saddle_level)
    return check.check(model, ap.Adaptive(), starts, goal, snapshot, history)[0]


decision_at = at_points(CORNER, decide)


@pytest.mark.parametrize(
    ("x0", "failure", "at_limit", "cutoff", "status", "restart"),
    [
        (1, Status.STALLED, True, 9, Status.SOLVED, False),
        (0, RUNNING, False, 9, RUNNING, False),
        (0, RUNNING, True, 9, Status.MAX_STEPS, False),
        (0, Status.STALLED, True, 9, Status.STALLED, False),
        (np.nan, RUNNING, False, 9, RUNNING, True),
        (1, RUNNING, False, 4, RUNNING, True),  # The objective is 5.
    ],
)
def test_the_order_of_precedence(x0, failure, at_limit, cutoff, status, restart):
    decision = decision_at([x0, 1], [2], (1, 1), failure, at_limit, cutoff)
    assert (decision.status, decision.restart) == (status, restart)


def test_a_point_that_an_earlier_stage_refused_stays_refused():
    def status(saddle_level):
        return decision_at([1, 1], [2], (1, 1), RUNNING, False, 9, saddle_level).status

    assert status(6) == Status.SOLVED and status(5) == RUNNING  # The objective is 5.


def test_a_problem_with_a_known_feasible_point_is_not_called_infeasible():
    def rule(model, local, failure, feasible, retries):
        seen = {"feasible": feasible > 0, "infeasible": jnp.bool(True)}
        return decide(model, local, failure, jnp.zeros(()), jnp.inf, None, retries, **seen).status

    # The violation has a local minimum at x = (1, 0), and is zero below x0 = -2.2.
    problem = Problem(lambda x, p: x @ x, lambda x, p: 3 - 3 * x[0] + x[0] ** 3 + x[1] ** 2)
    status = at_points(problem, rule)
    assert status([1, 0], [1], 0, Status.STALLED, False, 1) == RUNNING
    assert status([1, 0], [1], 0, Status.STALLED, False, 9) == Status.INFEASIBLE
    assert status([1, 0], [1], 0, Status.STALLED, True, 9) == Status.STALLED
