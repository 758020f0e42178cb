"""A batch inside the user's `jit` or `grad` uses the cores. No test here reads a clock."""

import json
import os

import pytest
from support import run_python


@pytest.fixture(scope="module")
def threads_at_work():
    """For each kind of call on three cores, whether each thread that was started had work.

    The calls run in a new process, since native code binds `pthread_create` only once. A stand-in
    for that function holds the caller back until the new thread has taken a tile, so the machine's
    load decides nothing.
    """
    if os.name != "posix":
        pytest.skip("the native threads are POSIX threads")
    printed = run_python("""
        import ctypes, json, os, jax, numpy as np, augpdg_jax as ap
        from llvmlite import binding
        from augpdg_jax._core import container
        from augpdg_jax._compiler.native import threads

        container.cores = lambda: 3
        Create = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 4)
        create, started, found = Create(("pthread_create", ctypes.CDLL(None))), [], {}

        @Create
        def watched(handle, attributes, worker, job):
            fields = (ctypes.c_int64 * 4).from_address(job)
            before, error = fields[threads._NEXT_TILE], create(handle, attributes, worker, job)
            while not error and fields[threads._NEXT_TILE] == before:
                os.sched_yield()
            started.append(not error and before < fields[threads._TILES])
            return error

        binding.add_symbol("pthread_create", ctypes.cast(watched, ctypes.c_void_p).value)
        hessian = np.float32([[2, 1], [1, 3]])
        problem = ap.Problem(lambda x, b: x @ hessian @ x / 2 - b @ x)
        vectors = np.random.default_rng(0).normal(size=(192, 2)).astype("float32")

        def solve(vectors):
            return ap.solve_batch(problem, np.zeros(2), vectors, in_axes=(None, 0)).x

        def run(name, function):
            started.clear()
            answers = function(vectors)
            np.testing.assert_allclose(answers @ hessian, vectors, atol=1e-3)
            found[name] = list(started)

        run("jit", jax.jit(solve))
        run("vmap", jax.vmap(lambda b: ap.solve(problem, np.zeros(2), b).x))
        pull_back = jax.vjp(solve, vectors)[1]  # Calling this runs no solve again.
        run("backward pass", jax.jit(lambda vectors: pull_back(vectors)[0]))
        print(json.dumps(found))
    """)
    return json.loads(printed)


@pytest.mark.parametrize("call", ["jit", "vmap", "backward pass"])
def test_the_default_starts_a_thread_for_each_further_core(call, threads_at_work):
    """The first new thread finds work. It may finish all of it before the second one starts."""
    started = threads_at_work[call]
    assert len(started) >= 2 and len(started) % 2 == 0 and all(started[::2])


def test_other_methods_under_jit_with_a_device_for_each_core():
    """With the setting that the manual gives, the batch's halves must meet in mid-solve."""
    run_python("""
        import threading, jax, numpy as np, augpdg_jax as ap
        jax.config.update("jax_num_cpu_devices", 2)
        both, threads = threading.Barrier(2, timeout=120), {}

        def meet(target):
            if int(target) not in threads:
                threads[int(target)] = threading.get_ident()
                both.wait()

        def objective(x, target):
            jax.debug.callback(meet, target)
            return (x - target) ** 2

        def solve(targets):
            settings = {"in_axes": (None, 0), "method": ap.AugPDG(0.4, 1), "devices": jax.devices()}
            return ap.solve_batch(ap.Problem(objective), 0.0, targets, **settings)

        targets = np.float32([1, 1.5, 2, 2.5])
        np.testing.assert_allclose(jax.jit(solve)(targets).x, targets, atol=1e-3)
        assert len(set(threads.values())) == 2
    """)
