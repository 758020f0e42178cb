"""A solution's message says what to try next."""

import numpy as np

import augpdg_jax as ap
from augpdg_jax import Status


def test_every_status_says_what_to_try():
    remedies = {
        Status.SOLVED: "other starts",
        Status.MAX_STEPS: "larger max_steps",
        Status.STALLED: "looser tol",
        Status.INFEASIBLE: "relaxing the constraints",
        Status.UNBOUNDED: "missing bound",
        Status.DIVERGED: "smaller alpha",
        Status.NONFINITE: "domain",
    }
    for status in Status:
        message = ap.Solution(0.0, 0.0, ap.Multipliers(), np.int32(status), 0, None).message
        assert [s for s, remedy in remedies.items() if remedy in message] == [status]


def test_only_a_solve_in_float32_is_told_of_float64():
    stalled = ap.Solution(0.0, np.float32(0), ap.Multipliers(), np.int32(Status.STALLED), 0, None)
    assert "float64" in stalled.message
