"""Whole batches of one model with kinks, since a weakness often shows in only a few draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import model_of

import augpdg_jax as ap
from augpdg_jax import Problem
from augpdg_jax._kinks import lifting
from augpdg_jax._kinks.sight import look
from augpdg_jax._kinks.state import blank_course

LANES = 256
RAMP = np.linspace(0.1, 1, 8)


def solved(problem, x0, data):
    found = ap.solve_batch(problem, x0, data, in_axes=(None, 0))
    assert found.success.all(), np.flatnonzero(~found.success)
    return found


def test_friction_cones_whose_contacts_may_carry_no_force():
    rng = np.random.default_rng(0)
    normals = rng.normal(size=(LANES, 6, 3))
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    first = np.cross(normals, rng.normal(size=normals.shape))
    first /= np.linalg.norm(first, axis=2, keepdims=True)
    frames = np.stack([first, np.cross(normals, first), -normals], axis=-1)
    grasps = np.concatenate([frames, np.cross(normals[..., None], frames, axis=2)], axis=2)
    pressing = rng.uniform(size=(LANES, 6, 1)) * np.array([[[0.2, 0.1, 1]]])
    problem = Problem(
        lambda f, _: jnp.linalg.norm(f, axis=1).sum(),
        lambda f, _: jnp.linalg.norm(f[:, :2], axis=1) - f[:, 2] / 2,
        lambda f, p: jnp.einsum("kij,kj->i", p[0], f) - p[1],
    )
    data = grasps, np.einsum("nkij,nkj->ni", grasps, pressing)
    found = solved(problem, np.zeros((6, 3)), data)
    assert (np.abs(found.x).max(axis=2) < 1e-7).any(axis=1).mean() > 0.5
    assert (found.objective <= np.linalg.norm(pressing, axis=2).sum(axis=1) + 1e-7).all()
    assert found.steps.mean() < 45


def test_isotropic_total_variation_takes_few_steps():
    rng = np.random.default_rng(0)
    images = np.kron(rng.random((64, 2, 2)), np.ones((1, 6, 6))) + rng.normal(0, 0.1, (64, 12, 12))

    def cost(u, image):
        slopes = jnp.hypot(u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1])
        return jnp.sum((u - image) ** 2) + slopes.sum() / 5

    assert np.median(solved(Problem(cost), np.zeros((12, 12)), images).steps) < 45


@pytest.mark.parametrize("axis", [1, None], ids=["each entry", "all entries"])
def test_lengths_of_complex_numbers_are_thresholded(axis):
    """A Fourier transform keeps lengths, so the answer only shrinks the spectrum."""

    def spectrum(x):
        return jnp.fft.fft(x[:, 0] + 1j * x[:, 1], norm="ortho")[:, None]

    def cost(x, signal):
        lengths = jnp.abs(spectrum(x)) if axis else jnp.linalg.norm(spectrum(x))
        return jnp.sum((x - signal) ** 2) / 2 + lengths.sum()

    signals = (
        np.random.default_rng(0).normal(size=(16, 8, 2)) * np.geomspace(0.1, 2, 16)[:, None, None]
    )
    found = solved(Problem(cost), np.ones((8, 2)), signals)
    for x, given in zip(found.x, map(spectrum, signals), strict=True):
        shrunk = given * np.maximum(1 - 1 / np.linalg.norm(given, axis=axis, keepdims=True), 0)
        np.testing.assert_allclose(spectrum(x), shrunk, atol=1e-6)
    assert found.steps.max() < 100


def test_the_largest_of_many_lengths_when_most_have_no_price():
    rng = np.random.default_rng(0)
    response = np.exp(-1j * np.outer(np.linspace(1, np.pi, 40), np.arange(11)))
    problem = Problem(
        lambda h, weights: jnp.max(weights * jnp.hypot(response.real @ h, response.imag @ h)),
        equality=lambda h, _: h.sum() - 1,
    )
    assert solved(problem, np.full(11, 1 / 11), rng.uniform(1, 2, (LANES, 40))).steps.max() < 100


def test_a_kink_with_no_weight_beside_others_that_end_at_zero():
    """The weightless kink calls for a check, which must not take rounding errors for scales."""
    returns = np.random.default_rng(0).normal(0.05, 0.1, (200, 12))

    def cost(x, aversion):
        weights, level = x[:-1], x[-1]
        shortfall = level + 20 * jnp.maximum(-returns @ weights - level, 0).mean()
        fees = 0 * aversion * jnp.abs(weights - 1 / 12).sum()
        return aversion * shortfall + fees - returns.mean(axis=0) @ weights + weights @ weights / 10

    problem = Problem(cost, equality=lambda x, _: x[:-1].sum() - 1, lower=[*[0] * 12, -np.inf])
    found = solved(problem, np.append(np.full(12, 1 / 12), 0), np.geomspace(0.02, 3, LANES))
    assert found.steps.max() < 40


def test_warm_starts_of_a_rocket_that_mostly_coasts():
    def arrival(thrust, p):
        speed = jnp.cumsum(thrust, axis=0) + p[1][None]
        return p[0] + speed.sum(axis=0), speed[-1]

    def burn(thrust):
        return jnp.linalg.norm(thrust, axis=1)

    problem = Problem(lambda u, _: burn(u).sum(), lambda u, _: burn(u) - 1, arrival)
    rng = np.random.default_rng(0)
    states = rng.normal(size=(2 * LANES, 2, 3)) * np.array([[[3], [0.5]]])
    old = solved(problem, np.zeros((12, 3)), states)
    states *= 1 + rng.normal(size=states.shape) / 100
    new = ap.solve_batch(problem, old.x, states, in_axes=0, multipliers=old.multipliers)
    assert new.success.all() and np.median(new.steps) < 10 and new.steps.max() < 400


def variation(u):
    return jnp.hypot(u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]).sum()


def test_a_limit_on_total_variation_agrees_with_a_penalty_on_it():
    images = np.random.default_rng(0).normal(size=(LANES, 5, 5)) / 2 + np.tri(5)[None]
    limited = Problem(lambda u, p: jnp.sum((u - p) ** 2), lambda u, _: variation(u) - 4)
    found = solved(limited, np.zeros((5, 5)), images)
    penalised = Problem(lambda u, p: jnp.sum((u - p[0]) ** 2) + p[1] * variation(u))
    again = solved(penalised, np.zeros((5, 5)), (images, found.multipliers.inequality))
    np.testing.assert_allclose(found.x, again.x, atol=1e-5)


def test_saturation_in_the_dynamics_agrees_with_bounds_on_the_input():
    """The states decay to zero, so the first round ends at a point with many tiny entries."""
    starts = 4 * np.random.default_rng(0).normal(size=LANES)

    def steering(saturate, **bounds):
        def dynamics(v, first):
            return v[0] - 0.95 * jnp.append(first, v[0][:-1]) - saturate(v[1])

        problem = Problem(lambda v, _: v[0] @ v[0] + v[1] @ v[1] / 10, None, dynamics, **bounds)
        return solved(problem, (np.zeros(8), np.zeros(8)), starts).objective

    bounded = steering(lambda u: u, lower=(-np.inf, -1), upper=(np.inf, 1))
    np.testing.assert_allclose(steering(lambda u: jnp.clip(u, -1, 1)), bounded, rtol=1e-7)


def test_the_round_as_written_gives_up_soon_at_a_kink():
    def cost(w, p):
        trades = jnp.abs(w - p[1])
        return w @ w - p[0] @ w + jnp.sum(0.1 * trades + 0.3 * trades**1.5)

    rng = np.random.default_rng(0)
    data = rng.normal(size=(LANES, 8)) / 5, rng.dirichlet(np.ones(8), LANES)
    found = solved(Problem(cost, equality=lambda w, _: w.sum() - 1), np.zeros(8), data)
    assert np.percentile(found.steps, 90) < 60


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_repeated_eigenvalue_ends_the_solve_soon(dtype):
    problem = Problem(
        lambda x, a: jnp.linalg.eigvalsh(a + a.T + jnp.diag(x))[-1], equality=lambda x, _: x.sum()
    )
    matrices = np.random.default_rng(0).normal(size=(2 * LANES, 4, 4)).astype(dtype)
    found = ap.solve_batch(problem, np.zeros(4, dtype), matrices, in_axes=(None, 0))
    assert (found.status == ap.Status.STALLED).sum() > 50 and found.steps.max() <= 200


def test_a_soft_maximum_of_eigenvalues_is_not_taken_for_a_kink():
    def largest(x, a):
        return jax.nn.logsumexp(100 * jnp.linalg.eigvalsh(a + a.T + jnp.diag(x))) / 100

    matrices = np.random.default_rng(0).normal(size=(LANES // 4, 6, 6))
    solved(Problem(largest, equality=lambda x, _: x.sum()), np.zeros(6), matrices)


def assert_local_minima(problem, found, data):
    """No point of a sample beside a solution is both lower and feasible."""
    moves = 1e-5 * np.random.default_rng(1).normal(size=(500, *found.x.shape[1:]))

    def lowest(x, p):
        feasible = problem.inequality(x, p) <= 0 if problem.inequality else True
        return jnp.where(feasible, problem.objective(x, p), jnp.inf)

    least = jax.vmap(lambda x, p: jax.vmap(lowest, (0, None))(x[None] + moves, p).min())(
        found.x, data
    )
    assert (least > found.objective - 1e-8)[found.success].all()


@pytest.mark.parametrize("error", [jnp.square, jnp.abs])
def test_a_fit_of_a_relu_network_ends_at_a_local_minimum(error):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(40, 3))
    targets = np.sin(inputs[:, 0]) + np.abs(inputs[:, 1]) + 0.1 * rng.normal(size=(32, 40))

    def loss(w, target):
        outputs = jax.nn.relu(inputs @ w[:3] + w[3:4]) @ w[4]
        return jnp.mean(error(outputs - target)) + 1e-3 * jnp.sum(w**2)

    starts = rng.normal(size=(32, 5, 3))
    found = ap.solve_batch(Problem(loss), starts, targets, in_axes=0, max_steps=600)
    assert found.success.mean() > 0.9
    assert (found.objective < error(targets).mean(axis=1)).all()  # Zero weights would cost this.
    assert_local_minima(Problem(loss), found, targets)


def test_the_nearest_input_that_lowers_a_network_s_output():
    """The start is the objective's minimum, so it has no slope by which to scale a penalty."""
    rng = np.random.default_rng(0)
    first, second, last = rng.normal(size=(16, 6)), rng.normal(size=(16, 16)), rng.normal(size=16)

    def output(x):
        return last @ jax.nn.relu(second @ jax.nn.relu(first @ x + 0.3) / 4) / 4

    problem = Problem(lambda x, p: jnp.sum((x - p) ** 2), lambda x, p: output(x) - output(p) + 0.5)
    inputs = rng.normal(size=(64, 6))
    found = ap.solve_batch(problem, inputs, inputs, in_axes=0)
    assert found.success.mean() > 0.95
    assert_local_minima(problem, found, inputs)


