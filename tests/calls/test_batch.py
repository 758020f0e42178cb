"""`solve_batch` equals `vmap`, compiles once, and is right on every plan."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SECTION4, ZERO, S, flat

import augpdg_jax as ap
from augpdg_jax._compiler.tracing import cache
from augpdg_jax._plan import placement, widths

CLIP = ap.Problem(lambda x, b: (x - 2) ** 2, lambda x, b: x - b)
FIXED = ap.AugPDG(0.2, 1.0)


def clip(limits, **settings):
    return ap.solve_batch(CLIP, 0.0, limits, in_axes=(None, 0), **settings)


def test_any_size_reuses_one_program(compilations, monkeypatch):
    monkeypatch.setattr(cache, "_functions", cache.Cache(8))
    clip(np.ones(2))
    assert compilations
    compilations.clear()
    for count in (1, 7, 4099):
        limits = np.linspace(0, 3, count)
        np.testing.assert_allclose(clip(limits).x, np.minimum(limits, 2), atol=1e-7)
    assert not compilations
    assert clip(np.zeros(0)).multipliers.inequality.shape == (0,)


def test_equals_vmap_with_mixed_axes():
    rng = np.random.default_rng(0)
    x0, capacities = (rng.normal(size=(5, 10)), ZERO[1]), S[:, None] * rng.uniform(0.5, 2, (10, 5))
    m = ap.Multipliers(tuple(rng.uniform(size=(3, 5, 10))))
    axes, method = ((0, None), 1), ap.AugPDG(0.02, 0.1)
    found = ap.solve_batch(SECTION4, x0, capacities, in_axes=axes, multipliers=m, method=method)
    mapped = jax.vmap(
        lambda x, s, m: ap.solve(SECTION4, x, s, multipliers=m, method=method), (*axes, 0)
    )
    expected = mapped(x0, capacities, m)
    chex.assert_trees_all_equal_shapes_and_dtypes(found, expected)
    np.testing.assert_allclose(flat(found), flat(expected), atol=1e-10)
    assert "SOLVED: 5" in repr(found)


def test_a_nan_lane_touches_no_other():
    solutions = clip(np.array([1.0, np.nan, 3.0]))
    assert solutions.status.tolist() == [ap.Status.SOLVED, ap.Status.NONFINITE, ap.Status.SOLVED]
    np.testing.assert_array_equal(solutions.x[::2], clip(np.array([1.0, 3.0])).x)


MATRIX = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]])
OPERATIONS = {
    "matrix products": lambda x, p: (x - p["t"]) @ MATRIX @ (x - p["t"]),
    "indexing and LAPACK": lambda x, p: jnp.sum(
        jnp.linalg.solve(MATRIX, (x - p["t"])[np.array([2, 0, 1])]) ** 2
    ),
    "plain": lambda x, p: jnp.sum((x - p["t"]) ** 2),
}


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize("compile_", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_constant_unused_and_empty_arguments(name, compile_):
    params = {"t": np.arange(6.0).reshape(2, 3), "unused": np.ones((2, 4)), "none": np.ones((2, 0))}
    problem, method = ap.Problem(OPERATIONS[name]), ap.Adaptive()
    run = compile_(
        lambda: ap.solve_batch(problem, np.zeros(3), params, in_axes=(None, 0), method=method).x
    )
    np.testing.assert_allclose(run(), params["t"], atol=1e-6)


def test_the_accelerator_s_plan_on_the_cpu(monkeypatch):
    limits = np.r_[np.linspace(0, 3, 18), np.nan]
    expected, path = clip(limits), {"in_axes": (None, 0), "steps": 4, "method": FIXED}
    paths = ap.trajectory_batch(CLIP, 0.0, limits, **path)
    assert widths.on_accelerator(64 * 50 * 8) >= 4096
    monkeypatch.setattr(placement, "is_accelerator", lambda device: True)
    monkeypatch.setattr(widths, "_WIDEST", 8)
    found = clip(limits)
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_allclose(found.x[:-1], expected.x[:-1], atol=1e-7)
    np.testing.assert_allclose(ap.trajectory_batch(CLIP, 0.0, limits, **path).x, paths.x)
    slopes = jax.grad(lambda b: clip(b, method=FIXED).x.sum())(limits)
    np.testing.assert_allclose(slopes, limits < 2, atol=1e-6)


@pytest.mark.parametrize(
    "method",
    [ap.Auto(), ap.InteriorPoint(), ap.Adaptive(), ap.Newton(), ap.Newton(False), FIXED],
    ids=str,
)
def test_lowers_for_cuda_without_leaving_the_device(method, monkeypatch):
    monkeypatch.setattr(placement, "is_accelerator", lambda device: True)
    problem = ap.Problem(OPERATIONS["matrix products"], lambda x, p: x.sum(), lower=-1)

    def run(t):
        x0 = jnp.zeros(3, "float32")
        return ap.solve_batch(problem, x0, {"t": t}, in_axes=(None, 0), method=method).x.sum()

    lowered = jax.jit(jax.value_and_grad(run) if method is FIXED else run)
    text = jax.export.export(lowered, platforms=["cuda"])(np.ones((4, 3), "float32")).mlir_module()
    assert "callback" not in text and "xla_cpu" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
