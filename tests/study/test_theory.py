"""The certificate against reference values and real iterations, and the local analysis."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import QUADRATIC, SECTION4, Z_NORM, flat, planted

import augpdg_jax as ap
from augpdg_jax.theory import Constants, certificate

KEY = jax.random.key(0)
LINE = Constants(1, 1, 0, 2**0.5, 1, 1, -1)
PAPER = Constants(2, 2, 40**0.5, 26.825701, 5.4, 15.171702, -1.161895)


@pytest.mark.parametrize(
    ("constants", "rho", "d0", "expected", "rtol"),
    [
        (LINE, 1, 1, (2.040816e-2, 9.862915e-4, 1.245445e-6), 1e-6),
        (LINE, 1, 10, (3.255195e-3, 1.605114e-4, 3.232943e-8), 1e-6),
        (
            Constants(1, 1, 1, 1 + 3**0.5, 1, 1, None),
            1,
            1,
            (3.157201e-4, 4.900260e-6, 9.572746e-11),
            1e-6,
        ),
        (PAPER, 0.1, 1.584631, (1.090e-7, 9.462e-11, 3.445e-18), 5e-4),
    ],
)
def test_reference_values(constants, rho, d0, expected, rtol):
    found = certificate(constants, rho=rho, d0=d0)
    np.testing.assert_allclose((found.delta_max, found.alpha_max, found.gamma), expected, rtol=rtol)
    assert found.bound(2 / found.gamma) == pytest.approx(3 * d0**2 / np.e**2, rel=1e-5)


BALLS = ap.Problem(
    lambda x, p: jnp.sum(p["h"] * x**2) / 2 + p["q"] @ x,
    lambda x, p: p["curve"] * (x @ x) / 2 + p["G"] @ x + p["at_zero"],
)


@given(
    seed=st.integers(0, 2**31),
    active=st.integers(0, 3),
    rho=st.floats(0.2, 3),
    d0=st.floats(0.01, 5),
)
def test_the_bound_and_the_decrease_hold(seed, active, rho, d0):
    rng, on = np.random.default_rng(seed), np.arange(3) < active
    rows, curve = np.eye(3) + 0.2 * rng.normal(size=(3, 3)), rng.uniform(0, 0.3, 3)
    h, lam, at_zero = (
        rng.uniform(1, 2, 3),
        on * rng.uniform(0.1, 1, 3),
        ~on * rng.uniform(-2, -0.1, 3),
    )
    params = {"h": h, "q": -rows.T @ lam, "curve": curve, "G": rows, "at_zero": at_zero}
    constants = Constants(
        mu=h.min(),
        L_f=h.max(),
        L_g=np.linalg.norm(curve),
        B_g=np.linalg.norm(np.linalg.norm(rows, axis=1) + curve * 3**0.5 * d0),
        kappa=np.linalg.eigvalsh(rows[on] @ rows[on].T)[0] if active else None,
        lambda_norm=np.linalg.norm(lam),
        g_inactive=at_zero[~on].max() if active < 3 else None,
    )
    proof = certificate(constants, rho=rho, d0=d0)
    exact = ap.Solution(np.zeros(3), 0.0, ap.Multipliers(lam), np.int32(0), 0, None)
    x0, m = ap.sample_starts(jax.random.key(seed), exact, d0, 8)
    method = ap.AugPDG(proof.alpha, rho)
    path = ap.trajectory_batch(BALLS, x0, params, multipliers=m, steps=500, method=method)

    dx, dlam = np.asarray(path.x), np.asarray(path.multipliers.inequality) - lam
    squared = (dx**2 + dlam**2).sum(-1)
    assert (squared <= proof.bound(path.step)).all()
    values = ap.theory.lyapunov(BALLS, exact, path, params, delta=proof.delta)
    np.testing.assert_allclose(values, squared + 2 * proof.delta * (dlam * (dx @ rows.T)).sum(-1))
    assert (values[:, 1:] <= (1 - proof.gamma) * values[:, :-1]).all()


def test_the_problem_on_which_the_printed_theorem_diverges():
    problem = ap.Problem(lambda x: 50 * x**2, lambda x: 0.1 * x - 10)
    proof = certificate(Constants(100, 100, 0, 0.1, None, 0, -10), rho=1, d0=1)
    assert proof.delta == 0 and proof.alpha_max < 0.02
    printed, corrected = (
        ap.trajectory(problem, 1.0, steps=50, method=ap.AugPDG(alpha, 1))
        for alpha in (0.1225, proof.alpha)
    )
    assert abs(printed.x[-1]) > 1e10
    assert (corrected.x**2 <= proof.bound(corrected.step)).all() and abs(corrected.x[-1]) < 1e-3


def test_estimates_section_4():
    exact = ap.examples.section4_solution()
    found = ap.theory.estimate_constants(SECTION4, exact, d0=1.584631, key=KEY)
    np.testing.assert_allclose(list(vars(found).values()), list(vars(PAPER).values()), rtol=1e-6)


def test_the_estimate_looks_across_the_ball():
    problem = ap.Problem(lambda x: x**2 / 2 + x**4 / 12)
    exact = ap.Solution(0.0, 0.0, ap.Multipliers(), np.int32(0), 0, None)
    found = ap.theory.estimate_constants(problem, exact, d0=1, key=KEY)
    assert (found.mu, found.L_f) == pytest.approx((1, 4), abs=1e-3)


@pytest.mark.parametrize(
    ("problem", "multipliers", "message"),
    [
        (ap.Problem(lambda x: x**2, lambda x: (1 - x, 1 - x)), (1.0, 1.0), "LICQ"),
        (ap.Problem(lambda x: x, lambda x: 1 - x), 1.0, "growth.*mu"),
        (ap.Problem(lambda x: x**2, lambda x: 1 - x**2), 1.0, "convex"),
        (ap.Problem(lambda x: x**2, lower=1), None, "inequality constraints alone"),
    ],
)
def test_a_broken_assumption_is_named(problem, multipliers, message):
    solution = ap.Solution(1.0, 1.0, ap.Multipliers(multipliers), np.int32(0), 0, None)
    with pytest.raises(ValueError, match=message):
        ap.theory.estimate_constants(problem, solution, d0=1, key=KEY)


@pytest.mark.parametrize(("change", "message"), [({"kappa": 0}, "LICQ"), ({"mu": 0}, "growth.*mu")])
def test_no_certificate_outside_the_assumptions(change, message):
    with pytest.raises(ValueError, match=message):
        certificate(Constants(**vars(LINE) | change), rho=1, d0=1)


def test_section_4_s_rates():
    exact = ap.examples.section4_solution()
    rates = ap.theory.local_rate(SECTION4, exact, alpha=[0.1, 0.05], rho=0.1)
    np.testing.assert_allclose(rates, [0.941631, 0.970815], atol=1e-6)
    assert ap.theory.max_stable_step(SECTION4, exact, rho=0.1) == pytest.approx(0.1490, abs=1e-4)


def test_the_rate_is_that_of_the_real_step_with_equalities_and_bounds():
    params, x, lam, nu = planted(3)
    multipliers = ap.Multipliers(lam, nu, np.eye(6)[0], np.zeros(6))

    def step(z):
        start = {"multipliers": ap.Multipliers(z[6:11], z[11:]), "method": ap.AugPDG(0.05, 0.4)}
        path = ap.trajectory(QUADRATIC, z[:6], params, steps=1, **start)
        return jnp.hstack(jax.tree.leaves((path.x, path.multipliers)))[1]

    radius = np.abs(np.linalg.eigvals(jax.jacfwd(step)(flat((x, lam, nu))))).max()
    exact = ap.Solution(x, 0.0, multipliers, np.int32(0), 0, None)
    assert ap.theory.local_rate(QUADRATIC, exact, params, alpha=0.05, rho=0.4) == pytest.approx(
        radius
    )


def test_the_tuned_step_beats_a_grid_and_the_paper_s():
    exact = ap.examples.section4_solution()
    best = ap.theory.tune(SECTION4, exact)
    rate, rhos = functools.partial(ap.theory.local_rate, SECTION4, exact), np.geomspace(0.01, 1, 60)
    on_a_grid = rate(alpha=np.outer(np.linspace(0.02, 1, 50), rhos), rho=rhos).min()
    assert rate(alpha=best.alpha, rho=best.rho) <= on_a_grid < 0.93
    x0, m = ap.sample_starts(KEY, exact, 0.01 * Z_NORM, 50)
    tuned, paper = (
        ap.solve_batch(SECTION4, x0, multipliers=m, method=method)
        for method in (best, ap.AugPDG(0.1, 0.1))
    )
    assert tuned.success.all()
    assert np.median(tuned.steps) < np.median(paper.steps)


def test_a_path_of_another_problem_is_refused():
    problem, solution = ap.examples.section4(), ap.examples.section4_solution()
    other = ap.Trajectory(np.arange(2), np.zeros((2, 20)), ap.Multipliers(np.zeros((2, 30))))
    with pytest.raises(ValueError, match="path must be of the solution's problem"):
        ap.theory.lyapunov(problem, solution, other, delta=0.1)
