"""`Newton`'s Wolfe search and `Adaptive`'s nonmonotone step, on functions of one variable."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from augpdg_jax import Problem
from augpdg_jax._calls import inputs
from augpdg_jax._methods.adaptive import spectral
from augpdg_jax._methods.adaptive.state import State
from augpdg_jax._methods.newton.line_search import search
from augpdg_jax._problem import lagrangian

NONE = np.zeros(0)


def setting(offset=0.0, upper=np.inf):
    """`2 (x - 1)^2`, which is NaN beyond 50, and its value and gradient at 0."""
    problem = Problem(lambda x: offset + 2 * (x - 1) ** 2 + 0 * jnp.sqrt(50 - x), upper=upper)
    model = inputs.prepare(problem, 0.0, None, None)[0]

    def evaluate(x):
        return lagrangian.evaluate(model, x, NONE, NONE, NONE)

    return model, evaluate, evaluate(jnp.zeros(1))


@jax.jit
def wolfe(direction, offset=0.0, upper=np.inf):
    return search(*setting(offset, upper), direction * jnp.ones(1), jnp.ones(1))


@jax.jit
def trial(step_size, reference=0.0):
    model, _, start = setting()
    state = State.first(start.x, jnp.zeros(0), 1)
    settings = {"step_size": step_size, "reference": reference, "short_step": 0, "null_step": 0}
    return spectral.step(model, replace(state, point=start, **settings))


@pytest.mark.parametrize("direction", [1.0, 0.01])
def test_a_step_that_does_not_overshoot_is_taken_whole_at_once(direction):
    found = wolfe(direction)
    assert (found.step_size, found.trials, found.best.x[0]) == (1, 1, direction)


@pytest.mark.parametrize("direction", [1.9, 7.0, 1e9])
def test_a_long_step_is_cut_until_the_slope_is_small(direction):
    found = wolfe(direction)
    assert abs(found.best.x[0] - 1) <= 0.2
    assert found.best.x[0] == pytest.approx(found.step_size * direction)
    assert found.nonfinite == (direction > 50)


def test_an_uphill_direction_moves_nothing():
    found = wolfe(-1.0)
    assert found.step_size == 0 and found.best.x[0] == 0


def test_the_path_stops_at_a_bound():
    found = wolfe(7.0, upper=0.3)
    assert found.best.x[0] == 0.3 and found.trials == 1


def test_slopes_decide_where_values_are_lost_in_rounding():
    assert abs(wolfe(7.0, offset=1e20).best.x[0] - 1) <= 0.2


def test_the_spectral_step_is_the_inverse_curvature():
    state = trial(0.1)
    assert (state.x[0], state.step_size) == pytest.approx((0.4, 0.25))
    assert 0 < state.reference < 2 - 2 * 0.6**2


def test_a_rejected_trial_is_followed_by_the_interpolated_minimum():
    state = trial(1.0)
    assert (state.x[0], state.step_size, state.idle) == pytest.approx((0, 0.25, 1))


@pytest.mark.parametrize(("reference", "x"), [(1.8, 0), (2.0, 2.4)])
def test_a_rise_is_accepted_up_to_the_reference_value(reference, x):
    assert trial(0.6, reference).x[0] == pytest.approx(x)  # The value rises from 2 to 3.92.


def test_a_trial_that_gives_nan_is_rejected():
    state = trial(100.0, np.inf)
    assert state.x[0] == 0 and state.nonfinite and state.step_size < 100
