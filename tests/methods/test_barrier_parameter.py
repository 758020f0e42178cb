"""The interior-point method's update of the barrier parameter, alone."""

import jax.numpy as jnp
import pytest

from augpdg_jax._methods.interior_point.barrier import Barrier, Errors, Probe, update


def updated(mu=0.1, monotone=False, convex=False, scale=1.0, **given):
    """By default the iterate is infeasible, and its predictor would leave a tenth of the gap."""
    usual = {"dual": 0.01, "primal": 0.01, "gap": 0.1, "off_centre": 0.0, "gap_left": 0.1}
    usual |= {"move": 1.0, "least_move": 1.0, "uphill": False}
    given = {k: jnp.asarray(v) for k, v in (usual | given).items()}
    probe = Probe(Errors(*(given.pop(name) for name in Errors._fields)), **given)
    old = Barrier(jnp.asarray(mu * scale), jnp.asarray(monotone))
    return update(old, probe, jnp.asarray(scale), jnp.asarray(convex))


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_the_free_mode_is_mehrotras_rule_in_any_unit(scale):
    assert updated(scale=scale).mu == pytest.approx(scale * 0.1 * 0.1**3, rel=1e-12, abs=0)


def test_mu_waits_for_the_other_errors_unless_the_program_is_convex():
    assert updated(dual=1.0).mu == pytest.approx(0.05)
    assert updated(dual=1.0, convex=True).mu == pytest.approx(1e-4)


def test_mu_grows_if_the_boundary_stops_the_steps_towards_feasibility():
    assert updated(gap_left=1.0).mu == pytest.approx(0.2)
    assert updated(gap_left=1.0, gap=5.0, primal=0.0).mu == pytest.approx(0.1)


def test_the_monotone_mode_holds_mu_until_its_barrier_problem_is_solved():
    assert updated(monotone=True, dual=2.0).mu == pytest.approx(0.1)
    assert updated(monotone=True, off_centre=2.0).mu == pytest.approx(0.1)
    assert updated(monotone=True, dual=0.5).mu == pytest.approx(0.02)
    assert updated(monotone=True, dual=2.0, least_move=0.0).mu == pytest.approx(0.02)


def test_the_monotone_mode_ends_superlinearly():
    assert updated(1e-6, monotone=True, dual=0.0, primal=0.0).mu == pytest.approx(1e-9)


def test_only_a_convex_program_leaves_the_monotone_mode():
    assert updated(monotone=True).monotone and not updated(monotone=True, convex=True).monotone


def test_a_barrier_that_has_pulled_the_iterates_uphill_falls():
    assert updated(monotone=True, dual=2.0, primal=0.0, uphill=True).mu == pytest.approx(0.02)


def test_mu_is_zero_only_without_inequalities():
    assert updated(gap=0.0).mu == 0 < updated(gap_left=0.0, convex=True).mu


def test_the_lower_limit_does_not_raise_mu_above_the_gap():
    assert 0 < updated(1e-70, gap=1e-70, primal=0.0).mu <= 1e-70
