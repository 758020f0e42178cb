"""Long scalar code becomes short array code that computes the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_solved

import augpdg_jax as ap
from augpdg_jax import Problem
from augpdg_jax._compiler.tracing import vectorise
from augpdg_jax._compiler.tracing.code import trace

X, DATA = np.linspace(0.2, 1.7, 6).reshape(2, 3), np.linspace(-1, 1, 5)
STEPS = [
    lambda a, b: a + b,
    lambda a, b: a * b,
    lambda a, b: 2.5 - a,
    lambda a, b: a / (1 + b**2),
    lambda a, b: jnp.sin(a),
    lambda a, b: jnp.where(a > b, a, b),
    lambda a, b: jnp.array([a, b, 1.0]).sum(),
    lambda a, b: a.astype(np.float32).astype(a.dtype),
]


@settings(max_examples=15)
@given(seed=st.integers(0, 2**31))
def test_random_scalar_code_keeps_its_values(seed):
    def function(x, data):
        rng = np.random.default_rng(seed)
        values = [*(x[i, j] for i in range(2) for j in range(3)), *data]
        for _ in range(120):
            a, b = (values[k] for k in rng.integers(min(len(values), 40), size=2))
            values.append(STEPS[rng.integers(len(STEPS))](a, b))
        return jnp.stack(values), values[-1]

    code = trace(function, X, DATA)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(vectorise, "_FEWEST_SAVED", 1)
        short = vectorise.vectorised(code, range(1))
    assert short is not code
    for found, expected in zip(short([], X, DATA), code([], X, DATA), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_a_loop_over_data_shrinks_and_keeps_its_gradient():
    def function(x, data):
        return jnp.stack([jnp.exp(-((d - x[0]) ** 2) / x[1]) * x[2] for d in list(data)])

    x, data = np.array([0.3, 2.0, 1.5]), np.linspace(-1, 1, 100)
    code = trace(function, x, data)
    short = vectorise.vectorised(code, range(1))
    assert len(short.operations) < len(code.operations) / 3
    slope = jax.grad(lambda x: short([], x, data)[0].sum())(x)
    expected = jax.grad(lambda x: jnp.sum(jnp.exp(-((data - x[0]) ** 2) / x[1]) * x[2]))(x)
    np.testing.assert_allclose(slope, expected, rtol=1e-13)


def test_long_scalar_code():
    rng = np.random.default_rng(0)
    powers, optimum = rng.normal(size=(60, 7)), rng.uniform(0.5, 2, 7)

    def objective(x):
        terms = []
        for row in powers.tolist():
            term = 1.0
            for j, power in enumerate(row):
                term *= (x[j] / optimum[j]) ** power
            terms += [term, 1 / term]
        return sum(terms)

    assert_solved(ap.solve(Problem(objective, lower=0.1), np.ones(7)), optimum)
