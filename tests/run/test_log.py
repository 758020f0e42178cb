"""What `verbose=True` prints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import run_python

import augpdg_jax as ap

DISC = ap.Problem(lambda x, t: jnp.sum((x - t) ** 2), lambda x, t: x @ x - 1)
START, TARGET = np.zeros(2), np.array([3.0, 4.0])


def printed(capsys):
    jax.effects_barrier()
    return capsys.readouterr().out.splitlines()


def table(lines):
    """The columns that all methods share, with NaN for a dash."""
    cells = [line.split()[:6] for line in lines if line.split()[0].isdigit()]
    return np.array([[np.nan if cell == "-" else float(cell) for cell in row] for row in cells])


def test_it_says_what_was_found_and_prints_a_line_a_step(capsys):
    quiet = ap.solve(DISC, START, TARGET)
    assert not printed(capsys)
    solution = ap.solve(DISC, START, TARGET, verbose=True)
    lines = printed(capsys)
    assert lines[0] == "problem: 2 variables, 1 inequality, 0 equalities, no bounds, in float64"
    assert lines[1].startswith("method: InteriorPoint, since ")
    assert lines[2].startswith("evaluator: the scalar tape, since ")
    assert lines[3] == "factorisation: sparse LDL'; nonzeros: Jacobian 2, Hessian 2, factor 2"
    assert lines[4].startswith("tile: 1 lane, since ")
    assert lines[-1] == f"SOLVED after {quiet.steps} steps"
    steps, objective, *residuals, length = table(lines).T
    assert steps.tolist() == list(range(int(quiet.steps) + 1))
    np.testing.assert_allclose(objective[[0, -1]], [25, 16], rtol=1e-7)
    assert np.max(residuals, axis=0)[0] > 0.1 and np.max(residuals, axis=0)[-1] <= 1e-8
    assert np.isnan(length[0]) and np.sum(length[1:]) >= 0.8 and length[-1] < 1e-3
    np.testing.assert_allclose(solution.x, quiet.x, rtol=1e-14)


def test_it_works_under_jit_vmap_and_grad(capsys):
    def distance(target):
        return ap.solve(DISC, START, target, verbose=True).objective

    targets = np.array([TARGET, 2 * TARGET])
    slopes = jax.jit(jax.vmap(jax.grad(distance)))(targets)
    lines = printed(capsys)
    np.testing.assert_allclose(slopes, 2 * (targets - TARGET / 5), rtol=1e-7)
    ends = [k for k, line in enumerate(lines) if line.startswith("SOLVED")]
    np.testing.assert_allclose([table([lines[k - 1]])[0, 1] for k in ends], [16, 81], rtol=1e-7)


def test_float64_that_holds_only_in_a_block_is_not_rounded():
    """Given enough work, a call returns at once, and another thread runs its callbacks."""
    code = """
        import jax, jax.numpy as jnp, augpdg_jax as ap

        problem, method = ap.Problem(lambda x: 1e60 + x @ x), ap.AugPDG(0.1, 0.5)
        with jax.enable_x64(True):
            run = jax.jit(lambda x: ap.solve(problem, x, method=method, max_steps=1, verbose=True))
            run(jnp.ones(10_000)).x.block_until_ready()
        jax.effects_barrier()
    """
    assert table(run_python(code).splitlines())[:, 1].tolist() == [1e60, 1e60]


def test_it_leaves_no_callback_when_off():
    def text(verbose):
        solve = jax.jit(lambda target: ap.solve(DISC, START, target, verbose=verbose).x)
        return solve.lower(TARGET).as_text()

    assert "callback" in text(True) and "callback" not in text(False)


def test_the_fixed_step_logs_its_own_iterates(capsys):
    method = ap.AugPDG(0.1, 0.5)
    ap.solve(DISC, START, TARGET, method=method, max_steps=5, verbose=True)
    lines = printed(capsys)
    x = np.asarray(ap.trajectory(DISC, START, TARGET, method=method, steps=5).x)
    assert lines[1] == "method: AugPDG, as asked" and lines[3] == "factorisation: none"
    assert lines[-1].startswith("MAX_STEPS after 5 steps: ")
    np.testing.assert_allclose(table(lines)[:, 1], np.sum((x - TARGET) ** 2, axis=1), rtol=1e-7)
    np.testing.assert_allclose(table(lines)[1:, 5], abs(np.diff(x, axis=0)).max(1), rtol=1e-2)


def test_it_says_why_there_is_no_tape(capsys):
    problem = ap.Problem(lambda x: jnp.sum(jnp.abs(jnp.fft.fft(x) - 2 - 1j) ** 2))
    assert ap.solve(problem, START, verbose=True).success
    lines = printed(capsys)
    assert lines[2].startswith("evaluator: JAX's array derivatives") and len(table(lines)) >= 2
    assert ("complex" in lines[2] or "fft" in lines[2]) and "LAPACK" in lines[3]


def test_a_batch_prints_its_counts(capsys):
    targets = np.array([TARGET, [np.nan, 0], TARGET])
    ap.solve_batch(DISC, START, targets, in_axes=(None, 0), verbose=True)
    lines = printed(capsys)
    assert lines[4].startswith("tile: 16 lanes") and {"  SOLVED: 2", "  NONFINITE: 1"} <= set(lines)


def test_verbose_must_be_a_bool():
    with pytest.raises(TypeError, match="verbose must be True or False"):
        ap.solve(DISC, START, TARGET, verbose="yes")
