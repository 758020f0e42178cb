"""Timing and reporting that the benchmarks share."""

import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)
# The disk cache is off, so that no figure depends on what ran before. A script may give its own
# processes a folder.
if multiprocessing.current_process().name == "MainProcess":
    os.environ["AUGPDG_JAX_CACHE"] = "off"


class Timing(NamedTuple):
    seconds: float
    cores: float  # This is the processor time divided by the elapsed time.
    result: Any


def once(function: Callable[[], Any]) -> Timing:
    wall, processor = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(function())
    seconds = time.perf_counter() - wall
    return Timing(seconds, (time.process_time() - processor) / seconds, result)


def best(*functions: Callable[[], Any], repeats: int = 5) -> list[Timing]:
    """Returns each function's quickest run after compiling.

    The functions take turns, so that noise affects them all alike.
    """
    for function in functions:
        once(function)
    quickest = list(map(once, functions))
    for _ in range(repeats - 1):
        for index, function in enumerate(functions):
            quickest[index] = min(quickest[index], once(function), key=lambda run: run.seconds)
    return quickest


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls `function` in a fresh process, with nothing compiled and BLAS on one thread."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def compile_the_method() -> None:
    """Solves tiny problems, which compile the method for a tape, for arrays and for a batch."""
    import augpdg_jax as ap  # A process that runs only a peer does not import it.

    for objective in (lambda x: x @ x, lambda x: jnp.linalg.eigvalsh(jnp.diag(x))[-1]):
        ap.solve(ap.Problem(objective, lower=np.arange(3.0)), np.full(3, 4.0))
    ap.solve_batch(ap.Problem(lambda x: x @ x, lower=np.arange(3.0)), np.full((20, 3), 4.0))


def peak_gigabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, `ru_maxrss` would start from the parent process's peak.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def header() -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    print(
        f"{(names or [platform.machine()])[0]}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"{jax.device_count()} x {jax.devices()[0].device_kind}\n"
    )


def table(columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Prints Markdown, ready for `docs/benchmarks.md`."""
    for row in (columns, ["---"] * len(columns), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)