def test_friction_and_saturation_in_the_dynamics_from_an_infeasible_start():
    def dynamics(plan, first):
        (angle, speed), torque = jnp.concatenate([first[None], plan[:-1, :2]]).T, plan[:, 2]
        push = jnp.clip(torque, -1, 1) - jnp.sin(angle) - 0.3 * jnp.abs(speed)
        return plan[:, :2] - jnp.c_[angle + 0.2 * speed, speed + 0.2 * push]

    problem = Problem(lambda plan, _: jnp.sum(plan**2 * np.array([[1, 1, 0.01]])), None, dynamics)
    states = 2 * np.random.default_rng(0).normal(size=(LANES, 2))
    found = ap.solve_batch(problem, np.zeros((15, 3)), states, in_axes=(None, 0))
    assert found.success.mean() > 0.97


def test_a_jump_beside_the_point_does_not_loosen_the_stopping_test():
    rng = np.random.default_rng(0)
    matrix, targets = rng.normal(size=(12, 4)), rng.normal(size=(32, 12))

    def cost(x, target):
        misfit = jnp.sum((jax.nn.relu(matrix @ x) - target) ** 2)
        return misfit + jnp.sum(30 * (x - 1) ** 2 + jnp.where(x > 0.2, 3000.0, 0))

    found = ap.solve_batch(Problem(cost), np.zeros(4), targets, in_axes=(None, 0))
    assert_local_minima(Problem(cost), found, targets)


