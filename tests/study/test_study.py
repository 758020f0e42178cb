"""Monte-Carlo studies and their figures."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import SECTION4

import augpdg_jax as ap


@pytest.fixture(scope="module")
def study():
    exact = ap.examples.section4_solution()
    return ap.monte_carlo(
        SECTION4, exact, distances=[0.1, 1, 5], alphas=[0.1, 0.05], rho=0.1, starts=300
    )


@pytest.fixture
def ax():
    return Figure().subplots()


def legend(ax):
    return " ".join(text.get_text() for text in ax.get_legend().get_texts())


def test_section_4(study):
    np.testing.assert_array_equal(study.converged[[0, 2]], [[1, 1], [0, 0]])
    # The shares of 10,000 starts that iteration (7) in NumPy brings home, and 300 starts' scatter.
    assert study.converged[1, 0] == pytest.approx(0.04, abs=0.03)
    assert study.converged[1, 1] == pytest.approx(0.999, abs=0.01)
    np.testing.assert_array_equal(study.diverged[[0, 2]], [[0, 0], [1, 1]])
    np.testing.assert_allclose(study.median_steps[0], [169, 344], rtol=0.03)
    np.testing.assert_allclose(study.rate[0], [0.941631, 0.970815], atol=2e-3)
    np.testing.assert_allclose(study.curves[:, :, :, 0].mean(axis=(1, 2)), [0.1, 1, 5])
    assert (study.rate_spread[0] < 3e-3).all()
    assert study.table().splitlines()[3].split()[2:6] == ["5", "0/300", "300/300", "-"]


def test_adaptive_steps_on_section_4():
    exact = ap.examples.section4_solution()
    found = ap.monte_carlo(SECTION4, exact, distances=[0.01, 5], methods=[ap.Adaptive()], steps=200)
    assert (found.converged == 1).all() and (found.median_steps[:, 0] <= [8, 45]).all()


def test_solves_first_and_measures_a_known_rate():
    problem = ap.Problem(lambda x, target: (x - target) ** 2)
    found = ap.monte_carlo(
        problem, 0.0, 3.0, distances=[1], alphas=[0.1, 1e-4], rho=1, starts=8200, steps=100
    )
    assert found.solution.x == pytest.approx(3)
    assert found.rate[0, 0] == pytest.approx(0.8)
    assert (found.steps[0, 0] == np.ceil(np.log(1e-6) / np.log(0.8))).all()
    assert (found.converged[0, 1], found.diverged[0, 1]) == (0, 0)


def test_convergence(study, ax):
    assert ap.plots.convergence(study, ax=ax) is ax
    assert "300 of 300 diverge" in legend(ax) and "0.941631" in legend(ax)
    median = np.median(study.curves[0, 0, :, :100], axis=0)
    assert any(
        len(line.get_ydata()) > 100 and np.allclose(line.get_ydata()[:100], median)
        for line in ax.lines
    )


def test_basin(study, ax):
    assert ap.plots.basin(study, ax=ax) is ax
    np.testing.assert_array_equal(ax.images[0].get_array(), study.converged.T)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0.1", "0.05"]


def test_several_penalties_and_a_basin_that_tells_diverged_from_slow(ax):
    """The error of `x` is multiplied by `1 - 2 alpha` in each step."""
    problem = ap.Problem(lambda x: (x - 3) ** 2)
    settings = {"distances": [1], "starts": 8, "steps": 100}
    found = ap.monte_carlo(problem, 0.0, alphas=[1e-3, 0.25, 1.5], rho=[1, 2], **settings)
    assert ap.plots.basin(found, ax=ax) is ax
    names = ["0.001, 1", "0.25, 1", "0.001, 2", "0.25, 2", "1.5, 2"]
    assert [label.get_text() for label in ax.get_yticklabels()] == names
    assert found.converged.tolist() == [[0, 1, 0, 1, 0]]
    shown = {bars.get_label(): (bars.datavalues > 0).tolist() for bars in ax.containers}
    assert shown == {"diverged": [0, 0, 0, 0, 1], "too slow": [1, 0, 1, 0, 0]}
    for alphas, rho in (([0.1, 3], [1, 2]), ([0.5], [0.1, 1])):
        with pytest.raises(ValueError, match="alpha must be at most rho"):
            ap.monte_carlo(problem, 0.0, alphas=alphas, rho=rho, **settings)


def test_rates_leave_the_inadmissible_blank(ax):
    exact = ap.examples.section4_solution()
    assert ap.plots.rates(SECTION4, exact, alphas=[0.05, 0.1], rhos=[0.07, 0.1], ax=ax) is ax
    shown = ax.collections[0].get_array()
    np.testing.assert_allclose(shown[:, 1], [0.970815, 0.941631], atol=1e-6)
    assert shown.mask[1, 0]


def test_paths(ax):
    problem = ap.Problem(
        lambda x: x["a"] + x["b"], lambda x: x["a"] ** 2 - 1, lambda x: x["b"], lower=-2
    )
    starts = {"a": np.array([1.0, 2.0]), "b": np.array([1.0, -1.0])}
    path = ap.trajectory_batch(problem, starts, steps=30, method=ap.AugPDG(0.05, 1))
    assert ap.plots.paths(problem, path, ax=ax) is ax
    assert any(np.array_equal(line.get_xdata(), path.x["a"][1]) for line in ax.lines)
    shaded = ax.collections[0].get_paths()[0]
    assert shaded.contains_point((0.9, 0.5)) and not shaded.contains_point((1.1, 0.5))
