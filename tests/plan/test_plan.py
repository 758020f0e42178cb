"""The plan follows from counted work, and nothing is built that it does not use."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import plan_of
from support import (
    status_of,
)

import augpdg_jax as ap
from augpdg_jax import Problem, Status
from augpdg_jax._core import memory
from augpdg_jax._plan import analysis
from augpdg_jax._plan.plan import Route

RNG = np.random.default_rng(0)
ENDS = RNG.integers(0, 4000, (2, 30_000))
MATRIX = RNG.normal(size=(2100, 2100))


def full(x):
    return x @ x + x.sum() ** 2


def banded(x):
    return x @ x + jnp.sum(jnp.diff(x) ** 2)


def budget(x):
    return x.sum() - 1


# The variables, the objective, the equality, and the route that the default takes.
CASES = {
    "banded": (3000, banded, None, Route.NATIVE),
    "banded, with one full row": (3000, banded, budget, Route.NATIVE),
    "an arrow": (3000, lambda x: jnp.sum((x - x[0]) ** 2), None, Route.NATIVE),
    "small and full": (50, full, None, Route.NATIVE),
    "full": (1000, full, None, Route.RELAY),
    "large and full": (3000, full, None, Route.ONE_BY_ONE),
    "large, full and constrained": (3000, full, budget, Route.RELAY),
    "a large dense matrix": (2100, lambda x: x @ MATRIX @ x, budget, Route.RELAY),
    "too large for a dense matrix": (
        30_000,
        lambda x: jnp.fft.fft(x).real @ x,
        budget,
        Route.ONE_BY_ONE,
    ),
    "a random graph": (
        4000,
        lambda x: jnp.sum((x[ENDS[0]] - x[ENDS[1]]) ** 2),
        None,
        Route.ONE_BY_ONE,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_default_s_route_and_that_no_tape_is_thrown_away(name, monkeypatch):
    size, objective, equality, route = CASES[name]
    tapes, analyse = [], analysis.analyse
    monkeypatch.setattr(analysis, "analyse", lambda *a: tapes.append(a) or analyse(*a))
    monkeypatch.setattr(analysis, "_choices", analysis.Cache(1))
    plan = plan_of(ap.Problem(objective, equality=equality, lower=0), np.ones(size))
    assert plan.stages[0].route is route, plan
    assert len(tapes) == (route is Route.NATIVE)


def test_a_method_that_is_asked_for_is_kept():
    plan = plan_of(ap.Problem(full, lower=0), np.ones(2500), method=ap.InteriorPoint())
    assert [(stage.method, stage.route) for stage in plan.stages] == [
        (ap.InteriorPoint(), Route.RELAY)
    ]


def test_a_failed_solve_compiles_nothing_more(compilations):
    problem = ap.Problem(lambda x, kink: (x - 1) ** 2 + kink * jnp.sign(x - 0.3) * (x - 0.3))
    assert ap.solve(problem, 2.0, 0.0).success
    compilations.clear()
    assert ap.solve(problem, 2.0, 5.0).status == ap.Status.STALLED and not compilations


def test_an_operation_that_its_derivative_rule_replaces_keeps_the_tape():
    problem = ap.Problem(lambda x: jax.lax.reduce(x, 1.0, lambda a, b: a * b, (0,)) + x @ x)
    assert plan_of(problem, np.ones(4)).stages[0].route is Route.NATIVE


def test_a_factor_that_cannot_fit(monkeypatch):
    """A random graph has no good ordering."""
    n, rng = 2500, np.random.default_rng(0)
    ends, target = rng.integers(0, n, (2, 6 * n)), rng.normal(size=n)
    problem = Problem(
        lambda x: jnp.sum((x - target) ** 2) + jnp.sum((x[ends[0]] - x[ends[1]]) ** 2)
    )
    monkeypatch.setattr(memory, "capacity", lambda: 1.5e8)
    with pytest.raises(MemoryError, match=r"factor has more than .* default method"):
        ap.solve(problem, np.zeros(n), method=ap.InteriorPoint())
    solution = ap.solve(problem, np.zeros(n))
    assert status_of(solution) == Status.SOLVED
    assert np.abs(jax.grad(problem.objective)(solution.x)).max() < 1e-6


def test_a_dense_factorisation_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match=r"dense=False"):
        ap.solve(ap.Problem(lambda x: x @ x), np.ones(10**6), method=ap.Newton(dense=True))
