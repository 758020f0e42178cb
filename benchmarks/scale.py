"""Measures compilation, hard lanes and long batches.

Each measurement has a process of its own, so that compilation and peak memory are its alone.
"""

import argparse
import subprocess
import sys

import common
import jax
import jax.numpy as jnp
import numpy as np

import augpdg_jax as ap

SECTION4 = ap.examples.section4()


def first_solve() -> str:
    x0 = np.zeros(10), np.zeros(10)
    first = common.once(lambda: ap.solve(SECTION4, x0))
    (later,) = common.best(lambda: ap.solve(SECTION4, x0))
    assert first.result.success
    return f"{first.seconds:.1f} s with compilation, then {1e3 * later.seconds:.1f} ms"


def hard_lanes() -> str:
    """Times lanes of unequal difficulty.

    A lane's pace scales its objective. With a fixed step size, the pace decides the count of steps.
    """
    problem = ap.Problem(lambda x, pace: pace * jnp.sum((x - 1) ** 2), lambda x, _: x @ x - 100)
    x0, easy = np.random.default_rng(0).normal(size=(16_000, 20)), np.ones(16_000)
    mixed = np.where(np.arange(16_000) % 1000 == 500, 0.009, 1)
    runs = common.best(
        *(
            lambda p=p: ap.solve_batch(problem, x0, p, in_axes=0, method=ap.AugPDG(0.1, 0.1))
            for p in (easy, mixed)
        )
    )
    assert all(np.abs(run.result.x - 1).max() < 1e-6 for run in runs)
    steps = runs[1].result.steps
    return (
        f"{runs[1].seconds / runs[0].seconds:.2f} times the batch's time, with one lane in 1,000 "
        f"at {steps.max() / np.median(steps):.0f} times the steps"
    )


def million_starts() -> str:
    exact, rng = ap.examples.section4_solution(), np.random.default_rng(0)
    x0 = rng.normal(0, 10, (10**6, 10)), rng.normal(0, 10, (10**6, 10))
    before = common.peak_gigabytes()
    (tenth,) = common.best(
        lambda: ap.solve_batch(SECTION4, tuple(a[: 10**5] for a in x0)).status, repeats=1
    )
    whole = common.once(lambda: ap.solve_batch(SECTION4, x0))
    beyond = (
        common.peak_gigabytes()
        - before
        - sum(a.nbytes for a in jax.tree.leaves(whole.result)) / 1e9
    )
    assert whole.result.success.all() and np.abs(whole.result.x[0] - exact.x[0]).max() < 1e-6
    return (
        f"{whole.seconds:.1f} s, against {tenth.seconds:.2f} s for a tenth; {beyond:.2f} GB beyond "
        "inputs and results, compilation included"
    )


MEASUREMENTS = {f.__name__: f for f in (first_solve, hard_lanes, million_starts)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", choices=MEASUREMENTS)
    only = parser.parse_args().only
    if only:
        print(MEASUREMENTS[only]())
    else:
        commands = {name: [sys.executable, __file__, name] for name in MEASUREMENTS}
        rows = [
            [f"`{k}`", subprocess.check_output(v, text=True).strip()] for k, v in commands.items()
        ]
        # The header comes last, since it starts JAX, which then holds a GPU's memory.
        common.header()
        common.table(["measurement", "result"], rows)
