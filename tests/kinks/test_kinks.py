"""Problems with `abs`, `max`, norms and tables solve as they are written."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from internals import model_of
from support import status_of

import augpdg_jax as ap
from augpdg_jax import Problem, Status
from augpdg_jax._kinks import lifting, saddles

TARGET = np.array([3.0, 0.4, -2.0])


def nearest(term):
    return Problem(lambda x: jnp.sum((x - TARGET) ** 2) / 2 + term(x))


def rolled_out(x):
    return jax.lax.scan(lambda total, entry: (total + jnp.abs(entry), None), 0.0, x)[0]


def tariff(x):
    return jnp.where(x < 0, -x, jnp.where(x < 1, x, 1 + 3 * (x - 1))).sum()


# Each term comes with the minimum of `nearest(term)`. All but the last few lie on a kink.
TERMS = {
    "1-norm": (lambda x: jnp.linalg.norm(x, 1), [2, 0, -1]),
    "relu": (lambda x: jax.nn.relu(x).sum(), [2, 0, -2]),
    "minimum": (lambda x: -jnp.minimum(x, 1).sum(), [3, 1, -1]),
    "where": (tariff, [1, 0, -1]),
    "max": (lambda x: 4 * x.max(), [-0.3, -0.3, -2]),
    "infinity norm": (lambda x: 2 * jnp.linalg.norm(x, np.inf), [1.5, 0.4, -1.5]),
    "cummax": (lambda x: 2 * jax.lax.cummax(x)[1:].sum(), [-0.3, -0.3, -2]),
    "2-norm": (lambda x: jnp.sum(x[1:2] ** 2) ** 0.5 + 4 * jnp.hypot(x[0], x[2]), [0, 0, 0]),
    "interp": (
        lambda x: jnp.interp(x, np.array([-9, 0, 9.0]), np.array([9, 0, 9.0])).sum(),
        [2, 0, -1],
    ),
    "scan": (rolled_out, [2, 0, -1]),
    "nested": (lambda x: 2 * jnp.maximum(jnp.abs(x).sum(), 2), [1.5, 0, -0.5]),
    "in a smooth function": (lambda x: jnp.abs(x).sum() ** 2 / 4, [1.75, 0, -0.75]),
    "beside a smooth one": (lambda x: (jnp.abs(x) + optax.huber_loss(x)).sum(), [1, 0, -0.5]),
    "wrong sign": (lambda x: -jnp.abs(x).sum(), [4, 1.4, -3]),
}


@pytest.mark.parametrize("name", TERMS)
def test_each_kind_of_kink(name):
    term, expected = TERMS[name]
    problem = nearest(term)
    found = ap.solve(problem, TARGET)
    assert found.success and found.steps <= 100, found
    np.testing.assert_allclose(found.x, expected, atol=1e-7)
    np.testing.assert_allclose(found.objective, problem.objective(found.x), rtol=1e-12)
    assert (np.asarray(found.x)[np.equal(expected, 0)] == 0).all()


@pytest.mark.parametrize(
    ("order", "units", "expected"),
    [
        (1, [1e-9, 1, 1e9], [2, 0, -1]),
        (2, [1e-9] * 3, TARGET * (1 - 1 / np.linalg.norm(TARGET))),
    ],
)
def test_a_tiny_unit_does_not_pass_for_zero(order, units, expected):
    cost = nearest(lambda u: jnp.linalg.norm(u, order)).objective
    found = ap.solve(Problem(lambda x: cost(x / np.array(units))), np.zeros(3))
    assert found.success
    np.testing.assert_allclose(found.x / np.array(units), expected, atol=1e-7)


# Its minimum is the soft threshold of `a`, as long as the weight is positive.
THRESHOLD = Problem(lambda x, p: (x - p["a"]) ** 2 / 2 + p["weight"] * jnp.abs(x))
LANES = {"a": np.array([2.0, 0.5, -3, 0, 1]), "weight": np.array([1.0, 1, 2, -1, 0])}


def in_a_batch(params):
    return ap.solve_batch(THRESHOLD, 0.0, params, in_axes=(None, 0))


def mapped(params):
    return jax.vmap(lambda lane: ap.solve(THRESHOLD, 0.0, lane))(params)


@pytest.mark.parametrize("solve", [in_a_batch, jax.jit(in_a_batch), jax.jit(mapped)])
def test_the_sign_may_differ_between_lanes(solve):
    found = solve(LANES)
    assert found.success.all()
    # The fourth lane starts on a ridge, and may leave it to either side.
    np.testing.assert_allclose(
        found.x * np.array([1, 1, 1, found.x[3], 1]), [1, 0, -1, 1, 1], atol=1e-8
    )


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_the_derivative_of_the_soft_threshold(transform):
    lanes = LANES | {"a": np.array([2.0, 0.5, -3, 0.5, 1]), "weight": np.array([1, 1, 2, -1, 0.5])}
    solve = lambda p: ap.solve_batch(THRESHOLD, 0.3, p, in_axes=(None, 0))  # noqa: E731
    found = transform(jax.grad(lambda p: solve(p).x.sum()))(lanes)
    np.testing.assert_allclose(found["a"], [1, 0, 1, 1, 1], atol=1e-7)
    np.testing.assert_allclose(found["weight"], [-1, 0, 1, -1, -1], atol=1e-7)


def test_the_objective_has_a_second_derivative():
    least = lambda a: ap.solve(THRESHOLD, 0.3, {"a": a, "weight": 1.0}).objective  # noqa: E731
    assert jax.jit(jax.hessian(least))(0.5) == pytest.approx(1)


def test_float32_with_bounds_that_depend_on_params():
    problem = Problem(lambda x, p: jnp.linalg.norm(x - 1) + jnp.abs(x).sum() / 2, upper=lambda p: p)
    found = ap.solve(problem, np.zeros(2, np.float32), np.array([5.0, 5.0]))
    assert found.success and found.x.dtype == np.float32
    np.testing.assert_allclose(found.x, 1, atol=1e-3)


BALL = Problem(
    lambda x: jnp.sum((x["w"] - TARGET) ** 2) / 2,
    lambda x: {"ball": jnp.abs(x["w"]).sum() - 2, "idle": jnp.abs(x["w"]).max() - 9},
)


@pytest.mark.parametrize("name", ["1-norm", "in a smooth function"])
def test_float32_variables_with_kinks_of_float64_data(name):
    term, expected = TERMS[name]
    found = ap.solve(nearest(lambda x: term(x * np.ones(3))), TARGET.astype(np.float32))
    assert found.success and found.x.dtype == np.float32
    np.testing.assert_allclose(found.x, expected, atol=1e-4)


def test_the_user_sees_their_own_problem(capsys):
    found = ap.solve(BALL, {"w": np.ones(3)}, verbose=True)
    np.testing.assert_allclose(found.x["w"], [1.5, 0, -0.5], atol=1e-8)
    assert found.multipliers.inequality == {"ball": pytest.approx(1.5), "idle": 0}
    assert found.multipliers.lower["w"].shape == (3,)
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("problem: 3 variables, 2 inequalities") and "abs" in lines[1]
    assert float(lines[-2].split()[1]) == pytest.approx(float(found.objective))
    assert ap.explain(BALL, found).names == ("inequality['ball']",)
    again = ap.solve(BALL, found.x, multipliers=found.multipliers)
    assert again.success and again.steps <= 2


def test_minimize_shows_its_callback_the_users_variables():
    seen = []
    found = ap.minimize(nearest(TERMS["1-norm"][0]).objective, TARGET, callback=seen.append)
    assert found.success and len(seen) == found.nit
    np.testing.assert_allclose([found.x, seen[-1]], [[2, 0, -1]] * 2, atol=1e-7)


def test_multistart_finds_both_sides_of_a_ridge():
    found = ap.multistart(
        Problem(lambda x: x**2 - jnp.abs(x)), 0.0, key=jax.random.key(0), count=16
    )
    np.testing.assert_allclose(np.sort(found.minima.x), [-0.5, 0.5], atol=1e-7)


@pytest.mark.parametrize("outer", [lambda f: f, jnp.exp])
def test_a_point_that_is_stationary_on_one_side_of_a_ridge_is_left(outer):
    found = ap.solve(Problem(lambda x: outer(x**2 - jnp.maximum(x, 0))), -1.0)
    assert found.success and found.x == pytest.approx(0.5)


def test_a_kink_that_is_limited_from_both_sides():
    def ring(x):
        size = jnp.abs(x).sum()
        return size - 2, 1 - size

    found = ap.solve(Problem(lambda x: x @ (x * np.array([1, 3])), ring), np.array([0.3, 0.2]))
    assert found.success
    np.testing.assert_allclose(np.abs(found.x), [0.75, 0.25], atol=1e-7)


def test_saturation_in_an_equality():
    cost = lambda x: (x[1] - 3) ** 2 + 0.1 * x[0] ** 2  # noqa: E731
    found = ap.solve(Problem(cost, equality=lambda x: x[1] - jnp.clip(x[0], -1, 1)), np.zeros(2))
    assert found.success and found.steps <= 100
    np.testing.assert_allclose(found.x, 1, atol=1e-7)


def test_a_relu_network_ends_at_a_minimum_that_lies_on_its_kinks():
    rng = np.random.default_rng(1)
    first, bias, last = rng.normal(size=(12, 3)), rng.normal(size=12), rng.normal(size=12) + 1
    cost = lambda x: jnp.tanh(last @ jax.nn.relu(first @ x + bias) / 20) + x @ x / 100  # noqa: E731
    found = ap.solve(Problem(cost), np.ones(3))
    assert found.success and np.abs(first @ found.x + bias).min() < 1e-8
    nearby = found.x[None] + 1e-5 * rng.normal(size=(2000, 3))
    assert jax.vmap(cost)(nearby).min() >= found.objective - 1e-13


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (Problem(lambda x: jnp.abs(x[0] - x[1]) - x[0]), Status.UNBOUNDED),
        (Problem(lambda x: x @ x, lambda x: (jnp.abs(x).sum() - 1, 2 - x[0])), Status.INFEASIBLE),
    ],
)
def test_a_problem_with_no_solution(problem, status):
    assert status_of(ap.solve(problem, np.array([0.3, 0.1]))) == status


SMOOTH = {
    "logsumexp": jax.nn.logsumexp,
    "softplus": lambda x: (jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))).sum(),
    "huber": lambda x: jnp.where(jnp.abs(x) < 1, x**2 / 2, jnp.abs(x) - 0.5).sum(),
    "guard": lambda x: -jnp.log(jnp.maximum(x[0], 1e-12)),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_that_is_written_with_kinks_is_solved_as_written(name, capsys):
    problem = nearest(SMOOTH[name])
    found = ap.solve(problem, TARGET, verbose=True)
    assert found.success and np.abs(jax.grad(problem.objective)(found.x)).max() < 1e-7
    assert "made smooth" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("term", "is_searched"),
    [
        (lambda x: jnp.sqrt(1 + jnp.linalg.norm(x - 5)), False),
        (lambda x: optax.huber_loss(x.sum() - 4), False),
        (lambda x: jnp.min(x * np.array([1, -1, 2]) + np.array([0, 1, 4])) ** 2, False),
        (lambda x: jnp.maximum(x[2], 0) ** 2, True),
        (lambda x: jnp.min(jnp.stack([x[2], -x[2], x[0]])) ** 2, True),
    ],
)
def test_a_solution_with_zeros_is_searched_around_only_on_a_kink(term, is_searched, monkeypatch):
    """The search takes several times as long as a smooth problem's solve."""
    asked, escape = [], saddles.escape

    def spy(model, x, wanted, tol):
        jax.debug.callback(asked.append, wanted)
        return escape(model, x, wanted, tol)

    monkeypatch.setattr(saddles, "escape", spy)
    found = ap.solve(Problem(nearest(term).objective, lower=0), np.ones(3))
    jax.effects_barrier()
    assert found.success and found.x[2] < 1e-8
    assert asked == [is_searched]