def test_a_sort_beside_other_kinks_ends_within_200_steps():
    rng = np.random.default_rng(0)
    matrix, targets = rng.normal(size=(12, 4)), rng.normal(size=(32, 12))

    def cost(x, target):
        ranked = jnp.sort(jnp.abs(matrix @ x - target)) @ np.linspace(0, 1, 12)
        return ranked + jnp.abs(x).sum() + x @ x

    found = ap.solve_batch(Problem(cost), np.zeros(4), targets, in_axes=(None, 0))
    stalled = found.status == ap.Status.STALLED
    assert stalled.any() and (stalled | found.success).all() and found.steps.max() <= 200
    assert (found.objective <= jax.vmap(cost, (None, 0))(np.zeros(4), targets) + 1e-6).all()


def test_a_jump_beside_the_point_does_not_hide_a_violation():
    limit = lambda x: jnp.abs(x[0]) + jnp.where(x[1] > 1, 1e4, 0) - 1  # noqa: E731
    x, tol = jnp.array([2.0, 1.0]), jnp.array(1e-8)
    model, found = lifting.examine(model_of(Problem(jnp.sum, limit), x))
    blank = blank_course(found, ())
    seen = look(found, model, x, jnp.ones(1), blank, blank.modes.penalty > 0, jnp.ones(2), tol)
    assert seen.violation > 0.1


