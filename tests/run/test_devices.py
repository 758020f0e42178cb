"""Several devices and several processes. Each needs an interpreter of its own."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from support import ROOT, run_python

SHARDED = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
import augpdg_jax as ap

problem = ap.Problem(lambda x, b: (x - 2) ** 2, lambda x, b: x - b)
limits, fixed, devices = np.linspace(0, 3, 12), ap.AugPDG(0.2, 1.0), jax.devices()

def solve(b, method=fixed, **settings):
    return ap.solve_batch(problem, 0.0, b, in_axes=(None, 0), method=method, **settings).x

def path(b, **settings):
    settings |= {"in_axes": (None, 0), "steps": 5, "method": fixed}
    return ap.trajectory_batch(problem, 0.0, b, **settings).x

def check(found, expected, where):
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert found.devices() == set(where), found.sharding
    assert {len(s.data) for s in found.addressable_shards} == {len(found) // len(where)}
"""


def test_spreads_over_local_devices():
    run_python(
        SHARDED
        + """
one = solve(limits, devices=devices[3:])
check(one, solve(limits, devices=devices[3]), devices[3:])
check(solve(limits), one, devices)
two = solve(limits, ap.Auto(), devices=devices[1:3], tol=1e-11)
check(two, np.minimum(limits, 2), devices[1:3])
check(path(limits), path(limits, devices=devices[:1]), devices)
np.testing.assert_allclose(solve(limits[:7]), one[:7], atol=1e-9)
assert solve(limits[:0]).shape == (0,)
slopes = jax.grad(lambda b: solve(b).sum())(limits[:7])
np.testing.assert_allclose(slopes, 1, atol=1e-6)
"""
    )


@pytest.mark.parametrize(
    "mesh", ["Mesh(np.array(devices[::-1]), ('i',))", "jax.make_mesh((4,), ('i',))"]
)
def test_sharded_inputs_stay_where_they_are(mesh):
    run_python(
        SHARDED
        + f"""
sharded = jax.device_put(limits, NamedSharding({mesh}, P("i")))
found = solve(sharded)
np.testing.assert_allclose(found, np.minimum(limits, 2), atol=1e-7)
assert found.sharding.is_equivalent_to(sharded.sharding, 1)
check(path(sharded), path(limits, devices=devices[:1]), devices)
compiled = jax.jit(jax.value_and_grad(lambda b: solve(b).sum())).lower(sharded).compile()
assert "all-gather" not in compiled.as_text()
check(compiled(sharded)[1], limits < 2, devices)
"""
    )


def in_private_network(script, **settings):
    setup = "ip link set lo up && hostname localhost && "
    command = ["unshare", "--net", "--uts", "sh", "-c", setup + script]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **settings)


def test_the_manual_s_example_on_two_processes(tmp_path):
    if not shutil.which("unshare"):
        pytest.skip("no private network namespace: unshare is not installed")
    trial = in_private_network("true")
    if trial.returncode:
        pytest.skip(f"no private network namespace: {trial.stderr.strip()}")
    manual = (ROOT / "docs" / "batches.md").read_text()
    (tmp_path / "many.py").write_text(re.search(r"```py\n(.*?)```", manual, re.DOTALL)[1])
    start = '"$PYTHON" many.py 127.0.0.1:7654 2'
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    done = in_private_network(
        f"{{ {start} 0 > 0.txt & {start} 1 > 1.txt && wait $!; }}",
        cwd=tmp_path,
        env=environment | {"PYTHON": sys.executable},
    )
    assert done.returncode == 0, done.stderr
    for process in (0, 1):
        last = (tmp_path / f"{process}.txt").read_text().splitlines()[-1]
        assert last == "1000 solved, 500 of them here; mean x = 1.333"


def test_inside_the_user_s_shard_map():
    run_python(
        SHARDED
        + """
import jax.numpy as jnp
mesh = Mesh(np.array(devices), ("i",))

def closing_over(b):
    inside = ap.Problem(lambda x: jnp.sum(jnp.cosh(x - b)))
    return ap.solve(inside, jnp.zeros(3)).x

def one_by_one(b):
    return jax.vmap(lambda b: ap.solve(problem, 0.0, b).x)(b)

def check_mapped(function, expected):
    def total(mapping, b, shift):
        return jnp.sum(mapping(lambda b, shift: function(b + shift))(b, shift) ** 2)

    def mapped(f):
        return jax.shard_map(f, mesh=mesh, in_specs=(P("i"), P()), out_specs=P("i"))

    found = jax.jit(jax.value_and_grad(lambda *a: total(mapped, *a), (0, 1)))(limits, 0.1)
    wanted = jax.value_and_grad(lambda b, s: jnp.sum(expected(b + s) ** 2), (0, 1))(limits, 0.1)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), found, wanted)

for function in (solve, lambda b: solve(b, ap.Auto()), one_by_one):
    check_mapped(function, lambda b: jnp.minimum(b, 2))
check_mapped(closing_over, lambda b: b)
check_mapped(path, lambda b: path(b, devices=devices[:1]))

# The results differ between devices, and their type must say so.
def claims_to_be_shared(b):
    return solve(b, ap.Auto())

try:
    jax.jit(jax.shard_map(claims_to_be_shared, mesh=mesh, in_specs=P("i"), out_specs=P()))(limits)
except ValueError as error:
    assert "replication" in str(error)
else:
    raise AssertionError("the solutions were typed as equal on all devices")
"""
    )
