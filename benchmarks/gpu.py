"""Compiles for an H100 on a machine that need not have one, and counts what XLA has made.

It needs `ptxas`, and the packages `jax-cuda13-plugin` and `jax-cuda13-pjrt` of JAX's own version.
Nothing is run, so it gives no timing of a GPU.
"""

import argparse
import importlib.util
import os
import resource
import shutil
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import common
import hlo
import jax
import jax.numpy as jnp
import numpy as np
from families import FAMILIES
from jax.experimental import topologies

import augpdg_jax as ap

# These are the published figures of the H100 SXM, under the names that XLA gives them.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "cuda_compute_capability": "{ major: 9 }",
}
MOST_WAITS = 3  # The check fails if a usual step makes the host wait more often than this.


class Program(NamedTuple):
    name: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


def missing() -> str:
    """What this machine lacks, or an empty string."""
    if not importlib.util.find_spec("jax_cuda13_plugin"):
        return "JAX's CUDA plugin is not installed"
    return "" if shutil.which("ptxas") else "ptxas is not on the path"


def h100() -> jax.sharding.Sharding:
    facts = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{ {facts} }}'
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def trajectory(dtype: str) -> Program:
    def steps(starts: Any) -> ap.Trajectory:
        problem, method = ap.examples.section4(), ap.AugPDG(0.05, 0.1)
        return ap.trajectory_batch(problem, starts, steps=200, every=200, method=method)

    starts = np.zeros((16_384, 10), dtype)
    return Program(f"200 steps of Aug-PDG from 16,384 starts, {dtype}", steps, ((starts, starts),))


def solve_and_gradient(dtype: str) -> Program:
    """A solve and its gradient, on a problem that compiles quickly and has all constraint kinds."""
    problem = ap.Problem(
        lambda x, p: jnp.sum(jnp.exp(x) - p * x),
        inequality=lambda x, p: x @ x - 1,
        equality=lambda x, p: x[0] - x[1] * p[2],
        lower=-1,
    )

    def loss(params: jax.Array) -> tuple[jax.Array, ap.Solution]:
        found = ap.solve_batch(problem, np.zeros(3, dtype), params, in_axes=(None, 0))
        return found.x.sum(), found

    name = f"1,024 solves and their gradient, {dtype}"
    return Program(name, jax.grad(loss, has_aux=True), (np.zeros((1024, 3), dtype),))


def family(name: str) -> Program:
    built = FAMILIES[name](4096)

    def solve(x0: Any, params: jax.Array) -> ap.Solution:
        return ap.solve_batch(built.problem, x0, params, in_axes=0)

    return Program(f"4,096 solves of `{name}`, float64", solve, (built.x0, built.params))


def processor_seconds() -> float:
    """Returns the processor time so far, including that of the processes that run `ptxas`."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def measure(program: Program, device: jax.sharding.Sharding) -> tuple[list[Any], str]:
    """The program's row of the table, and what is wrong with its code, if anything is."""
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=device), program.arguments
    )
    began = processor_seconds()
    compiled = jax.jit(program.function).lower(*shapes).compile()
    seconds, counts = processor_seconds() - began, hlo.count(compiled.as_text())
    megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6
    row = [program.name, f"{seconds:.0f}", *counts[:-1], f"{megabytes:,.0f}"]
    if counts.callbacks:
        return row, f"{program.name}: the code calls back into the host"
    if counts.step_waits > MOST_WAITS:
        return row, f"{program.name}: a step makes the host wait {counts.step_waits} times"
    return row, ""


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="compile only the small programs")
    parser.add_argument(
        "--families", nargs="*", choices=FAMILIES, default=["section4", "cart_pole"]
    )
    options = parser.parse_args()
    if reason := missing():
        print(f"Compiling for an H100 was skipped: {reason}.")
        sys.exit()
    # The plugin would otherwise look for a GPU, and for NVIDIA's libraries.
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")
    common.header()
    programs = [
        make(t) for make in (trajectory, solve_and_gradient) for t in ("float32", "float64")
    ]
    programs += [] if options.check else list(map(family, options.families))
    rows, faults = zip(*(measure(program, h100()) for program in programs), strict=True)
    columns = ["program", "compiling, CPU s", "kernels", "loops and branches"]
    common.table(
        [*columns, "kernels a step", "copies a step", "waits a step", "work space, MB"], rows
    )
    sys.exit("\n".join(filter(None, faults)) or None)
