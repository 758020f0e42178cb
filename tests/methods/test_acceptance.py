"""The interior-point method's test of a trial point, alone."""

import jax.numpy as jnp
import pytest

from augpdg_jax._methods.interior_point.acceptance import Trial, is_acceptable, narrowed

FUNNEL = 10.0


def judged(rule, before, after, rise, price_rise=jnp.inf, noise=0.0):
    """Judges a whole step that promised a fall of 1. `before` and `after` are the violations."""
    trial = Trial(*map(jnp.asarray, (after, 1.0, rise, -1.0, price_rise)))
    return rule(jnp.asarray(before), trial, jnp.asarray(FUNNEL), jnp.asarray(noise))


@pytest.mark.parametrize(
    ("before", "after", "rise", "expected"),
    [
        (1.0, 2.0, -0.5, True),  # The barrier function falls.
        (1.0, 0.5, 3.0, True),  # The violation falls.
        (1.0, 2.0, 3.0, False),
        (1.0, 1.0, -1e-6, False),  # The fall is too small a share of what was promised.
        (1.0, 11.0, -0.5, False),  # The trial leaves the funnel.
        (1e-12, 0.0, 3.0, False),  # A step from a feasible point must descend.
        (1.0, 0.5, jnp.nan, True),
        (1.0, jnp.nan, -0.5, False),
    ],
)
def test_a_trial_must_lower_one_measure_and_stay_in_the_funnel(before, after, rise, expected):
    assert judged(is_acceptable, before, after, rise) == expected


def test_a_rise_within_rounding_is_no_reason_to_refuse():
    assert judged(is_acceptable, 0.0, 0.0, 1e-3, noise=1e-2)


def test_the_lagrangian_avoids_the_maratos_effect_near_feasibility():
    assert judged(is_acceptable, 0.0, 0.01, 0.5, price_rise=-1.0)
    assert not judged(is_acceptable, 0.0, 0.01, 0.5, price_rise=0.0)
    assert not judged(is_acceptable, 0.0, 5.0, 0.5, price_rise=-1.0)


def test_the_funnel_narrows_only_when_the_violation_alone_has_fallen():
    assert judged(narrowed, 1.0, 2.0, -0.5) == FUNNEL
    assert 1.0 < judged(narrowed, 1.0, 0.5, 3.0) < FUNNEL
