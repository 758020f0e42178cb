"""The plan follows from counted work, and nothing is built that it does not use."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import choice_for, model_of, plan_of
from support import (
    status_of,
)

import augpdg_jax as ap
from augpdg_jax import Problem, Status
from augpdg_jax._compiler.tape import linear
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


def filtered(length):
    def objective(x):
        return jax.lax.scan(lambda s, u: (x[0] * s + x[1] * u,) * 2, 0.0, np.ones(length))[1].var()

    return objective


def budget(x):
    return x.sum() - 1


# The log describes the three routes in these words.
TAPE, LAPACK, MATRIX_FREE = "evaluator: the scalar tape", "LAPACK", "method: Adaptive"

# Each case has a count of variables, an objective, an equality, and the default's route.
CASES = {
    "banded": (3000, banded, None, TAPE),
    "banded, with one full row": (3000, banded, budget, TAPE),
    "an arrow": (3000, lambda x: jnp.sum((x - x[0]) ** 2), None, TAPE),
    "small and full": (50, full, None, TAPE),
    "full": (1000, full, None, LAPACK),
    "large and full": (3000, full, None, MATRIX_FREE),
    "large, full and constrained": (3000, full, budget, LAPACK),
    "a short scan": (2, filtered(20), None, TAPE),
    "a long scan": (2, filtered(1000), None, LAPACK),
    "a large dense matrix": (2100, lambda x: x @ MATRIX @ x, budget, LAPACK),
    "too large for a dense matrix": (
        30_000,
        lambda x: jnp.fft.fft(x).real @ x,
        budget,
        MATRIX_FREE,
    ),
    "a random graph": (
        4000,
        lambda x: jnp.sum((x[ENDS[0]] - x[ENDS[1]]) ** 2),
        None,
        MATRIX_FREE,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_default_s_route_and_that_no_tape_is_thrown_away(name, monkeypatch):
    size, objective, equality, route = CASES[name]
    tapes, analyse = [], analysis.analyse
    monkeypatch.setattr(analysis, "analyse", lambda *a: tapes.append(a) or analyse(*a))
    monkeypatch.setattr(analysis, "_choices", analysis.Recall(1))
    plan = plan_of(ap.Problem(objective, equality=equality, lower=0), np.ones(size))
    assert route in str(plan)
    assert len(tapes) == (route == TAPE)


@pytest.mark.parametrize(("size", "many"), [(100, False), (150, True)])
def test_a_fit_s_hessian_is_counted_and_not_recorded(size, many, monkeypatch):
    """The function takes `size**2` operations, and its Hessian takes `size**3`."""
    graphs, coefficients = [], linear.coefficients
    monkeypatch.setattr(linear, "coefficients", lambda *a: graphs.append(a[0]) or coefficients(*a))
    problem = ap.Problem(lambda x: jnp.sum((MATRIX[:size, :size] @ x - 1) ** 2))
    choice = choice_for(model_of(problem, np.ones(size)), many=many)
    assert choice.route is Route.RELAY and "second derivatives" in choice.reason
    assert len(graphs[0]) < 20 * size**2


@pytest.mark.parametrize(
    ("objective", "size"),
    [(filtered(1000), 2), (lambda x: jnp.sum((MATRIX[:50, :50] @ x) ** 2), 50)],
)
def test_a_repeated_solve_is_worth_a_longer_tape(objective, size):
    model = model_of(ap.Problem(objective), np.ones(size))
    routes = [choice_for(model, many=many).route for many in (False, True)]
    assert routes == [Route.RELAY, Route.NATIVE]


def test_a_method_that_is_asked_for_is_kept(capsys):
    """The default would take this problem for too large to factorise."""
    problem, x0 = ap.Problem(full, lower=0), np.ones(2500)
    assert MATRIX_FREE in str(plan_of(problem, x0))
    solution = ap.solve(problem, x0, method=ap.InteriorPoint(), max_steps=1, verbose=True)
    log = capsys.readouterr().out
    assert "method: InteriorPoint, as asked" in log and LAPACK in log
    assert solution.steps == 1 and solution.objective < full(x0)


def test_a_failed_solve_compiles_nothing_more(compilations):
    problem = ap.Problem(lambda x, kink: (x - 1) ** 2 + kink * jnp.sign(x - 0.3) * (x - 0.3))
    assert ap.solve(problem, 2.0, 0.0).success
    compilations.clear()
    assert ap.solve(problem, 2.0, 5.0).status == ap.Status.STALLED and not compilations


def test_an_operation_that_its_derivative_rule_replaces_keeps_the_tape():
    problem = ap.Problem(lambda x: jax.lax.reduce(x, 1.0, lambda a, b: a * b, (0,)) + x @ x)
    assert TAPE in str(plan_of(problem, np.ones(4)))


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
