"""Timing and reporting that the benchmarks share."""

import os
import platform
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

jax.config.update("jax_enable_x64", True)


class Timing(NamedTuple):
    seconds: float
    cores: float  # processor time over elapsed time
    result: Any


def once(function: Callable[[], Any]) -> Timing:
    wall, processor = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(function())
    seconds = time.perf_counter() - wall
    return Timing(seconds, (time.process_time() - processor) / seconds, result)


def best(*functions: Callable[[], Any], repeats: int = 5) -> list[Timing]:
    """Each one's quickest run after compiling. They take turns, so noise falls on all alike."""
    rounds = [[once(function) for function in functions] for _ in range(repeats + 1)][1:]
    return [min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True)]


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
