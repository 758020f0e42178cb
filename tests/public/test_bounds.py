"""No function is called on or outside a bound, so bounds can guard a function's domain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    assert_solved,
)

import augpdg_jax as ap
from augpdg_jax import Problem

METHOD = ap.InteriorPoint()


def test_calls_no_function_on_or_outside_a_bound():
    seen = []

    def objective(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sum((x - jnp.array([-1.0, 0.5, 3.0])) ** 2)

    solution = ap.solve(Problem(objective, lower=0, upper=1), [0.0, 7.0, 1.0], method=METHOD)
    assert_solved(solution, [0, 0.5, 1])
    assert len(seen) > 2 and np.min(seen) > 0 and np.max(seen) < 1


@pytest.mark.usefixtures("no_factor")
@pytest.mark.parametrize("entropy", [0.0, 0.3])
def test_the_default_s_matrix_free_steps_call_no_function_on_a_bound(entropy):
    seen, target = [], np.array([-1.0, 0.5, 3.0])

    def objective(x, weight):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sum((x - target) ** 2) + weight * x @ jnp.log(x)

    solution = ap.solve(ap.Problem(objective, lower=0, upper=2), np.array([0.0, 2, 1]), entropy)
    jax.effects_barrier()
    assert solution.success and np.min(seen) > 0 and np.max(seen) < 2
    if not entropy:
        np.testing.assert_allclose(solution.x, [0, 0.5, 2], rtol=1e-7)
        return
    x = np.asarray(solution.x)
    np.testing.assert_allclose((2 * (x - target) + entropy * (np.log(x) + 1))[:2], 0, atol=1e-5)
    assert x[2] == 2