def test_the_log_under_jit_shows_only_the_rounds_that_run(capsys):
    found = jax.jit(lambda p: ap.solve(THRESHOLD, 0.3, p, verbose=True))({"a": 0.5, "weight": 1.0})
    jax.effects_barrier()
    assert found.x == 0 and capsys.readouterr().out.count("round:") == 1


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_softened_solve_ends_on_the_users_own_functions(transform, capsys):
    rng = np.random.default_rng(0)
    inputs, start = np.c_[rng.normal(size=(30, 2)), np.ones(30)], rng.normal(size=(4, 3))
    targets = np.sin(inputs[:, 0]) + np.abs(inputs[:, 1])

    def loss(w, decay):
        outputs = jax.nn.relu(inputs @ w[:3]) @ w[3]
        return jnp.mean(jnp.abs(outputs - targets)) + decay * jnp.sum(w**2)

    def least(decay):
        found = ap.solve(Problem(loss), start, decay, verbose=True)
        return found.objective, found

    (value, found), slope = transform(jax.value_and_grad(least, has_aux=True))(1e-3)
    jax.effects_barrier()
    rounds = [line for line in capsys.readouterr().out.splitlines() if line.startswith("round:")]
    assert any("softened" in line for line in rounds) and "made smooth" in rounds[-1]
    assert found.success
    np.testing.assert_allclose([value, slope], [loss(found.x, 1e-3), jnp.sum(found.x**2)], 1e-6)


