"""The KKT matrix's pattern is estimated before any tape is recorded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import model_of

import augpdg_jax as ap
from augpdg_jax._kkt import estimate
from augpdg_jax._kkt.structure import Knowledge
from augpdg_jax._linalg import ordering

COUPLED = {
    "a product of two sums": lambda x: x[:2].sum() * x[3:].sum(),
    "a quotient": lambda x: (x[0] + x[1]) / x[2] + x[3] / 2,
    "a sum that is used twice": lambda x: jnp.sin(x[:3].sum()) + x[:3].sum() * x[5],
    "a choice": lambda x: jnp.where(x[0] > 0, x[1], 2 * x[1]) * x[2] + jnp.abs(x[3] + x[4]),
    "a recurrence": lambda x: jnp.sum(jnp.cumsum(x[:4]) ** 3),
}


@pytest.mark.parametrize("name", COUPLED)
def test_the_estimate_sees_the_kkt_matrix_s_pattern(name, monkeypatch):
    def rows(x):
        return jnp.stack([x[0] + x[4], x[5] ** 2 - x[1]])

    seen, x = [], np.linspace(0.3, 1.1, 6)
    monkeypatch.setattr(ordering, "exceeds", lambda graph, most: seen.append(graph.toarray()))
    model = model_of(ap.Problem(COUPLED[name], equality=rows), x)
    estimate.factor_exceeds(model, [Knowledge()] * len(model.numbers()), 10**6, 80)
    hessian = jax.jit(jax.hessian(lambda x: COUPLED[name](x) + rows(x).sum()))(x)
    jacobian = jax.jit(jax.jacobian(rows))(x)
    expected = np.block([[hessian, jacobian.T], [jacobian, np.zeros((2, 2))]]) != 0
    np.testing.assert_array_equal(seen[0], expected)
