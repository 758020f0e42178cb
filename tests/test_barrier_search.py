"""The interior-point method's line search, on one step of a problem with one variable."""

import jax.numpy as jnp
import pytest

import augpdg_jax as ap
from augpdg_jax._calls import inputs
from augpdg_jax._core.lanes import split
from augpdg_jax._core.solution import RUNNING
from augpdg_jax._kkt.dense_system import DenseBackend
from augpdg_jax._methods.interior_point import line_search, start
from augpdg_jax._methods.interior_point.state import Event, Iterate, Phase, update

LANE = jnp.ones((1, 1), bool)


def try_step(objective, equality, step, alpha=1.0, backtracks=0, funnel=100.0, damping=0.0):
    """From `x = 1`, where the objective's slope is taken to be 2."""
    model = inputs.prepare(ap.Problem(objective, equality=equality), 1.0, None, None)[0]
    system, one = DenseBackend().system(*split(model, False), 1, False), jnp.ones((1, 1))
    state = start.initial(system, one, 0 * one, ~LANE, jnp.full((1, 1), RUNNING, jnp.int32))
    search = state.search._replace(
        direction=Iterate(step, 0, 0),
        alpha=alpha,
        backtracks=backtracks,
        objective=objective(1.0),
        violation=abs(equality(1.0)),
        slope=2 * step,
        funnel=funnel,
    )
    run = state.run._replace(weights=1)
    state = update(LANE, state, phase=Phase.BARRIER, search=search, run=run, damping=damping)
    trial = line_search.trial_point(state)
    at = system.evaluate(system.blank(), trial.x, trial.y, one)[1]
    state, accepted = line_search.judge(system, trial, at, jnp.isfinite(at.objective), state)
    return state, accepted.item()


def square(x):
    return x**2


def always(x):
    return 0 * x


def test_takes_descent_and_lowers_the_damping():
    state, accepted = try_step(square, always, -1.0, damping=0.5)
    assert accepted and state.iterate.x.item() == 0
    assert 0 < state.run.least_damping.item() < 0.5


def test_halves_an_overshoot_and_then_raises_the_damping():
    state, accepted = try_step(square, always, -3.0)
    assert not accepted and state.iterate.x.item() == 1 and state.search.alpha.item() == 0.5
    state, accepted = try_step(square, always, -6.0, alpha=0.25, backtracks=2)
    assert accepted and state.iterate.x.item() == -0.5 and state.run.least_damping.item() > 0


@pytest.mark.parametrize(("step", "expected"), [(1.0, True), (5.0, False)])
def test_a_higher_objective_needs_a_lower_violation(step, expected):
    assert try_step(square, lambda x: x - 3, step)[1] == expected


@pytest.mark.parametrize(("funnel", "expected"), [(3.1, True), (2.9, False)])
def test_descent_stays_in_the_funnel(funnel, expected):
    assert try_step(square, lambda x: x - 3, -1.0, funnel=funnel)[1] == expected


def test_retreats_from_a_nan():
    state, accepted = try_step(lambda x: 2 * jnp.log(x), always, -2.0)
    assert not accepted and 0 < state.search.alpha.item() < 0.5


@pytest.mark.parametrize(("gap", "event"), [(0.0, Event.STALLED), (1.0, Event.BLOCKED)])
def test_a_failed_search_says_whether_it_is_feasible(gap, event):
    state, accepted = try_step(square, lambda x: 0 * x + gap, 1.0, alpha=1e-8)
    assert not accepted and state.event.item() == event