@pytest.mark.parametrize("centre", [0, 1])
def test_a_censored_fit_does_not_end_where_all_its_kinks_meet(centre):
    rng = np.random.default_rng(0)
    inputs, truths = rng.normal(size=(20, 5)), rng.normal(size=(LANES, 5))
    outputs = np.maximum(truths @ inputs.T + 0.3 * rng.normal(size=(LANES, 20)), 0)
    problem = Problem(lambda x, y: jnp.abs(jnp.maximum(inputs @ (x - centre), 0) - y).sum())
    found = ap.solve_batch(problem, centre + rng.normal(size=(LANES, 5)), outputs, in_axes=0)
    assert found.success.mean() > 0.98
    # From the centre, the way to the truth leads downhill.
    assert np.abs(found.x[found.success] - centre).max(axis=1).min() > 1e-3


def dead_neuron(w):
    """At zero weights, this loss has no slope, and curves upward on the pieces that JAX picks."""
    return ((w[0] * jax.nn.relu(w[1] * RAMP) - RAMP) ** 2).sum() + w @ w


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_dead_neuron_is_revived(transform):
    found = transform(lambda start: ap.solve(Problem(dead_neuron), start))(np.array([1.0, -1.0]))
    assert found.success
    np.testing.assert_allclose(found.x, np.sqrt(1 - 1 / (RAMP @ RAMP)), rtol=1e-6)


def test_a_solve_that_is_cut_short_after_a_saddle_reports_the_residuals_of_its_point():
    problem = Problem(dead_neuron)
    for limit in range(1, 6):
        found = ap.solve(problem, np.array([1.0, -1.0]), max_steps=limit)
        assert found.status == ap.Status.MAX_STEPS
        slope = np.abs(jax.grad(dead_neuron)(found.x)).max()
        assert slope < 1e-6 or found.residuals.stationarity > 1e-6