def with_a_jump(x):
    return jnp.sum((x - 1) ** 2) + jnp.where(x[0] > 0.5, x[0] + 2, 0)


def largest_eigenvalue(x):
    return jnp.linalg.eigvalsh(jnp.array([[x[0], x[1]], [x[1], -x[0]]]))[-1] + (x[0] - 0.1) ** 2


def with_a_loop(x):
    _, y = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, abs(c[1] - 1)), (1, x))
    return y.sum() + x @ x / 10


@jax.custom_vjp
def magnitude(x):
    return jnp.abs(x)


magnitude.defvjp(lambda x: (magnitude(x), x), lambda x, weight: (jnp.sign(x) * weight,))


def with_a_rule(x):
    return magnitude(x - 1).sum() + x @ x / 10


def test_a_kink_beside_a_while_loop_is_rewritten():
    def root(a):
        return jax.lax.while_loop(lambda r: r * r - a > 1e-12 * a, lambda r: (r + a / r) / 2, a + 1)

    def objective(x):
        return root(1 + jnp.sum((x - TARGET) ** 2)) ** 2 / 2 + jnp.abs(x).sum()

    found = ap.solve(Problem(objective), np.ones(3))
    assert found.success and found.x[1] == 0
    np.testing.assert_allclose(found.x, [2, 0, -1], atol=1e-6)


