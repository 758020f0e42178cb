"""No function is called on or outside a bound, so bounds can guard a function's domain."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    assert_solved,
)

import augpdg_jax as ap
from augpdg_jax import Problem


def test_the_default_s_tape_uses_no_value_from_on_or_outside_a_bound(capsys):
    """A callback would take the problem off the tape, so the functions are poisoned instead.

    The poison is zero inside its walls, and NaN on and beyond them. A solve that met it would end
    or shorten a step, and so differ from a solve whose walls are far away.
    """

    def poison(x, p):
        distances = jnp.stack([x - p["walls"][0], p["walls"][1] - x])
        return jax.lax.stop_gradient(p["zero"] * jnp.log(distances).sum())

    problem = Problem(
        lambda x, p: jnp.sum(jnp.cosh(x - jnp.array([-1.0, 1.5, 4.0]))) + poison(x, p),
        lambda x, p: x @ x - 9 + poison(x, p),
        lower=1,
        upper=2,
    )
    # Most of these starts lie outside the bounds, and the first lies on them.
    starts = np.vstack([[1, 2, 2], np.random.default_rng(0).uniform(-2, 5, (63, 3))])

    def solve(*walls):
        params = {"walls": np.tile(walls, (64, 1)), "zero": np.zeros(64)}
        return ap.solve_batch(problem, starts, params, in_axes=0, verbose=True)

    far, on_the_bounds, just_inside = solve(-9.0, 9.0), solve(1.0, 2.0), solve(1 + 1e-9, 2.0)
    assert capsys.readouterr().out.count("evaluator: the scalar tape") == 3
    assert far.success.all()
    np.testing.assert_allclose(far.x, np.tile([1, 1.5, 2], (64, 1)), atol=1e-7)
    chex.assert_trees_all_equal(on_the_bounds, far)
    assert not just_inside.success.any(), "a solve that meets the poison must show it"


def test_array_derivatives_call_no_function_on_or_outside_a_bound():
    seen = []

    def objective(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sum((x - jnp.array([-1.0, 0.5, 3.0])) ** 2)

    problem = Problem(objective, lower=0, upper=1)
    solution = ap.solve(problem, [0.0, 7.0, 1.0], method=ap.InteriorPoint())
    jax.effects_barrier()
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
