"""A solve can be exported or lowered for a GPU, and its products keep full precision there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import flat

import augpdg_jax as ap
from augpdg_jax._plan import placement

CLIP = ap.Problem(lambda x, b: (x - 2) ** 2, lambda x, b: x - b)


def test_an_exported_function_returns_whole_results():
    def run(b):
        path = ap.trajectory(CLIP, 0.0, b, steps=3, method=ap.AugPDG(0.1, 1.0))
        return ap.solve(CLIP, 0.0, b, method=ap.AugPDG(0.2, 1.0)), path

    stored = jax.export.export(jax.jit(run))(1.0).serialize()
    found, expected = jax.export.deserialize(stored).call(1.0), run(1.0)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    assert found[0].success
    np.testing.assert_allclose(flat(found), flat(expected), atol=1e-9)


MATRIX = np.array([[2, 1, 0], [0, 1, 1], [1, 0, 3]], "float32") / 4


@jax.custom_jvp
def with_jvp(x):
    return jnp.exp(MATRIX @ x)


with_jvp.defjvp(lambda x, dx: (with_jvp(*x), with_jvp(*x) * (MATRIX @ dx[0])))


@jax.custom_vjp
def with_vjp(x):
    return jnp.exp(MATRIX @ x)


with_vjp.defvjp(lambda x: (with_vjp(x),) * 2, lambda y, dy: (MATRIX.T @ (y * dy),))


def _total(function, how):
    problem = ap.Problem(lambda x, t: function(x * t).sum() + x @ x)
    x0, fixed = jnp.zeros(3, "float32"), ap.AugPDG(0.1, 1.0)
    if how == "trajectory":
        return lambda t: ap.trajectory(problem, x0, t, steps=4, method=fixed).x.sum()
    return lambda t: ap.solve(problem, x0, t, method=ap.Auto() if how == "Auto" else fixed).x.sum()


@pytest.mark.parametrize("function", [with_jvp, with_vjp])
@pytest.mark.parametrize("how", ["Auto", "AugPDG", "trajectory"])
def test_products_in_custom_rules_keep_full_precision_for_cuda(function, how, monkeypatch):
    monkeypatch.setattr(placement, "is_accelerator", lambda device: True)
    total = _total(function, how)
    run = total if how == "Auto" else jax.grad(jax.grad(total))
    text = jax.export.export(jax.jit(run), platforms=["cuda"])(np.float32(1)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("function", [with_jvp, with_vjp])
def test_custom_rules_with_products_give_the_same_derivatives(function):
    found, expected = (
        jax.value_and_grad(jax.grad(_total(f, "trajectory")))(np.float32(1))
        for f in (function, lambda x: jnp.exp(MATRIX @ x))
    )
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_custom_vjp_that_closes_over_a_matrix_is_compiled_once(compilations):
    total = _total(with_vjp, "trajectory")
    total(np.float32(1))
    compilations.clear()
    total(np.float32(2))
    assert not compilations


@pytest.mark.parametrize("platform", ["cuda", "cpu"])
def test_an_exported_default_is_array_code(platform):
    problem = ap.Problem(lambda x, b: jnp.sum((x - 2) ** 2), lambda x, b: x - b)

    def run(limits):
        return ap.solve_batch(problem, jnp.zeros(40), limits, in_axes=(None, 0)).x

    limits = np.linspace(0, 3, 120).reshape(3, 40)
    exported = jax.export.export(jax.jit(run), platforms=[platform])(limits)
    text = exported.mlir_module()
    assert "callback" not in text and "custom_call @augpdg" not in text
    assert "custom_call @augpdg" in jax.jit(run).lower(limits).as_text()
    if platform == "cpu":
        np.testing.assert_allclose(exported.call(limits), np.minimum(limits, 2), atol=1e-8)
