"""A solve that would be slow on an accelerator runs on the host. CPU devices play both parts."""

from support import run_python

SETUP = """
import contextlib, io
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_enable_x64", True)
import augpdg_jax as ap
from augpdg_jax._plan import placement
from augpdg_jax._run import slices

gpu, other_gpu, cpu = jax.devices()
placement.is_accelerator = lambda device: device != cpu
clip = ap.Problem(lambda x, b: (x - 2) ** 2, lambda x, b: x - b)
chain = ap.Problem(lambda x, b: jnp.sum((x - b) ** 2), jax.jit(lambda x, b: x[1:] - x[:-1] - 1))
"""

RUNS = """
used, advance = set(), slices.advance

def spy(*arguments):
    state, running = advance(*arguments)
    used.update(state.busy.devices())
    return state, running

slices.advance = spy

def check(solve, expected, home=gpu):
    used.clear()
    with contextlib.redirect_stdout(io.StringIO()):
        x = solve()
    np.testing.assert_allclose(x, expected, atol=1e-6)
    assert used <= {cpu} and x.devices() == {home}, (used, x.devices())
    assert x.committed == (home != gpu)

with jax.transfer_guard("disallow"):
    found = ap.solve(clip, 0.0, 1.0)
assert used == {cpu}
check(lambda: ap.solve(clip, found.x, jax.device_put(1.5, gpu)).x, 1.5)
check(lambda: ap.solve(clip, 0.0, jax.device_put(1.5, other_gpu)).x, 1.5, other_gpu)
check(lambda: jax.grad(lambda b: ap.solve(clip, 0.0, b).x ** 2)(jnp.array(1.5)), 3)
check(lambda: ap.solve_batch(clip, 0.0, jnp.arange(4.0), in_axes=(None, 0)).x, [0, 1, 2, 2])
check(lambda: ap.solve_batch(clip, jax.device_put(np.zeros(300), cpu), 1.0).x, 1, cpu)
check(lambda: ap.solve(ap.Problem(lambda x: abs(x - 1) + x * x / 8), 3.0).x, 1)

seen = []
result = ap.minimize(lambda x: (x[0] - 3) ** 2, [0.0], callback=lambda x: seen.append(jnp.ones(1)))
assert result.success and abs(result.x[0] - 3) < 1e-6
assert seen and all(array.devices() == {gpu} for array in seen)
"""

DECISIONS = """
from augpdg_jax._plan import hosting

class Decided(Exception):
    pass

choose = hosting.choose

def stop(*arguments):
    raise Decided(choose(*arguments))

def check(call, on_host, words):
    hosting.choose = stop
    try:
        call()
    except Decided as decided:
        (venue,) = decided.args
    hosting.choose = choose
    assert venue.use.placement.accelerator != on_host and words in venue.reason, venue

def batch(problem, x0, lanes, **settings):
    return lambda: ap.solve_batch(problem, x0, np.ones(lanes), in_axes=(None, 0), **settings)

data = np.random.default_rng(0).normal(size=(4000, 500))
dense = ap.Problem(lambda x: jnp.sum(jnp.cosh(data @ x - 1)))
check(lambda: ap.solve(chain, np.zeros(3000), 1.0), True, "sparsity")
check(batch(chain, np.zeros(500), 1000), True, "sparsity")
check(lambda: ap.solve(clip, 0.0, 1.0, method=ap.AugPDG(0.1, 1.0)), True, "too little work")
check(lambda: ap.solve(dense, np.zeros(500)), False, "enough work")
check(lambda: ap.solve(dense, np.zeros(500), method=ap.Adaptive()), False, "enough work")
check(batch(chain, np.zeros(10), 1000), False, "enough work")
check(lambda: ap.solve(clip, jax.device_put(0.0, gpu), 1.0), False, "x0 is committed")
check(batch(clip, jax.device_put(0.0, gpu), 4), False, "x0 is committed")
check(lambda: jax.jit(lambda b: ap.solve(clip, 0.0, b))(1.0), False, "compiled program")
check(lambda: jax.vmap(lambda b: ap.solve(clip, 0.0, b))(np.ones(2)), False, "compiled program")

ap.solve(clip, 0.0, 1.0, verbose=True)
batch(clip, 0.0, 4, method=ap.AugPDG(0.2, 1.0), devices=[gpu], verbose=True)()
"""


def test_runs_on_the_host_and_returns_to_the_caller_s_device():
    run_python(SETUP + RUNS)


def test_what_moves_and_what_the_log_says():
    printed = run_python(SETUP + DECISIONS)
    single, batch = (line for line in printed.splitlines() if line.startswith("device:"))
    assert "the host's CPU, since a step has too little work" in single
    assert batch == "device: the accelerator, as asked"
    assert "evaluator: the scalar tape" in printed
