"""The interior-point method's phases, each alone: it runs until it raises an event."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from augpdg_jax import Problem
from augpdg_jax._calls import inputs
from augpdg_jax._core.lanes import split
from augpdg_jax._core.solution import RUNNING
from augpdg_jax._kkt.dense_system import DenseBackend
from augpdg_jax._methods.interior_point import evaluation, initial, iteration, line_search, watchdog
from augpdg_jax._methods.interior_point.lanes import choose
from augpdg_jax._methods.interior_point.state import Event, replace

ONE = np.ones((1, 1))

# The unit disc, and a half-plane that misses it if `p > 1`. The objective is NaN on the left.
DISC = Problem(lambda x, p: x[0] - jnp.log(x[0] + 5), lambda x, p: (x @ x - 1, p - x[1]))


@jax.jit
def _run(x0, p, asked, passes):
    model = inputs.prepare(DISC, x0, p, None)[0]
    system = DenseBackend().system(*split(model, False), 1, False)
    running = jnp.full((1, 1), RUNNING, jnp.int32)
    state = initial.state(system, x0[:, None], jnp.zeros((2, 1)), ONE < 0, ONE < 0, running)
    state = choose(ONE > 0, replace(state, start=asked), state)

    def one_pass(carry):
        here, state = evaluation.evaluate(system, 1e-8 * ONE, system.blank(), carry[0])
        return iteration.within_phase(here, 100 * ONE, state), carry[1] + 1

    def goes_on(carry):
        return (carry[0].event[0, 0] == Event.NONE) & (carry[1] < passes)

    return jax.lax.while_loop(goes_on, one_pass, (state, 0))[0]


def run(x0, p, restoring=False, final=False, target=0.0, passes=300):
    """Returns the event, the iterate, and the constraints' values there."""
    asked = {"restoring": restoring, "final": final, "target": target}
    state = _run(jnp.array(x0), p, asked, passes)
    x = np.asarray(state.iterate.x[:, 0])
    return Event(state.event.item()), x, np.array(DISC.inequality(x, p))


def test_a_restoration_finds_a_feasible_point():
    event, _, rows = run([3.0, -2.0], 0.9, restoring=True)
    assert event == Event.FEASIBLE and rows.max() <= 1e-8


def test_a_restoration_stops_at_its_target():
    event, _, rows = run([30.0, -2.0], 0.9, restoring=True, target=0.01)
    assert event == Event.RESTORED and 1 < rows.max() < 0.1 * 903


@pytest.mark.parametrize("gap", [1e-3, 1.0])
def test_the_final_restoration_ends_between_constraints_that_conflict(gap):
    event, x, rows = run([3.0, -2.0], 1 + gap, restoring=True, final=True)
    assert event == Event.INFEASIBLE and rows.min() > 0 and abs(x[0]) < 1e-6


def test_a_search_for_a_feasible_point_gives_up_once_the_violation_levels_off():
    assert run([3.0, -2.0], 2.0, restoring=True)[0] == Event.INFEASIBLE


def test_the_regular_phase_says_that_it_is_stuck_and_does_not_restore():
    assert run([3.0, -2.0], 2.0)[0] in (Event.BLOCKED, Event.CRAMPED)


def test_a_start_outside_the_domain_is_reported():
    assert run([-6.0, 0.0], 0.0)[0] == Event.NONFINITE


@pytest.mark.parametrize(("damping", "trusted"), [(0.0, True), (0.1, False)])
def test_only_an_undamped_step_is_taken_on_trust(damping, trusted):
    x0 = jnp.array([0.0, 0.5])
    state = _run(x0, 0.0, {"restoring": False, "final": False, "target": 0.0}, 2)
    due = replace(state, watchdog={"patience": 0}, regularisation={"damping": damping})
    system = DenseBackend().system(*split(inputs.prepare(DISC, x0, 0.0, None)[0], False), 1, False)
    here, due = evaluation.evaluate(system, 1e-8 * ONE, system.blank(), choose(ONE > 0, due, state))
    assert watchdog.trusts(here, line_search.candidate(here, due), due).item() == trusted
