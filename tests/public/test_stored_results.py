"""What a release pickled still opens. `stored/make.py` wrote the files."""

import pickle

import numpy as np
import pytest
from support import ROOT

import augpdg_jax as ap


@pytest.mark.parametrize("release", ["57fcf1c"])
def test_every_public_result_opens_whole(release):
    stored = pickle.loads((ROOT / "tests" / "stored" / f"{release}.pickle").read_bytes())
    kinds = {
        "solution": ap.Solution,
        "status": ap.Status,
        "trajectory": ap.Trajectory,
        "multistart": ap.MultistartResult,
        "explanation": ap.Explanation,
        "optax": ap.ConstrainedState,
        "study": ap.Study,
        "constants": ap.theory.Constants,
        "certificate": ap.theory.Certificate,
    }
    assert {name: type(stored[name]) for name in kinds} == kinds
    assert all(repr(value) for value in stored.values())
    methods = [ap.AugPDG(0.1, 1.0), ap.Auto(), ap.InteriorPoint(), ap.Adaptive(), ap.Newton(False)]
    assert stored["methods"] == methods
    # The problem was to minimise (x - 2)^2 with x <= 1.
    for solution in stored["solution"], stored["multistart"].best, stored["study"].solution:
        assert solution.success
        np.testing.assert_allclose([solution.x, solution.multipliers.inequality], [1, 2], rtol=1e-3)
    np.testing.assert_allclose(stored["trajectory"].x, [0, 0.4, 0.72], rtol=1e-6)
    np.testing.assert_allclose(stored["minimize"].hess_inv.todense(), [[0.5]])
