"""The plan follows from counted work, and nothing is built that it does not use."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from internals import model_of, plan_of

import augpdg_jax as ap
from augpdg_jax._kkt import estimate
from augpdg_jax._kkt.structure import Knowledge
from augpdg_jax._linalg import ordering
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


COUPLED = {
    "a product of two sums": lambda x: x[:2].sum() * x[3:].sum(),
    "a quotient": lambda x: (x[0] + x[1]) / x[2] + x[3] / 2,
    "a sum that is used twice": lambda x: jnp.sin(x[:3].sum()) + x[:3].sum() * x[5],
    "a choice": lambda x: jnp.where(x[0] > 0, x[1], 2 * x[1]) * x[2] + jnp.abs(x[3] + x[4]),
    "a recurrence": lambda x: jnp.sum(jnp.cumsum(x[:4]) ** 3),
}


@pytest.mark.parametrize("name", COUPLED)
def test_the_estimate_sees_the_kkt_matrix_s_pattern(name, monkeypatch):
    def rows(x):
        return jnp.stack([x[0] + x[4], x[5] ** 2 - x[1]])

    seen, x = [], np.linspace(0.3, 1.1, 6)
    monkeypatch.setattr(ordering, "exceeds", lambda graph, most: seen.append(graph.toarray()))
    model = model_of(ap.Problem(COUPLED[name], equality=rows), x)
    estimate.factor_exceeds(model, [Knowledge()] * len(model.numbers()), 10**6, 80)
    hessian = jax.jit(jax.hessian(lambda x: COUPLED[name](x) + rows(x).sum()))(x)
    jacobian = jax.jit(jax.jacobian(rows))(x)
    expected = np.block([[hessian, jacobian.T], [jacobian, np.zeros((2, 2))]]) != 0
    np.testing.assert_array_equal(seen[0], expected)


@pytest.mark.parametrize(("kind", "exceeds"), [("tree", False), ("grid", False), ("random", True)])
def test_a_graph_s_fill_is_judged_from_a_coarse_one(kind, exceeds):
    nodes = np.arange(1, 4000)
    ends = {
        "tree": (nodes, (nodes - 1) // 3),
        "grid": (np.tile(nodes[60:], 2), np.r_[nodes[60:] - 1, nodes[60:] - 60]),
        "random": ENDS,
    }[kind]
    graph = scipy.sparse.csr_array((np.ones(len(ends[0]), bool), tuple(ends)), (4000, 4000))
    assert ordering.exceeds(graph + graph.T, 2e7) == exceeds


@pytest.mark.usefixtures("no_factor")
@pytest.mark.parametrize("entropy", [0.0, 0.3])
def test_the_default_s_matrix_free_steps_call_no_function_on_a_bound(entropy):
    seen, target = [], np.array([-1.0, 0.5, 3.0])

    def objective(x, weight):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sum((x - target) ** 2) + weight * x @ jnp.log(x)

    solution = ap.solve(ap.Problem(objective, lower=0, upper=2), np.array([0.0, 2, 1]), entropy)
    jax.effects_barrier()
    assert solution.success and np.min(seen) > 0 and np.max(seen) < 2
    if not entropy:
        np.testing.assert_allclose(solution.x, [0, 0.5, 2], rtol=1e-7)
        return
    x = np.asarray(solution.x)
    np.testing.assert_allclose((2 * (x - target) + entropy * (np.log(x) + 1))[:2], 0, atol=1e-5)
    assert x[2] == 2


def test_an_operation_that_its_derivative_rule_replaces_keeps_the_tape():
    problem = ap.Problem(lambda x: jax.lax.reduce(x, 1.0, lambda a, b: a * b, (0,)) + x @ x)
    assert plan_of(problem, np.ones(4)).stages[0].route is Route.NATIVE
