"""The survey of a function finds its polynomial degree and counts its work."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from augpdg_jax._compiler.tracing.code import trace
from augpdg_jax._compiler.tracing.survey import Term, survey


def scanned(step):
    return lambda x: jax.lax.scan(lambda c, a: (step(c, a),) * 2, jnp.ones(()), x)[1]


@pytest.mark.parametrize(
    ("function", "degree"),
    [
        (lambda x: jnp.exp(jnp.ones(3)), 0),
        (lambda x: jnp.cumsum(x[::-1] / 3) - jnp.where(np.arange(3) > 0, x, 0), 1),
        (lambda x: jnp.zeros(2).at[np.array([0, 1, 1])].add(x), 1),
        (scanned(lambda c, a: 2 * c + a), 1),
        (lambda x: x @ np.eye(3) @ x + jnp.sum(x**2), 2),
        (lambda x: jnp.square(x) * x, 3),
        (scanned(lambda c, a: c * a), math.inf),
        (lambda x: jnp.where(x > 0, x, 0), math.inf),
        (lambda x: x.astype(int).astype(float), math.inf),
        (lambda x: x[x[0].astype(int)], math.inf),
        (lambda x: 1 / x, math.inf),
        (lambda x: x * jax.lax.stop_gradient(x), math.inf),
        (jax.nn.relu, math.inf),
    ],
)
def test_the_degree_of_a_function(function, degree):
    assert survey(trace(function, jnp.ones(3)).body, [Term(1)]).results[0].degree == degree


@pytest.mark.parametrize("density", [1, 0.25])
def test_work_counts_loops_and_only_the_nonzeros_of_data(density):
    def powers(matrix, x):
        return jax.lax.scan(lambda v, _: (matrix @ v, None), x, length=7)[0]

    body = trace(powers, jnp.ones((10, 10)), jnp.ones(10)).body
    assert survey(body, [Term(0, density), Term(1)]).work == 700 * density


@pytest.mark.parametrize(
    "matrix",
    [jnp.diag, lambda x: jnp.eye(50, k=1) * 2, lambda x: jnp.zeros((50, 50)).at[0].set(x)],
    ids=["diagonal", "band", "filled in"],
)
def test_a_sparse_matrix_that_the_function_builds_is_not_counted_as_full(matrix):
    assert survey(trace(lambda x: matrix(x) @ x, jnp.ones(50)).body, [Term(1)]).work < 200
