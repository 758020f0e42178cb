"""Memory stays bounded: by the size of a chunk, with one copy of what is shared, and over time."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import run_python

import augpdg_jax as ap
from augpdg_jax._plan import placement
from augpdg_jax._run import deferred

linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@linux
def test_a_few_large_lanes():
    printed = run_python("""
        import jax, jax.numpy as jnp, numpy as np, augpdg_jax as ap
        jax.config.update("jax_enable_x64", True)
        data = np.random.default_rng(0).normal(size=(4, 100_000))
        problem = ap.Problem(lambda x, p: jnp.mean((x - p) ** 2))
        for method in (ap.Auto(), ap.AugPDG(0.5, 1.0)):
            found = ap.solve_batch(problem, 0.0, data, in_axes=(None, 0), method=method)
            np.testing.assert_allclose(found.x, data.mean(axis=1), atol=1e-8)
        ap.trajectory_batch(problem, 0.0, data, in_axes=(None, 0), steps=3, method=method)
        print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
    """)
    assert int(printed) < 1e6  # The peak is in kilobytes.


@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.parametrize("method", [ap.Auto(), ap.Adaptive()], ids=str)
def test_a_shared_matrix_exists_once(method, accelerator, monkeypatch):
    if accelerator:
        monkeypatch.setattr(placement, "is_accelerator", lambda device: True)
        monkeypatch.setattr(deferred, "Target", lambda *_, kind=deferred.Target: kind(False, True))
    problem = ap.Problem(lambda x, p: jnp.sum((x - (p[0] @ p[1])[:2]) ** 2))

    def solve(matrix, vector):
        return ap.solve(problem, jnp.zeros(2), (matrix, vector), method=method).x

    matrix, vectors = np.eye(400), np.random.default_rng(0).normal(size=(100, 400))
    compiled = jax.jit(jax.vmap(solve, (None, 0))).lower(matrix, vectors).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10 * matrix.nbytes
    np.testing.assert_allclose(compiled(matrix, vectors), vectors[:, :2], atol=1e-7)


@linux
def test_compiled_code_is_freed():
    printed = run_python("""
        import gc, jax.numpy as jnp, numpy as np, augpdg_jax as ap
        from augpdg_jax._compiler.tracing import cache
        cache._functions = cache.Cache(2)
        for size in range(2, 26):
            assert ap.solve(ap.Problem(lambda x: jnp.sum((x - 1) ** 2)), np.zeros(size)).success
            gc.collect()
            print(len(open("/proc/self/maps").readlines()))
    """)
    mappings = list(map(int, printed.split()))
    assert mappings[-1] - mappings[-16] < 30
