"""`explain` names what is active, what conflicts and what failed, as the user would index it."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import augpdg_jax as ap

# Three plants and some shed load meet a demand, under a cap on emissions.
DISPATCH = ap.Problem(
    lambda x, p: p["price"] @ x["power"] + p["penalty"] * x["shed"],
    lambda x, p: {"co2": x["power"] @ np.array([1, 0.5, 0]) - p["cap"], "spare": x["shed"] - 50},
    lambda x, p: {"balance": x["power"].sum() + x["shed"] - p["demand"]},
    lower=0,
    upper={"power": np.array([80, 60, 30]), "shed": 5},
)
START = {"power": np.ones(3), "shed": 0.0}
DATA = {"price": np.array([10.0, 20.0, 5.0]), "penalty": 100.0, "cap": 60.0, "demand": 110.0}
CO2, BALANCE = "inequality['co2']", "equality['balance']"
SECOND, THIRD = (f"upper bound of x['power'][{i}]" for i in (1, 2))


def explained(problem, x0, params=None, status=None, **settings):
    solution = ap.solve(problem, x0, params, **settings)
    assert solution.status == status
    return ap.explain(problem, solution, params)


def figures(explanation):
    """The number that follows each name."""
    found = {n: re.search(rf" {re.escape(n)}  +(\S+)", explanation.text) for n in explanation.names}
    return {name: float(match[1]) for name, match in found.items()}


def ended(status, x, inequality=None, equality=None):
    """A solution at a chosen point, which spares compiling a solver to get there."""
    x = jax.tree.map(jnp.asarray, x)
    zeros = jax.tree.map(jnp.zeros_like, x)
    multipliers = ap.Multipliers(inequality, equality, zeros, zeros)
    residuals = ap.Residuals(*jnp.array([1.0, 0.0, 0.0]))
    return ap.Solution(x, jnp.array(np.nan), multipliers, jnp.int32(status), 0, residuals)


def test_solved_lists_what_is_active_with_its_worth():
    """The first two plants are marginal: 10 + co2 = 20 + co2 / 2 = the price of power."""
    told = explained(DISPATCH, START, DATA, ap.Status.SOLVED)
    worth = {"lower bound of x['shed']": 70, THIRD: 25, CO2: 20, BALANCE: 30}
    assert figures(told) == pytest.approx(worth) and told.names == tuple(worth)
    assert "3 of 10" in told.text and "below 0" in told.text and str(told) == told.text
    assert "is now" not in told.text


def test_other_params_are_noticed():
    solution = ap.solve(DISPATCH, START, DATA)
    told = ap.explain(DISPATCH, solution, DATA | {"price": 2 * DATA["price"]})
    assert "objective at x is now 2700." in told.text


def test_infeasible_lists_the_conflict_and_what_would_end_it():
    """The cap and the bounds allow 30 + 60 + 30 + 5 of the 135 demanded."""
    told = explained(DISPATCH, START, DATA | {"demand": 135.0}, ap.Status.INFEASIBLE)
    gaps = {CO2: 10, BALANCE: 10, SECOND: 20, THIRD: 10, "upper bound of x['shed']": 10}
    assert figures(told) == pytest.approx(gaps)


def test_nan_in_params_is_named():
    told = explained(DISPATCH, START, DATA | {"cap": np.nan}, ap.Status.NONFINITE)
    assert told.names == ("params['cap']", CO2)


def test_out_of_steps_gives_the_worst_residual_first():
    solution = ap.solve(DISPATCH, START, DATA, max_steps=2)
    kind, size = max(vars(solution.residuals).items(), key=lambda item: item[1])
    lines = ap.explain(DISPATCH, solution, DATA).text.splitlines()
    assert lines[0].startswith("MAX_STEPS after 2 steps")
    assert lines[1] == f"The worst residual is {kind}, {size:.1e}. It is largest at:"


def test_stalled_names_the_violated_constraint():
    # This point falls 20 short of the demand, and is within the cap.
    x = {"power": np.array([40.0, 40.0, 10.0]), "shed": 0.0}
    solution = ended(ap.Status.STALLED, x, {"co2": 0.0, "spare": 0.0}, {"balance": 0.0})
    solution = replace(solution, residuals=ap.Residuals(*jnp.array([0.0, 0.2, 0.0])))
    told = ap.explain(DISPATCH, solution, DATA)
    assert told.names == (BALANCE,) and "feasibility" in told.text and "is -20," in told.text


def test_stalled_names_the_variable_with_a_kink():
    problem = ap.Problem(lambda x: (x["a"] - 2) ** 2 + jnp.abs(x["b"] - 1) + 0.3 * x["b"])
    told = ap.explain(problem, ended(ap.Status.STALLED, {"a": 2.0, "b": 1 + 1e-12}))
    assert told.names == ("x['b']",) and "jumps from 1.3 to -0.7" in told.text
    beside = ap.explain(problem, ended(ap.Status.STALLED, {"a": 2.0, "b": 3.0}))
    assert "there is a kink" in told.text and "there is a kink" not in beside.text


def test_diverged_names_what_limits_the_step():
    problem = ap.Problem(lambda x: x[0] ** 2 + 200 * x[1] ** 2, lambda x: 1 - 30 * x[0])
    told = ap.explain(problem, ended(ap.Status.DIVERGED, np.ones(2), 0.0))
    assert told.names == ("x[1]", "inequality") and re.search("(?s)about 400.*about 900", told.text)


FRAGILE = ap.Problem(
    lambda x: jnp.sqrt(x["a"]).sum(),
    lambda x: {"fine": x["b"][0] - 9, "log": jnp.log(x["b"])},
    lambda x: jnp.linalg.norm(x["c"]) - 1,
)


@pytest.mark.parametrize(
    ("change", "names", "text"),
    [
        ({"a": [1.0, -4.0]}, ("objective", "x['a'][1]"), "value is nan.\nIt begins with sqrt(-4)"),
        ({"a": [0.0, 1.0]}, ("x['a'][0]",), "the objective's derivative"),
        ({"b": [1.0, -2.0]}, ("inequality['log'][1]", "x['b'][1]"), "a value is not finite"),
        ({"c": [0.0, 0.0]}, ("equality", "x['c'][0]", "x['c'][1]"), "a derivative is not finite"),
        ({"c": [1.0, np.nan]}, ("x['c'][1]",), "The start is not finite"),
    ],
)
def test_nonfinite_names_the_function_the_entry_and_value_or_derivative(change, names, text):
    x = {name: np.array(change.get(name, [1.0, 1.0])) for name in "abc"}
    solution = ended(ap.Status.NONFINITE, x, {"fine": 0.0, "log": np.zeros(2)}, 0.0)
    told = ap.explain(FRAGILE, solution)
    assert told.names == names and text in told.text


def test_unbounded_leaves_out_a_variable_that_only_goes_to_its_minimum():
    """The solve is in float32, where the solver cannot look far."""
    problem = ap.Problem(
        lambda x: (x["a"] - 1) ** 2 + x["b"][0] ** 2 - x["b"][1] + x["c"],
        lambda x: x["b"][1] + 2 * x["c"] - 1,
    )
    start = jax.tree.map(np.float32, {"a": 0, "b": np.zeros(2), "c": 0})
    told = explained(problem, start, status=ap.Status.UNBOUNDED)
    assert set(told.names) == {"x['b'][1]", "x['c']"}
    assert re.search(r"\[1\] +towards \+inf", told.text) and re.search(r"'\] +towards -", told.text)


def test_a_large_problem_stays_short_and_its_conflicts_are_kept_apart():
    """A path of limited slope follows a ramp that is too steep, through some gates."""
    n = 600
    problem = ap.Problem(
        lambda x, gates: jnp.sum((x - 2 * np.arange(n)) ** 2),
        lambda x, gates: {"slope": jnp.diff(x) - 1, "above": gates - x, "top": x[-1] - 5 * n},
        upper=np.where(np.arange(n) % 200 == 100, np.arange(n), np.inf),
    )
    gates = np.full(n, -1e3)
    told = explained(problem, np.zeros(n), gates, ap.Status.SOLVED)
    assert len(told.names) == 8 and len(told.text.splitlines()) == 11
    assert "upper bound of x[100]" in told.names and "more" in told.text

    gates[[102, 500]] = 105, 501
    told = explained(problem, np.zeros(n), gates, ap.Status.INFEASIBLE)
    first = ["inequality['above'][102]", *(f"inequality['slope'][{i}]" for i in (100, 101))]
    second = ["inequality['above'][500]", "upper bound of x[500]"]
    gaps = dict.fromkeys([*first, "upper bound of x[100]"], 3) | dict.fromkeys(second, 1)
    assert figures(told) == pytest.approx(gaps) and told.text.count("cannot hold together") == 2


@pytest.fixture(scope="module")
def batch():
    """The batch has as many lanes as prices, so that shapes do not tell what is batched."""
    params = DATA | {"demand": np.array([110, 135, 50.0])}
    lanes = [ap.solve(DISPATCH, START, DATA | {"demand": d}) for d in params["demand"]]
    return jax.tree.map(lambda *a: np.stack(a), *lanes), params


def test_a_batch_is_summarised(batch):
    told = ap.explain(DISPATCH, *batch)
    assert told.text.startswith("A batch of 3: 2 SOLVED, 1 INFEASIBLE.")
    # The third plant's bound is worth 25 in one solved lane, and 5 in the other.
    assert re.search(rf"{re.escape(THIRD)} +in 2 of 2, .* of 15\n", told.text)
    assert re.search(rf"{re.escape(CO2)} +in 1 of 2", told.text)
    assert "INFEASIBLE in lane 1:\n  These 5" in told.text
    axes = None, dict.fromkeys(DATA) | {"demand": 0}
    assert ap.explain(DISPATCH, *batch, in_axes=axes) == told


def test_a_lane_is_explained_with_its_own_params(batch):
    assert figures(ap.explain(DISPATCH, *batch, lane=-2))[SECOND] == pytest.approx(20)
    assert figures(ap.explain(DISPATCH, *batch, lane=2))[THIRD] == pytest.approx(5)
    assert len(ap.explain(DISPATCH, *batch, lane=1, limit=2).names) == 2


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"problem": DISPATCH.objective}, TypeError, "problem must be an augpdg_jax.Problem"),
        ({"solution": START}, TypeError, "solution must be an augpdg_jax.Solution, got dict"),
        ({"params": None}, TypeError, "could not be called with 1 argument"),
        ({"lane": 3}, ValueError, r"batch of shape \(3,\), got 3"),
        ({"limit": 0}, ValueError, "limit must be at least 1"),
        ({"in_axes": (None, 0)}, ValueError, r"axis 0 of params\['cap'\]"),
        (
            {"problem": ap.Problem(lambda x, p: x["shed"]), "params": 1.0},
            ValueError,
            "not of this problem",
        ),
    ],
)
def test_mistakes_are_named(batch, change, error, text):
    with pytest.raises(error, match=text):
        ap.explain(**{"problem": DISPATCH, "solution": batch[0], "params": batch[1]} | change)


def test_it_refuses_to_be_traced(batch):
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda solution: ap.explain(DISPATCH, solution, batch[1]), batch[0])
