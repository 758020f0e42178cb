"""Times the paper's iteration beside XLA's array code, and beside C that was written by hand."""

import argparse
import contextlib
import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import common
import jax
import jax.numpy as jnp
import numpy as np

import augpdg_jax as ap
from augpdg_jax._plan import fixed_steps

STEPS, ALPHA, RHO = 200, 0.05, 0.1
MOST_STEPS = 4000  # A solve of `geometric` would take some 70,000 steps.
METHOD = ap.AugPDG(ALPHA, RHO)
CAPACITIES = np.array(ap.examples.PAPER_CAPACITIES)
_rng = np.random.default_rng(0)
MATRIX, TARGET = _rng.normal(size=(10, 20)) / 4, _rng.normal(size=20)


class Case(NamedTuple):
    objective: Callable[[jax.Array], jax.Array]
    rows: Callable[[jax.Array], jax.Array]
    variables: int


CASES = {
    # The paper's ten inverters each have two variables and three constraints.
    "section4": Case(
        lambda x: jnp.sum((x[:10] - 4 * CAPACITIES) ** 2 + x[10:] ** 2),
        lambda x: jnp.concatenate(
            [x[:10] ** 2 + x[10:] ** 2 - CAPACITIES, -x[:10], x[:10] - 4 * CAPACITIES]
        ),
        20,
    ),
    # A point is projected on ten dense half-spaces.
    "polytope": Case(lambda x: jnp.sum((x - TARGET) ** 2), lambda x: MATRIX @ x - 0.1, 20),
    # This geometric program is in its convex form.
    "geometric": Case(
        lambda x: jnp.sum(jnp.exp(-x)), lambda x: jnp.log(jnp.exp(x[1:]) + jnp.exp(x[:-1])), 10
    ),
}


def starts(case: Case, count: int) -> tuple[jax.Array, jax.Array]:
    rng, rows = np.random.default_rng(1), case.rows(np.zeros(case.variables)).size
    return tuple(jnp.array(rng.uniform(size=(count, size))) for size in (case.variables, rows))


def plain_jax(case: Case) -> Callable[..., jax.Array]:
    """This is what one would write without the library."""

    def step(z: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple[jax.Array, jax.Array], None]:
        x, lam = z
        g, pullback = jax.vjp(case.rows, x)
        y = jnp.maximum(RHO * g + lam, 0)
        x -= ALPHA * (jax.grad(case.objective)(x) + pullback(y)[0])
        return (x, lam + ALPHA / RHO * (y - lam)), None

    return jax.jit(jax.vmap(lambda *z: jax.lax.scan(step, z, length=STEPS)[0][0]))


def in_c(x: jax.Array, lam: jax.Array) -> Callable[[], np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder, "section4.so"), Path(__file__).with_name("section4.c")
        flags = "-O3", "-march=native", "-shared", "-fPIC"
        subprocess.run(["cc", *flags, source, "-o", library], check=True)
        function = ctypes.CDLL(str(library)).run
    array, first = np.ctypeslib.ndpointer(float, flags="C"), np.hstack([x, lam])
    function.argtypes = array, *[ctypes.c_long] * 2, array, *[ctypes.c_double] * 2
    states = np.empty_like(first)

    def run() -> np.ndarray:
        states[:] = first
        function(states, len(states), STEPS, CAPACITIES, ALPHA, RHO)
        return states[:, : x.shape[1]]

    return run


def as_planned(straight: bool) -> contextlib.AbstractContextManager[Any]:
    """Without straight-line code, the plan is that of a step which is too long for it."""
    refusal = fixed_steps.Choice(None, "it is being compared")
    patch = mock.patch.object(fixed_steps, "_choose", return_value=refusal)
    return contextlib.nullcontext() if straight else patch


def ours(case: Case, x: jax.Array, lam: jax.Array, straight: bool) -> Callable[[], ap.Trajectory]:
    problem, settings = ap.Problem(*case[:2]), {"steps": STEPS, "every": STEPS, "method": METHOD}

    def run() -> ap.Trajectory:
        with as_planned(straight):
            return ap.trajectory_batch(problem, x, multipliers=ap.Multipliers(lam), **settings)

    return run


def trajectories(name: str, count: int) -> list[str]:
    case = CASES[name]
    (x, lam), plain = starts(case, count), plain_jax(case)
    # The quick runs take turns apart from the slow ones. A virtual machine may take back memory
    # that has been free for a second, and the results would then pay to get it again.
    straight, *by_hand = common.best(
        ours(case, x, lam, True), *([in_c(x, lam)] if name == "section4" else []), repeats=8
    )
    slow = common.best(ours(case, x, lam, False), lambda: plain(x, lam), repeats=2)
    timings = [straight, *slow, *by_hand]
    for timing in timings:
        end = timing.result.x[:, -1] if isinstance(timing.result, ap.Trajectory) else timing.result
        np.testing.assert_allclose(end, timings[2].result, atol=1e-10)
    cells = [f"{t.seconds / count / STEPS * 1e9:.1f} ({t.cores:.1f})" for t in timings]
    return [f"`{name}`", *cells, ""][:5]


def solves(name: str, count: int) -> list[str]:
    case = CASES[name]
    problem, x = ap.Problem(*case[:2]), starts(case, count)[0]

    def run(straight: bool) -> ap.Solution:
        with as_planned(straight):
            return ap.solve_batch(problem, x, method=METHOD, max_steps=MOST_STEPS)

    timings = common.best(lambda: run(True), lambda: run(False), repeats=2)
    np.testing.assert_allclose(timings[0].result.x, timings[1].result.x, atol=1e-6)
    steps = f"{np.median(timings[0].result.steps):,.0f}"
    return [f"`{name}`", steps, *(f"{t.seconds / count * 1e6:,.0f}" for t in timings)]


def first_call(name: str, straight: bool) -> str:
    return f"{common.once(ours(CASES[name], *starts(CASES[name], 1024), straight)).seconds:.1f}"


def first_solve(name: str, straight: bool) -> str:
    case = CASES[name]
    problem, x = ap.Problem(*case[:2]), np.asarray(starts(case, 1)[0])[0]
    with as_planned(straight):
        run = common.once(lambda: ap.solve(problem, x, method=METHOD, max_steps=MOST_STEPS))
    return f"{run.seconds:.1f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=131_072, help="a multiple of 256")
    parser.add_argument("--no-solves", action="store_true", help="time only the trajectories")
    options = parser.parse_args()
    count = options.starts
    if count < 256 or count % 256:
        parser.error("--starts must be a positive multiple of 256")
    common.header()
    columns = ["problem", "ours", "our array code", "`jit(vmap(scan))`", "C"]
    common.table(columns, [trajectories(name, count) for name in CASES])
    if options.no_solves:
        parser.exit()
    columns = ["problem", "median steps", "µs a solve", "array code"]
    common.table(columns, [solves(name, count // 32) for name in CASES])
    firsts = [(call, straight) for call in (first_call, first_solve) for straight in (True, False)]
    rows = [[f"`{name}`", *(common.isolated(f, name, a) for f, a in firsts)] for name in CASES]
    columns = ["problem", "first trajectories, s", "array code", "first `solve`, s", "array code"]
    common.table(columns, rows)
