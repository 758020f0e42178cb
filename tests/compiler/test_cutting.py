"""A function that is cut in two computes what it did, and its first part stays narrow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from augpdg_jax._compiler.tracing.code import trace
from augpdg_jax._compiler.tracing.cutting import cut

X = np.array([0.3, -0.6, 1.2])


def is_plain(equation):
    return equation.primitive.name not in ("sin", "debug_callback")


def names(code):
    return {equation.primitive.name for equation in code.operations}


@pytest.mark.parametrize(
    ("function", "is_outside"),
    [
        (lambda x: jnp.sin(x).sum() + jnp.abs(x).sum(), True),
        (lambda x: jnp.abs(jnp.sin(x)), True),
        (lambda x: (jnp.sin(x), jnp.abs(x), 2.0), True),
        (lambda x: jnp.abs(jnp.sin(x)).sum(), False),
        (lambda x: jnp.sin(jnp.abs(x)), False),
        (lambda x: (jnp.abs(jnp.sin(x)) > 0.5) * x, False),
    ],
)
def test_the_parts_compose(function, is_outside):
    code = trace(function, X)
    inner, outer = cut(code, is_plain, X.dtype)
    np.testing.assert_array_equal(np.hstack(outer(inner([], X), X)), np.hstack(code([], X)))
    assert inner.output.size <= code.output.size and "sin" not in names(outer)
    assert ("abs" in names(outer), "abs" in names(inner)) == (is_outside, not is_outside)


def test_a_side_effect_happens_once():
    seen = []

    def function(x):
        jax.debug.callback(seen.append, jnp.sin(x))
        return 2 * jnp.sin(x)

    inner, outer = cut(trace(function, X), is_plain, X.dtype)
    outer(inner([], X), X)
    jax.effects_barrier()
    assert len(seen) == 1