@pytest.mark.parametrize(
    ("objective", "name"),
    [
        (with_a_jump, "where"),
        (largest_eigenvalue, "eigh"),
        (with_a_loop, "abs inside a while_loop"),
        (with_a_rule, "abs inside a custom_vjp"),
    ],
)
def test_what_is_out_of_reach_ends_soon_and_is_named(objective, name):
    problem, x0 = Problem(objective), np.array([0.2, 0.3])
    found = ap.solve(problem, x0)
    assert status_of(found) == Status.STALLED and found.steps <= 200
    assert found.objective < objective(x0)
    text, line = ap.explain(problem, found).text, objective.__code__.co_firstlineno + 1
    assert f"{name} in the objective, at " in text and f"test_kinks.py:{line}" in text
    assert "float64" not in text + found.message


def test_the_accelerators_path(no_machine_code):
    found = jax.jit(in_a_batch)(LANES)
    assert found.success.all()
    np.testing.assert_allclose(np.abs(found.x), [1, 0, 1, 1, 1], atol=1e-8)


@pytest.mark.parametrize(
    "term",
    [
        lambda x: jax.scipy.linalg.expm(jnp.outer(x, x)).sum(),
        lambda x: x[0] * jnp.maximum(jnp.floor(x[1]), 0),
        lambda x: x[0] / jax.lax.stop_gradient(jnp.abs(x).max()),
    ],
)
def test_a_kink_that_no_derivative_passes_through_is_not_rewritten(term):
    assert lifting.examine(model_of(nearest(term), TARGET))[1] is None


def test_a_largest_magnitude_without_a_derivative_keeps_its_abs():
    size = lambda x: jax.lax.stop_gradient(jnp.abs(x).max())  # noqa: E731
    found = ap.solve(nearest(lambda x: jnp.abs(x[2]) - 0.1 * x[1] * size(x - 9)), np.ones(3))
    np.testing.assert_allclose(found.x, [3, 1.4, -1], atol=1e-7)
