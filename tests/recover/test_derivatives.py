"""Implicit derivatives, against closed forms and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import QUADRATIC, SECTION4, ZERO, S, flat, planted, without_a_matrix

import augpdg_jax as ap
from augpdg_jax._recover import implicit

QUICK = ap.Adaptive()  # Of the methods that need no matrix, this compiles soonest.
CLIP = ap.Problem(lambda x, b: (x - 2) ** 2, lambda x, b: x - b)


def outputs(solution):
    return jnp.stack([solution.x, solution.objective, solution.multipliers.inequality])


@pytest.mark.parametrize("method", [ap.Auto(), ap.Newton(), ap.AugPDG(0.2, 1.0)], ids=str)
def test_through_params_with_every_method(method):
    found = jax.jacrev(lambda b: outputs(ap.solve(CLIP, 0.0, b, method=method)))(1.0)
    np.testing.assert_allclose(found, [1, -2, -2], atol=1e-6)


def test_through_closures_and_bounds():
    def run(values):
        row, bound = values
        problem = ap.Problem(
            lambda x: jnp.sum((x - 2) ** 2), lambda x: x[0] - row, upper=jnp.array([9, bound])
        )
        solution = ap.solve(problem, [0.0, 0.0], method=QUICK)
        return jnp.array([*solution.x, solution.objective, solution.multipliers.upper[1]])

    found = jax.jacfwd(run)(jnp.array([1.0, 0.5]))
    np.testing.assert_allclose(found, [[1, 0], [0, 1], [-2, -3], [0, -2]], atol=1e-6)


def test_the_start_has_no_effect():
    assert jax.grad(lambda x0: ap.solve(CLIP, x0, 1.0).x)(0.0) == 0


def solved(params):
    solution = ap.solve(QUADRATIC, np.zeros(6), params, method=ap.Newton(), tol=1e-11)
    return solution.x, solution.objective, solution.multipliers


@settings(max_examples=10)
@given(seed=st.integers(0, 2**31), exponent=st.sampled_from([-6, 0, 6]))
def test_matches_central_differences(seed, exponent):
    params, rng = planted(seed)[0], np.random.default_rng(seed)
    params["g_unit"] = 10.0 ** (exponent * np.array([1, -1, 1, -1, 0]))
    move = {k: rng.normal(size=np.shape(v)) * ("unit" not in k) for k, v in params.items()}
    ends = [solved(jax.tree.map(lambda a, b, h=h: a + h * b, params, move)) for h in (1e-6, -1e-6)]
    units = np.r_[np.ones(7), params["g_unit"], np.ones(13)]
    expected = units * (flat(ends[0]) - flat(ends[1])) / 2e-6
    tangent = jax.jvp(solved, (params,), (move,))[1]
    size = 1e-5 * max(1, np.abs(expected).max())
    np.testing.assert_allclose(units * flat(tangent), expected, atol=size)
    gradient = jax.grad(lambda p: solved(p)[0].sum())(params)
    assert flat(gradient) @ flat(move) == pytest.approx(expected[:6].sum(), abs=size)


def test_second_derivatives_of_a_pytree_solution():
    found = jax.hessian(lambda s: ap.solve(SECTION4, ZERO, s, method=QUICK).x[0].sum())(S)
    np.testing.assert_allclose(found, np.diag(-0.25 * S**-1.5), atol=1e-6)


def single(b):
    return ap.solve(CLIP, 0.0, b, method=QUICK).objective


def batch(b):
    return ap.solve_batch(CLIP, 0.0, b, in_axes=(None, 0), method=QUICK).objective


@pytest.mark.parametrize(
    "slopes",
    [
        jax.vmap(jax.grad(single)),
        jax.jit(jax.grad(lambda b: jax.vmap(single)(b).sum())),
        jax.grad(lambda b: batch(b).sum()),
        jax.grad(lambda b: jax.jit(batch)(b).sum()),
        lambda b: jnp.diag(jax.jacfwd(batch)(b)),
        lambda b: jax.vmap(jax.grad(lambda b: batch(b).sum()))(b.reshape(2, 2)).ravel(),
    ],
    ids=["vmap grad", "jit grad vmap", "batch", "grad jit batch", "jacfwd batch", "vmap batch"],
)
def test_transformations_compose_and_a_nan_lane_gives_zero(slopes):
    np.testing.assert_allclose(slopes(jnp.array([1, 3, jnp.nan, 0.5])), [-2, 0, 0, -3], atol=1e-6)


def test_failed_lanes_do_not_poison_what_all_lanes_share():
    problem = ap.Problem(
        lambda x, p: (x - 9) ** 2, lambda x, p: (x - p[0] ** 2 * jnp.sqrt(p[1]), 0.5 - x)
    )

    def total(shared):
        params = shared, jnp.array([1.0, jnp.nan, 0.01, 4.0])
        return ap.solve_batch(problem, 0.0, params, in_axes=(None, (None, 0)), method=QUICK).x.sum()

    np.testing.assert_allclose(jax.jvp(jax.grad(total), (1.0,), (1.0,)), [6, 6], atol=1e-5)


def test_a_shared_matrix_is_not_copied_for_every_lane():
    problem = ap.Problem(lambda x, p: jnp.sum((x - (p[0] @ p[1])[:2]) ** 2))
    vectors = np.random.default_rng(0).normal(size=(2003, 300))

    def total(matrix):
        settings = {"in_axes": (None, (None, 0)), "method": ap.AugPDG(0.4, 1.0)}
        return ap.solve_batch(problem, np.zeros(2), (matrix, vectors), **settings).x.sum()

    matrix = np.eye(300)
    compiled = jax.jit(jax.grad(total)).lower(matrix).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < len(vectors) * matrix.nbytes / 2
    expected = np.outer(np.arange(300) < 2, vectors.sum(axis=0))
    np.testing.assert_allclose(compiled(matrix), expected, atol=1e-6)


def test_degenerate_points():
    def run(b):
        """One row stands twice, one just touches, and an inactive one has a NaN gradient."""
        problem = ap.Problem(
            lambda x, b: (x[0] - 2) ** 2 + (x[1] - b[2]) ** 2 + x[2] ** 2,
            lambda x, b: (x[0] - b[0], 3 * (x[0] - b[1]), x[1] - b[2], jnp.sqrt(x[2] ** 2) - b[0]),
        )
        solution = ap.solve(problem, jnp.zeros(3), b, method=QUICK)
        return solution.x, jnp.stack(solution.multipliers.inequality)

    x, multipliers = jax.jacrev(run)(jnp.ones(3))
    assert np.isfinite(multipliers).all() and np.abs(multipliers).max() < 10
    np.testing.assert_allclose(x @ jnp.array([1.0, 1, 0]), [1, 0, 0], atol=1e-6)
    np.testing.assert_allclose(x[:, 2], [0, 1, 0], atol=1e-6)


def test_a_custom_vjp_is_enough():
    @jax.custom_vjp
    def square(x):
        return x**2

    square.defvjp(lambda x: (square(x), x), lambda x, g: (2 * x * g,))
    problem = ap.Problem(lambda x, b: square(x - 2), lambda x, b: square(x) - b)
    slope = jax.grad(lambda b: ap.solve(problem, 0.0, b, method=ap.Newton()).x)(1.0)
    assert slope == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("method", [ap.Auto(), QUICK], ids=["sparse", "matrix-free"])
def test_a_large_gradient_needs_no_dense_matrix(method):
    capacities = np.tile(S, 500)

    def total(s):
        return ap.solve(SECTION4, (0 * capacities, 0 * capacities), s, method=method).x[0].sum()

    found = without_a_matrix(jax.grad(total), capacities)
    np.testing.assert_allclose(found, 0.5 / np.sqrt(capacities), atol=1e-6)


@pytest.mark.parametrize("many", [False, True], ids=["solve", "solve_batch"])
def test_the_default_inside_a_vmap_that_maps_none_of_its_inputs(many):
    def x(b):
        if many:
            return ap.solve_batch(CLIP, 0.0, b[None], in_axes=(None, 0)).x[0]
        return ap.solve(CLIP, 0.0, b).x

    b = jnp.array(1.5)
    np.testing.assert_allclose(jax.vmap(lambda a: a * x(b))(jnp.arange(3.0)), [0, 1.5, 3])
    assert jax.jacfwd(x)(b) == pytest.approx(1)
    assert jax.hessian(lambda b: x(b) ** 2)(b) == pytest.approx(2)


def test_a_batch_too_long_to_linearise_at_once(monkeypatch):
    monkeypatch.setattr(implicit, "_NUMBERS_AT_ONCE", 200)

    def total(targets, limit):
        problem = ap.Problem(lambda x, t: (x - t) ** 2, lambda x, _: x - limit)
        return jnp.sum(ap.solve_batch(problem, 0.0, targets, in_axes=(None, 0)).x ** 2)

    targets = np.linspace(0.05, 1.95, 20)
    by_target, by_limit = jax.grad(total, (0, 1))(targets, 1.0)
    np.testing.assert_allclose(by_target, np.where(targets < 1, 2 * targets, 0), atol=1e-7)
    assert by_limit == pytest.approx(20)


ROUTES = pytest.mark.parametrize("method", [ap.Auto(), ap.Newton()], ids=["factor", "matrix-free"])


@ROUTES
def test_a_pinned_variable_follows_its_bounds_though_its_multiplier_is_zero(method):
    problem = ap.Problem(
        lambda x, p: (x[1] - 2 * x[0]) ** 2,
        lower=lambda p: jnp.array([p, -jnp.inf]),
        upper=lambda p: jnp.array([p, jnp.inf]),
    )

    def x(p):
        return ap.solve_batch(problem, np.zeros(2), p, in_axes=(None, 0), method=method).x

    found = jax.jvp(x, (np.linspace(0.5, 2, 16),), (np.ones(16),))[1]
    np.testing.assert_allclose(found, np.tile([1, 2], (16, 1)), atol=1e-9)


@ROUTES
def test_a_fixed_variable_with_an_infinite_slope_spoils_no_derivative(method):
    problem = ap.Problem(
        lambda x, p: (x[1] - p + jnp.sqrt(x[0])) ** 2 + jnp.sqrt(x[0]),
        lower=np.array([0, -np.inf]),
        upper=np.array([0, np.inf]),
    )
    for jacobian in (jax.jacfwd, jax.jacrev):
        found = jacobian(lambda p: ap.solve(problem, np.zeros(2), p, method=method).x)(2.0)
        np.testing.assert_allclose(found, [0, 1], atol=1e-9)


@ROUTES
@pytest.mark.parametrize(("dtype", "faint"), [(np.float64, 1e-10), (np.float32, 1e-6)])
def test_regularisation_does_not_decide_a_faintly_curved_direction(method, dtype, faint):
    problem = ap.Problem(lambda x, p: (x[0] + x[1] - 1) ** 2 + faint * (x[0] - x[1] - p) ** 2)
    start = np.array([0.75, 0.25], dtype)
    found = jax.jacfwd(lambda p: ap.solve(problem, start, p, method=method).x)(dtype(0.5))
    # The Hessian's entries are rounded, which changes the faint curvature by this share.
    np.testing.assert_allclose(found, [0.5, -0.5], rtol=np.finfo(dtype).eps / faint)


PINNED = ap.Problem(
    lambda x, p: (x - p["centre"]) @ p["hessian"] @ (x - p["centre"]) / 2,
    equality=lambda x, p: p["row"] @ x - p["level"],
    lower=lambda p: jnp.where(p["fixed"], p["value"], -jnp.inf),
    upper=lambda p: jnp.where(p["fixed"], p["value"], jnp.inf),
)


@ROUTES
@given(seed=st.integers(0, 2**31), digits=st.integers(0, 11), pinned=st.integers(0, 3))
def test_matches_the_closed_form_at_any_condition_number(method, seed, digits, pinned):
    """The solution is the centre, so it follows any change that moves all the data together."""
    rng, n = np.random.default_rng(seed), 8
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    spectrum = 10.0 ** -np.r_[0, rng.uniform(0, digits, n - 5), [digits] * 4]
    centre, row, move = rng.normal(size=(3, n))
    data = {"hessian": basis * spectrum @ basis.T, "row": row, "fixed": np.arange(n) < pinned}

    def x(centre):
        params = data | {"centre": centre, "value": centre, "level": row @ centre}
        return ap.solve(PINNED, centre, params, method=method).x

    found = jax.jvp(x, (centre,), (move,))[1]
    np.testing.assert_allclose(found, move, atol=1e-9 + 1e-14 * 10.0**digits)
