"""Problems and checks that several test files share. None of it uses the code under test."""

import gc
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import numpy as np

import augpdg_jax as ap

ROOT = Path(__file__).parent.parent
S = np.array([2.7, 1.35, 2.7, 1.35, 2.025, 2.025, 2.7, 2.7, 1.35, 2.025])
Z_NORM = 15.8463104746
ZERO = (np.zeros(10), np.zeros(10))
SECTION4 = ap.examples.section4()

# This is a convex quadratic with a ball and some planes. Its data are params, so it compiles once.
QUADRATIC = ap.Problem(
    lambda x, p: p["unit"] * (x @ p["P"] @ x / 2 + p["q"] @ x),
    lambda x, p: p["g_unit"] * (p["G"] @ x + p["curve"] * (x @ x) - p["d"]),
    lambda x, p: p["h_unit"] * (p["E"] @ x - p["b"]),
    lambda p: p["lower"],
    lambda p: p["upper"],
)


def planted(seed, degenerate=False, spread=0.0):
    """Data for QUADRATIC, built around a KKT point: (params, x, inequality, equality)."""
    rng = np.random.default_rng(seed)
    n, m = 6, 5
    column = 10 ** rng.uniform(-spread, spread, n)
    x, root = rng.normal(size=n) / column, rng.normal(size=(n, n))
    hessian = column[:, None] * (root @ root.T / n + 0.3 * np.eye(n)) * column
    rows, equalities = rng.normal(size=(m, n)) * column, rng.normal(size=(1, n)) * column
    curve = np.array([0.5 * column.min() ** 2, 0, 0, 0, 0])
    lam, slack = rng.uniform(0.5, 2, m) * [1, 1, 0, 0, 0], rng.uniform(0.5, 2, m) * [0, 0, 1, 1, 1]
    if degenerate:  # One row is repeated, and another is active with a multiplier of zero.
        rows[2], slack[2:4] = rows[1], 0
    nu, held = rng.normal(size=1), np.eye(n)[0] * column[0]
    constraint_term = rows.T @ lam + 2 * (curve @ lam) * x + equalities.T @ nu - held
    params = {
        "P": hessian,
        "q": -hessian @ x - constraint_term,
        "G": rows,
        "curve": curve,
        "d": rows @ x + curve * (x @ x) + slack,
        "E": equalities,
        "b": equalities @ x,
        "lower": np.where(held > 0, x, -np.inf),
        "upper": np.where(np.arange(n) < 2, x + 3 / column, np.inf),
        "unit": np.float64(1),
        "g_unit": np.ones(m),
        "h_unit": np.ones(1),
    }
    return params, x, lam, nu


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def status_of(solution):
    return ap.Status(int(solution.status))


def assert_solved(solution, x, atol=1e-6):
    assert status_of(solution) == ap.Status.SOLVED, solution
    np.testing.assert_allclose(flat(solution.x), np.ravel(x), rtol=0, atol=atol)


def without_a_matrix(function, vector):
    """`function(vector)`, compiled. It may not hold a tenth of a square matrix on that vector."""
    compiled = jax.jit(function).lower(vector).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < vector.size * vector.nbytes / 10
    return compiled(vector)


def run_python(code, *, env=None, cwd=None):
    """Runs code in a new interpreter, and returns what it printed."""
    # The new interpreter collects garbage and treats warnings as this one does.
    code = f"import gc; gc.set_threshold{gc.get_threshold()}\n{textwrap.dedent(code)}"
    warnings = "-W", "error", "-W", "ignore:Error reading persistent compilation cache entry"
    command = [sys.executable, *warnings, "-c", code]
    done = subprocess.run(command, capture_output=True, text=True, env=env, cwd=cwd, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout
