"""An inactive constraint whose derivative is not finite does not spoil a step."""

import jax
import jax.numpy as jnp
import pytest

import augpdg_jax as ap
from augpdg_jax import Problem


def log_by_scan(x):
    return jax.lax.scan(lambda total, entry: (total + jnp.log(entry), None), 0.0, x[None])[0]


def log_by_cond(x):
    return jax.lax.cond(x < 9, jnp.log, lambda x: x, x)


@pytest.mark.parametrize("log", [jnp.log, jax.jit(jnp.log), log_by_scan, log_by_cond])
def test_an_inactive_constraint_whose_derivative_divides_by_zero(log):
    problem = Problem(lambda x: (x - 5) ** 2, lambda x: log(x) - 1)
    assert ap.trajectory(problem, 0.0, steps=1, method=ap.AugPDG(0.1, 1.0)).x[1] == 1


@pytest.mark.parametrize("row", [lambda x: jnp.log(x) - 1, lambda x: jnp.sqrt(x * x) - 9])
def test_the_guard_enters_a_checkpoint(row):
    problem = Problem(lambda x: (x - 5) ** 2, jax.checkpoint(row))
    assert ap.trajectory(problem, 0.0, steps=1, method=ap.AugPDG(0.1, 1.0)).x[1] == 1
