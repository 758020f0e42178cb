"""Many starts, against the published minima of Himmelblau's function and the six-hump camel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import augpdg_jax as ap

KEY = jax.random.key(0)
HIMMELBLAU_MINIMA = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
CAMEL_VALUES = np.repeat([-1.0316285, -0.2154638, 2.1042503], 2)


def landscape(x, p):
    """One of several functions, picked by weights so that all share a compiled solver."""
    a, b = x / p["unit"]
    functions = [
        (a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2,
        (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2,
        a**2 + b**4,
        a**2 + 2 * a * b + b**2 - 2 * (a + b) + 1,
        (a**2 + b**2 - 1) ** 2,
    ]
    return p["weights"] @ jnp.stack(functions)


HIMMELBLAU, CAMEL, BOWL, VALLEY, RING = np.eye(5)
LANDSCAPE = ap.Problem(landscape, lower=lambda p: p["lower"], upper=lambda p: p["upper"])
# There are wells at x = -1 and x = 1. The constraints keep x^2 between `gap`^2 and `reach`.
WELLS = ap.Problem(
    lambda x, p: (x**2 - 1) ** 2 + p["tilt"] * x,
    lambda x, p: (p["gap"] ** 2 - x**2, x**2 - p["reach"]),
    lower=-3,
    upper=3,
)
CUT = {"tilt": 0.5, "gap": 1.5, "reach": 8.0}


def search(weights, upper=(5, 5), lower=None, unit=(1, 1), x0=(0, 0), dtype=float, key=KEY, **more):
    unit, upper = np.array(unit, float), np.array(upper, float)
    lower = -upper if lower is None else np.array(lower, float)
    params = {"weights": weights, "unit": unit, "lower": lower * unit, "upper": upper * unit}
    return ap.multistart(LANDSCAPE, (x0 * unit).astype(dtype), params, key=key, **more)


def assert_himmelblau(x, atol=1e-5):
    np.testing.assert_allclose(sorted(x.tolist()), HIMMELBLAU_MINIMA, atol=atol)


@pytest.mark.parametrize("unit", [(1, 1), (1e9, 1), (1e-9, 1), (1e-9, 1e9), (1e9, 1e9)])
def test_the_minima_are_the_same_in_any_unit(unit):
    for upper in (5, 1e9, np.inf):
        assert_himmelblau(search(HIMMELBLAU, (upper, upper), unit=unit).minima.x / np.array([unit]))
    camel = search(CAMEL, (3, 2), unit=unit, x0=(1, 1))
    np.testing.assert_allclose(camel.minima.objective, CAMEL_VALUES, atol=1e-7)
    for flat in (BOWL, VALLEY):
        assert len(search(flat, unit=unit).counts) == 1


def test_float32():
    found = search(HIMMELBLAU, dtype=np.float32)
    assert found.best.x.dtype == found.starts.dtype == np.float32
    assert_himmelblau(found.minima.x, atol=1e-3)
    assert_himmelblau(search(HIMMELBLAU, (1e5, 1e5), dtype=np.float32).minima.x, atol=1e-3)
    camel = search(CAMEL, (3, 2), dtype=np.float32)
    np.testing.assert_allclose(camel.minima.objective, CAMEL_VALUES, atol=1e-4)
    assert len(search(BOWL, dtype=np.float32).counts) == 1


def test_the_fields_agree():
    found = search(CAMEL, (3, 2))
    solved = np.asarray(found.solutions.success)
    reached, ends = np.asarray(found.reached), np.asarray(found.solutions.x)
    np.testing.assert_array_equal(reached >= 0, solved)
    np.testing.assert_array_equal(found.counts, np.bincount(reached[solved]))
    np.testing.assert_allclose(found.minima.x[reached[solved]], ends[solved], atol=1e-7)
    np.testing.assert_array_equal(found.best.x, found.minima.x[0])
    assert found.best.objective == found.solutions.objective[solved].min()


def test_a_curve_of_minima_comes_back_as_its_points():
    found = search(RING)
    np.testing.assert_allclose(np.hypot(*found.minima.x.T), 1, atol=1e-6)
    assert len(found.counts) > 200
    assert len(str(found).splitlines()) < 16 and f"{len(found.counts) - 10} more" in str(found)


def test_starts_fill_the_box_and_follow_the_key(compilations):
    starts = np.asarray(search(HIMMELBLAU, x0=(1, 2)).starts)
    assert starts.shape == (256, 2) and starts[0].tolist() == [1, 2]
    cells = np.histogram2d(*starts[1:].T, bins=16, range=[[-5, 5]] * 2)[0]
    assert cells.sum() == 255 and cells.max() == 1
    other = jax.random.key(1)
    compilations.clear()
    np.testing.assert_array_equal(search(CAMEL, x0=(1, 2)).starts, starts)
    assert (np.asarray(search(BOWL, key=other).starts) != starts).all()
    assert not compilations


@pytest.mark.parametrize("none", [np.inf, 1e20])
def test_one_sided_bounds(none):
    found = search(HIMMELBLAU, lower=(2, -none), upper=(none, 2.5), x0=(2, 0))
    a, b = np.asarray(found.starts[1:]).T
    assert (a > 2).all() and (b < 2.5).all() and max(a.max(), -b.min()) < 1e3
    np.testing.assert_allclose(sorted(found.minima.x.tolist()), HIMMELBLAU_MINIMA[2:], atol=1e-5)


def test_a_gap_in_the_feasible_set_separates_equal_minima():
    found = ap.multistart(WELLS, 2.0, CUT | {"tilt": 0.0}, key=KEY)
    np.testing.assert_allclose(np.sort(found.minima.x), [-1.5, 1.5], atol=1e-7)


def test_with_no_solution_the_least_infeasible_is_best():
    found = ap.multistart(WELLS, 0.0, CUT, starts=[np.nan, 0.1, 1.2, -0.7], max_steps=0)
    assert found.best.status == ap.Status.MAX_STEPS
    assert found.best.x == found.solutions.x[2]
    assert found.minima.x.shape == found.counts.shape == (0,)
    assert found.reached.tolist() == [-1] * 4
    assert str(found).startswith("No minima from 4 starts") and "least infeasible" in str(found)


def test_the_table_and_the_plot():
    found = ap.multistart(WELLS, 0.0, CUT, starts=[2.0, -2.0, np.nan, 2.5])
    assert [line.split() for line in str(found).splitlines()] == [
        ["2", "minima", "from", "4", "starts"],
        ["minimum", "objective", "starts", "share", "x"],
        ["0", "0.8125", "1", "25.0%", "-1.5"],
        ["1", "2.3125", "2", "50.0%", "1.5"],
        ["NONFINITE", "1", "25.0%"],
    ]
    drawn = {line.get_label(): line.get_xdata().tolist() for line in ap.plots.minima(found).lines}
    assert drawn["0: 0.8125 (25.0%)"] == [-2] and drawn["1: 2.3125 (50.0%)"] == [2, 2.5]
    with pytest.raises(ValueError, match="variables must be one or two indices below 1"):
        ap.plots.minima(found, variables=(0, 1))
    pyplot.close("all")


def test_verbose_prints_the_batch_log(capsys):
    ap.multistart(WELLS, 0.0, CUT, starts=[2.0, -2.0, np.nan, 2.5], verbose=True)
    jax.effects_barrier()
    log = capsys.readouterr().out
    assert "1 variable, 2 inequalities" in log and "SOLVED: 3" in log


def test_under_jit_vmap_and_grad():
    def best(gap, tilt, key):
        found = ap.multistart(WELLS, 2.0, CUT | {"gap": gap, "tilt": tilt}, key=key, count=8)
        return found.best.x, found

    mapped = jax.jit(jax.vmap(jax.grad(best, has_aux=True), (None, 0, 0)))
    slopes, found = mapped(1.5, jnp.array([0.5, -0.5]), jax.random.split(KEY))
    np.testing.assert_allclose(slopes, [-1, 1], atol=1e-7)  # The best is at -gap, or at gap.
    np.testing.assert_allclose(found.minima.x[0], [-1.5, 1.5] + 6 * [-1.5], atol=1e-7)
    assert (found.counts[:, :2] > 0).all() and not found.counts[:, 2:].any()
    assert str(jax.tree.map(lambda a: a[1], found)).startswith("2 minima from 8 starts")
    assert str(found).startswith("MultistartResult(counts=")


def test_a_pytree_with_leaves_that_are_no_numbers():
    problem = ap.Problem(lambda x: x["wave"](x["at"]) + jnp.sum(x["rest"] ** 2), lower=-4, upper=4)
    x0 = {"at": 1, "rest": [1, 1], "wave": jnp.cos}
    found = ap.multistart(problem, x0, key=jax.random.PRNGKey(0), count=10)
    np.testing.assert_allclose(np.sort(found.minima.x["at"]), [-np.pi, np.pi], atol=1e-7)
    for x in (found.best.x, found.minima.x, found.starts, found.solutions.x):
        assert x["wave"] is jnp.cos
    again = ap.multistart(problem, x0, starts=found.starts)
    np.testing.assert_array_equal(again.reached, found.reached)
    assert ap.plots.minima(found, variables=(2, 0)).get_ylabel() == "x[0]"
    pyplot.close("all")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, TypeError, "needs a key"),
        ({"key": 0}, TypeError, "key must be one PRNG key"),
        ({"key": jax.random.split(KEY)}, TypeError, "key must be one PRNG key"),
        ({"key": KEY, "count": 0}, ValueError, "count must be at least 1"),
        ({"key": KEY, "count": 2.5}, TypeError, "count must be an integer"),
        ({"starts": 1.0}, ValueError, "starts must be like x0 with a batch axis first"),
        ({"starts": np.zeros(0)}, ValueError, "count of at least 1"),
        ({"starts": np.zeros((3, 2))}, ValueError, r"starts must have shape \(3,\)"),
    ],
)
def test_mistakes(arguments, error, message):
    with pytest.raises(error, match=message):
        ap.multistart(WELLS, 0.0, CUT, **arguments)
