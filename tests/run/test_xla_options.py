"""What the package asks of XLA's CPU backend."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import model_of

import augpdg_jax as ap
from augpdg_jax._run import xla_cpu


def test_an_option_that_xla_refuses_is_left_out():
    known = ("xla_backend_optimization_level", 0)
    assert xla_cpu._known(("xla_no_such_option", 1), known) == (known,)


def unrolled(x):
    for _ in range(40):
        x = x - 0.1 * jnp.sin(x)
    return x


def scanned(x):
    return jax.lax.fori_loop(0, 40, lambda _, x: x - 0.1 * jnp.sin(x), x)


def unrolled_in_a_loop(x):
    return jax.lax.fori_loop(0, 2, lambda _, x: unrolled(x), x)


def with_products(x):
    for _ in range(40):
        x = jnp.sin(np.eye(3) @ x)
    return x


@pytest.mark.skipif(xla_cpu._VERSION[:2] not in xla_cpu._TESTED, reason="nothing is asked of XLA")
@pytest.mark.parametrize(
    ("function", "fused"),
    [(unrolled, False), (unrolled_in_a_loop, False), (scanned, True), (with_products, True)],
)
def test_the_derivatives_of_a_long_chain_are_not_fused(function, fused):
    model = model_of(ap.Problem(lambda x: jnp.sum(function(x))), np.ones(3))

    def is_fused(taped):
        options = dict(xla_cpu.quick_compilation(model, True, taped))
        return options.get("xla_disable_hlo_passes") != "fusion"

    assert (is_fused(taped=False), is_fused(taped=True)) == (fused, True)


@pytest.mark.skipif(xla_cpu._VERSION[:2] not in xla_cpu._TESTED, reason="nothing is asked of XLA")
@pytest.mark.parametrize(("points", "vectorised"), [(10, False), (10_000, True)])
def test_only_long_arrays_are_worth_vector_code(points, vectorised):
    problem = ap.Problem(lambda x: jnp.sum(jnp.sin(x[0] * jnp.linspace(0, 1, points))))
    options = dict(xla_cpu.quick_compilation(model_of(problem, np.ones(3)), True))
    assert ("xla_cpu_prefer_vector_width" not in options) == vectorised