def test_no_point_of_a_path_stays_on_a_corner_that_it_can_slide_off():
    def length(points, ends):
        return jnp.sum(jnp.diff(jnp.concatenate([ends[:1], points, ends[1:]]), axis=0) ** 2)

    rng = np.random.default_rng(0)
    starts = rng.normal(size=(8 * LANES, 6, 2))
    ends = np.array([[-3, 0], [3, 0]]) + rng.normal(0, 0.5, (8 * LANES, 2, 2))
    around_a_box = Problem(length, lambda points, _: 1 - jnp.abs(points).max(axis=1))
    found = ap.solve_batch(around_a_box, starts, ends, in_axes=0)
    assert found.success.all()
    on_a_corner = np.isclose(np.abs(found.x), 1).all(axis=2)
    outward_slopes = jax.vmap(jax.grad(length))(found.x, ends) * np.sign(found.x)
    assert (outward_slopes[on_a_corner] < 1e-6).all()


def test_a_rational_fit_is_not_solved_far_along_an_endless_valley():
    s = np.linspace(0, 1, 20)
    error = Problem(lambda x, p: jnp.abs((x[0] + x[1] * s) / (1 + x[2] * s) - jnp.exp(p * s)).max())
    rates = np.linspace(0.3, 1.5, LANES)
    found = ap.solve_batch(error, np.array([1.0, 0, 0]), rates, in_axes=(None, 0))
    assert np.abs(found.x[found.success]).max() < 1e4


def test_in_float32_the_curvature_at_an_apex_excuses_no_slope():
    """A square-root lasso with few rows often fits its data exactly."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(LANES, 8, 15)), rng.normal(size=(LANES, 8)), rng.uniform(size=LANES)
    problem = Problem(lambda x, p: jnp.linalg.norm(p[0] @ x - p[1]) + p[2] * jnp.abs(x).sum())
    exact = solved(problem, np.zeros(15), data).objective
    single = jax.tree.map(np.float32, (np.zeros(15), data))
    found = ap.solve_batch(problem, *single, in_axes=(None, 0))
    assert found.success.mean() > 0.98
    np.testing.assert_allclose(found.objective[found.success], exact[found.success], 1e-2, 1e-3)


def test_in_float32_a_floor_that_proves_too_low_is_raised():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(2 * LANES, 6, 2)), rng.exponential(size=(2 * LANES, 6)) ** 2
    problem = Problem(lambda x, p: p[1] @ jnp.linalg.norm(x[None] - p[0], axis=1))
    solved(problem, *jax.tree.map(np.float32, (np.zeros(2), data)))


def test_a_sort_beside_other_kinks_ends_the_solve_in_a_few_rounds():
    rng = np.random.default_rng(0)
    matrix, weights = rng.normal(size=(6, 3)), np.arange(6) / 4

    def cost(x, p):
        ranked = jnp.abs(jnp.sort(matrix @ x) * weights - p).sum()
        return 1000 + ranked + jnp.abs(jnp.sin(matrix @ x + p)).max() + x @ x / 10

    problem, data = Problem(cost, lower=-1, upper=1), rng.normal(size=(64, 6))
    found = ap.solve_batch(problem, np.zeros(3), data, in_axes=(None, 0))
    assert (found.status == ap.Status.STALLED).any() and found.steps.max() < 600


def test_a_guard_does_not_make_a_sharp_but_smooth_valley_fail():
    def cost(x):
        guarded = jnp.maximum(1 + (x[0] - 1) ** 2, 1e-10)
        return jnp.sqrt(1e-8 + (x[1] - x[0] ** 2) ** 2) + 0.1 * jnp.log(guarded)

    found = ap.solve_batch(Problem(cost), np.random.default_rng(0).normal([-1, 2], 0.1, (16, 2)))
    assert found.success.all()
    np.testing.assert_allclose(found.x, 1, atol=1e-5)
