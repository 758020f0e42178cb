"""`minimize` takes SciPy's calls and gives SciPy's answers."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning
from support import run_python

import augpdg_jax as ap

START = [-1.2, 1.0]
TIGHT = {"ftol": 1e-13}


def rosenbrock(x, steepness=100.0):
    return steepness * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def hs71(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


HS71 = {
    "bounds": [(1, 5), (1, None), (None, 5), (np.array([1.0]), 5)],
    "constraints": (
        {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": [25]},
        {"type": "EQ", "fun": lambda x: [x @ x - 40], "jac": lambda x: 2 * np.asarray(x)},
    ),
}


def test_dicts_and_pairs_match_slsqp():
    ours = ap.minimize(hs71, [1, 5, 5, 1], method="SLSQP", options=TIGHT, **HS71)
    theirs = optimize.minimize(hs71, [1, 5, 5, 1], method="SLSQP", options={"ftol": 1e-10}, **HS71)
    assert isinstance(ours, optimize.OptimizeResult) and set(theirs) <= set(ours)
    assert ours.success is True and ours.status == 0 and ours.message == theirs.message
    for field in ("x", "fun", "jac", *{"multipliers"} & set(theirs)):
        assert isinstance(ours[field], np.ndarray | np.float64)
        assert_allclose(ours[field], theirs[field], rtol=1e-5)
    assert ours.x.flags.writeable and ours.maxcv < 1e-8
    assert_array_equal(optimize.minimize(hs71, [1, 5, 5, 1], method=ap.minimize, **HS71).x, ours.x)


@pytest.mark.filterwarnings("ignore:Equality and inequality", "ignore:At least one constraint")
@pytest.mark.filterwarnings("ignore:delta_grad == 0")
@pytest.mark.parametrize("matrix", [np.array, sparse.csr_array])
def test_two_sided_constraints_match_slsqp_and_trust_constr(matrix):
    """An equality, a lower limit, an upper limit and a bound are all active."""

    def given(matrix):
        rows = matrix([[0, 0, 1, 1, 0], [1, 0, 0, 0, 1], [0, 1, 0, 0, 0]])
        return {
            "fun": lambda x: ((x - np.array([2, 3, -1, -2, 4])) ** 2).sum(),
            "x0": np.full(5, 0.5),
            "bounds": Bounds(-5, [5, 5, 5, 5, 1], keep_feasible=True),
            "constraints": [
                NonlinearConstraint(
                    lambda x: (x[0] ** 2 + x[1] ** 2, x[2] - x[3], x[4]),
                    [-1, 0.25, -np.inf],
                    [2, 0.25, np.inf],
                ),
                LinearConstraint(rows, [-1, -9, -np.inf], [7, 9, 8]),
            ],
        }

    ours = ap.minimize(method="trust-constr", **given(matrix))
    slsqp = optimize.minimize(method="SLSQP", options=TIGHT, **given(np.array))
    options = {"gtol": 1e-10, "barrier_tol": 1e-10}
    theirs = optimize.minimize(method="trust-constr", options=options, **given(np.array))
    assert_allclose(ours.x, slsqp.x, atol=1e-6)
    if "multipliers" in slsqp:  # Older versions of SciPy do not return them.
        assert_allclose(ours.multipliers, slsqp.multipliers, atol=1e-5)
    assert np.count_nonzero(np.concatenate(ours.v)) == 4
    for field in ("v", "constr"):
        for our, their in zip(ours[field], theirs[field], strict=True):
            assert_allclose(our, their, atol=1e-4)
    assert ours.optimality < 1e-7 and ours.constr_violation < 1e-8


def test_scalar_start_any_args_and_a_value_of_shape_one():
    def fun(x, count, mode, table, scale):
        assert mode == "square"
        return (x - scale(jnp.ones(count).sum()) - table["shift"]) ** 2

    result = ap.minimize(fun, 0, (3, "square", {"shift": 0.5}, lambda a: 2 * a))
    assert result.x.shape == (1,) and np.ndim(result.fun) == 0
    assert_allclose(result.x, 6.5)


def test_every_way_to_give_derivatives_and_scipys_positional_order(compilations):
    def both(x, steepness):
        return rosenbrock(x, steepness), jax.grad(rosenbrock)(x, steepness)

    first = ap.minimize(rosenbrock, START, 100.0, "BFGS", "3-point", None, None, None, (), 1e-9)
    assert_allclose(first.x, 1, atol=1e-8)
    assert_allclose(first.hess_inv, np.linalg.inv(optimize.rosen_hess(np.ones(2))), rtol=1e-6)
    compilations.clear()
    other = ap.minimize(rosenbrock, START, (7.0,), "trust-ncg", np.exp, np.exp, np.exp, tol=0)
    assert other.success and not compilations
    for result in (
        ap.minimize(both, START, (100.0,), jac=True),
        optimize.minimize(both, START, (100.0,), ap.minimize, jac=True, tol=1e-9),
    ):
        assert_allclose(result.x, 1, atol=1e-8)
    operator = pickle.loads(
        pickle.dumps(ap.minimize(rosenbrock, START, method="L-BFGS-B"))
    ).hess_inv
    assert_allclose(operator.todense(), first.hess_inv, rtol=1e-6)
    assert_allclose(operator @ np.ones(2), first.hess_inv.sum(axis=1), rtol=1e-6)


def test_a_solver_of_the_users_own_is_called():
    def own(fun, x0, step, **_):
        return optimize.OptimizeResult(x=x0 + step)

    assert ap.minimize(np.sum, [1.0], method=own, options={"step": 2}).x == 3


def test_options(capsys):
    cut = optimize.minimize(rosenbrock, START, method=ap.minimize, options={"maxiter": 3.0})
    assert (cut.nit, cut.success, cut.status) == (3, False, 1) and "maxiter" in cut.message
    assert not capsys.readouterr().out
    with pytest.warns(OptimizeWarning, match="Unknown solver options: maxitre$") as caught:
        result = ap.minimize(rosenbrock, START, options={"maxitre": 3, "gtol": 1, "disp": True})
    assert result.success and caught[0].filename == __file__
    printed = capsys.readouterr().out
    log, summary = printed.split(f"SOLVED after {result.nit} steps\n")
    assert log.startswith("problem: 2 variables") and f"\n{result.nit:5d} " in log
    assert "terminated successfully" in summary and f"Iterations: {result.nit}\n" in summary


def test_a_callback_sees_every_step_and_changes_nothing():
    seen, states, steepness = [], [], [100.0]

    def meddle(xk):
        seen.append(xk.copy())
        xk[:], steepness[0] = 0, 1.0
        return True  # Only trust-constr stops when a callback returns True.

    plain = ap.minimize(rosenbrock, START)
    watched = ap.minimize(
        lambda x: rosenbrock(x, steepness[0]), START, callback=meddle, return_all=True
    )
    assert_array_equal(watched.x, plain.x)
    assert len(seen) == plain.nit < 2 * len(np.unique(seen, axis=0))
    assert_array_equal(watched.allvecs, [START, *seen])
    assert_allclose(seen[-1], plain.x)

    def stop(intermediate_result):
        states.append(intermediate_result)
        if len(states) == 4:
            raise StopIteration

    stopped = ap.minimize(rosenbrock, START, callback=stop)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 4)
    assert_array_equal(stopped.x, seen[3])
    assert_allclose([s.fun for s in states], [optimize.rosen(x) for x in seen[:4]])
    assert ap.minimize(rosenbrock, START, callback=lambda x, state: state.nit == 2).nit == 2


@pytest.mark.parametrize("method", [ap.Auto(), ap.AugPDG(0.02, 1.0)], ids=["Auto", "AugPDG"])
def test_a_callback_costs_no_repeated_steps(method):
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(None))
        return rosenbrock(x, 3.0)

    def evaluations(**more):
        calls.clear()
        result = ap.minimize(counted, START, method=method, maxiter=150, **more)
        jax.effects_barrier()
        return len(calls), result.nit

    seen = []
    (plain, steps), (watched, _) = evaluations(), evaluations(callback=seen.append)
    # Describing an iterate to the callback takes a few evaluations, which must not grow with the
    # steps.
    assert len(seen) == steps > 8 and watched <= plain + 12 * (steps + 1)


@pytest.mark.parametrize("bounds", [[(np.nan, 0.5), (None, np.nan)], Bounds(np.nan, [0.5, np.nan])])
def test_a_nan_bound_is_no_bound(bounds):
    assert_allclose(ap.minimize(rosenbrock, START, bounds=bounds).x, [0.5, 0.25], atol=1e-7)


def test_failure_is_a_status():
    apart = LinearConstraint([[1, 1], [1, 1]], [2, -np.inf], [np.inf, 1], keep_feasible=True)
    with pytest.warns(OptimizeWarning, match="keep_feasible is ignored"):
        result = ap.minimize(lambda x: x @ x, START, constraints=apart)
    assert not result.success and result.status == ap.Status.INFEASIBLE and result.maxcv >= 0.5


def into_jax(x):
    x[0] = 1
    return x


def into_numpy(x):
    out = np.zeros(2)
    out[0] = x[0]
    return out


@pytest.mark.parametrize(
    ("function", "advice"),
    [
        (lambda x: np.exp(x[0]), "hands x to NumPy"),
        (lambda x: np.array([x[0], x[1]]), "hands x to NumPy"),
        (lambda x: math.exp(x[0]), "math.exp"),
        (lambda x: x[0] if x[0] > 0 else x[1], "jnp.where"),
        (lambda x: x[x > 0].sum(), "mask"),
        (lambda x: sparse.eye_array(2).tocsr() @ x, "BCOO"),
        (into_jax, r"\.at\[i\]\.set"),
        (into_numpy, r"\.at\[i\]\.set"),
    ],
)
def test_an_untraceable_function_is_named(function, advice):
    place = rf"\({function.__name__}\)\. .*{advice}.*\n.*test_minimize.py"
    with pytest.raises(TypeError, match="cannot trace fun " + place):
        ap.minimize(function, START)
    constraints = [LinearConstraint([1, 1], 0), {"type": "eq", "fun": function}]
    with pytest.raises(TypeError, match=r"cannot trace constraints\[1\]\['fun'\] " + place):
        ap.minimize(rosenbrock, START, constraints=constraints)


def test_pandas_data_is_named_at_the_users_own_line():
    data = pytest.importorskip("pandas").Series([1.0, 2.0])
    with pytest.raises(TypeError, match=r"to_numpy.*\n.*test_minimize.py"):
        ap.minimize(lambda x: jnp.sum((x - data) ** 2), START)


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"x0": np.ones((2, 2))}, ValueError, "one dimension"),
        ({"fun": lambda x: (x @ x, 2 * x)}, ValueError, "pass jac=True"),
        ({"fun": lambda x: {}["mine"]}, KeyError, "mine"),
        ({"jac": True}, TypeError, "value, gradient"),
        ({"method": "SLSPQ"}, ValueError, "Unknown solver"),
        ({"maxiter": -1}, ValueError, "maxiter"),
        ({"maxiter": "3"}, TypeError, "maxiter must be a number"),
        ({"tol": "tight"}, TypeError, "tol must be a number"),
        ({"method": ap.InteriorPoint}, TypeError, "must be an instance"),
        ({"x0": []}, ValueError, "not be empty"),
        ({"tol": -1.0}, ValueError, "tol"),
        ({"bounds": (0, 1)}, ValueError, "pair for each variable"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "2 entries, got 3"),
        ({"bounds": [(0, 1), (2, 1)]}, ValueError, "2.0 and 1.0 for entry 1"),
        ({"constraints": {"type": ">=", "fun": sum}}, ValueError, "'eq' or 'ineq'"),
        ({"constraints": {"type": "eq"}}, TypeError, "must be a function"),
        ({"constraints": {"type": "ineq", "fun": lambda x: x > 0}}, TypeError, "booleans"),
        ({"constraints": [sum]}, TypeError, r"constraints\[0\] must be a dict"),
        ({"constraints": LinearConstraint([1, 1, 1], 0)}, ValueError, "2 columns"),
    ],
)
def test_mistakes_are_named(change, error, text):
    with pytest.raises(error, match=text):
        ap.minimize(**{"fun": rosenbrock, "x0": START} | change)


def test_float64_under_jaxs_default_which_is_left_alone():
    printed = run_python("""
        import sys, jax, jax.numpy as jnp, augpdg_jax as ap
        print("scipy.optimize" in sys.modules)
        seen, weight = set(), jnp.ones(1)
        fun = jax.jit(lambda x: jnp.sum(weight * (jnp.exp(x) - 3 * x)))
        result = ap.minimize(fun, weight, callback=lambda x: seen.add(jax.config.x64_enabled))
        error = abs(result.x[0] - 1.0986122886681098)
        print(result.x.dtype, error < 1e-10, *seen, jnp.ones(1).dtype)
    """)
    assert printed.split() == ["False", "float64", "True", "False", "float32"]
