"""A pytest plugin that keeps the run short. Tracing and compiling are nearly all of its time.

Most tests check logic on small problems, so XLA does not optimise their code. A test gets XLA's
normal settings, as a user does, if it has the mark `optimised` or is listed in `quick.txt`.
The package's own machine code is always compiled as it is for a user.
"""

import gc
import os
from pathlib import Path

import jax
import pytest
from jax._src import compiler

from augpdg_jax._compiler.tracing import cache
from augpdg_jax._run import xla_cpu

QUICK_TESTS = (Path(__file__).parent / "quick.txt").read_text().splitlines()


def pytest_configure():
    """The workers start after this, and their libraries read these settings as they load."""
    # OpenBLAS's idle threads would spin on the core that another worker needs.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    # The GNU C library would return each compilation's memory, and then ask for it again.
    os.environ.setdefault("MALLOC_TOP_PAD_", str(2**26))


def pytest_collection_modifyitems(items):
    for item in items:
        names = item.nodeid, item.nodeid.partition("[")[0], item.nodeid.partition("::")[0]
        if any(name in QUICK_TESTS for name in names):
            item.add_marker("optimised")


@pytest.fixture(autouse=True, scope="session")
def collect_garbage_seldom():
    """A trace makes many objects that stay alive, and each collection would visit them again."""
    gc.freeze()
    gc.set_threshold(200_000, 10, 10)


@pytest.fixture(autouse=True, scope="session")
def share_compiled_code(tmp_path_factory):
    """Many tests state the same problem, so the workers and subprocesses share what is compiled."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["AUGPDG_JAX_CACHE"] = str(base / "machine_code")
    for name, value in {
        "jax_compilation_cache_dir": str(base / "xla"),
        "jax_persistent_cache_min_compile_time_secs": 0.1,
        # A call stack for each operation costs time, and serves only profilers.
        "jax_traceback_in_locations_limit": 0,
    }.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
    # Where Python may not keep bytecode beside the source, each subprocess would compile JAX anew.
    if os.environ.pop("PYTHONDONTWRITEBYTECODE", None):
        os.environ.setdefault("PYTHONPYCACHEPREFIX", str(base / "bytecode"))


@pytest.fixture(scope="session")
def cheap_options():
    """The options with which XLA compiles soonest, as far as this version of it knows them."""
    options = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
    if jax.__version_info__[:2] == (0, 10):
        options["xla_cpu_use_fusion_emitters"] = False
    return dict(filter(xla_cpu._is_known, options.items()))


@pytest.fixture(scope="session")
def optimised_solvers():
    """These are kept apart, so that an `optimised` test never reuses another test's cheap code."""
    return cache.Cache(16)


@pytest.fixture(autouse=True)
def compile_cheaply(request, cheap_options, optimised_solvers):
    """The package's other requests to XLA still hold."""
    usual = compiler.get_compile_options

    def cheap(*args, env_options_overrides=None, **kwargs):
        options = (env_options_overrides or {}) | cheap_options
        return usual(*args, env_options_overrides=options, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        if request.node.get_closest_marker("optimised"):
            patch.setattr(cache, "_functions", optimised_solvers)
        else:
            # JAX has no public way to change these options once it has started.
            patch.setattr(compiler, "get_compile_options", cheap)
            flags = [f"--{name}={str(value).lower()}" for name, value in cheap_options.items()]
            patch.setenv("XLA_FLAGS", " ".join(flags), prepend=" ")  # Subprocesses read this.
        yield
