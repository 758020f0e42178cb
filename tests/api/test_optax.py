import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import SECTION4, S, flat

import augpdg_jax as ap


def train(optimizer, objective, x, steps, extras=None, state=None):
    def step(carry, extra):
        x, state = carry
        updates, state = optimizer.update(jax.grad(objective)(x), state, x, **extra or {})
        return (optax.apply_updates(x, updates), state), None

    return jax.lax.scan(step, (x, state or optimizer.init(x)), extras, length=steps)[0]


def test_sgd_is_iteration_7():
    def equality(x):
        return x[1].sum() - 1

    problem, x0 = ap.Problem(SECTION4.objective, SECTION4.inequality, equality), (S, -S / 3)
    optimizer = ap.constrained(optax.sgd(0.02), problem.inequality, equality, 0.1, 0.02)
    assert isinstance(optimizer, optax.GradientTransformationExtraArgs)
    x, state = train(optimizer, problem.objective, x0, 200)
    path = ap.trajectory(problem, x0, steps=200, method=ap.AugPDG(0.02, 0.1))
    expected = jax.tree.map(lambda a: a[-1], (path.x, path.multipliers))
    np.testing.assert_allclose(flat((x, state.multipliers)), flat(expected), atol=1e-12)


def test_schedules():
    optimizer = ap.constrained(
        optax.sgd(0.1), lambda x: 1 - x, rho=lambda k: 2.0 + k, dual_step=lambda k: 0.1 * (k + 1)
    )
    x = lam = 0.0
    for rho, dual_step in ((2, 0.1), (3, 0.2), (4, 0.3)):
        y = max(rho * (1 - x) + lam, 0)
        x, lam = x - 0.1 * (2 * x - y), lam + dual_step / rho * (y - lam)
    found, state = train(optimizer, jnp.square, 0.0, 3)
    np.testing.assert_allclose([found, state.multipliers.inequality], [x, lam])


@pytest.mark.parametrize(
    "cap",
    [
        lambda x, batch: x["w"].sum() - batch.mean(),
        lambda x, **extra: x["w"].sum() - extra["batch"].mean(),
    ],
)
def test_adam_in_a_chain_with_minibatches(cap):
    inner = ap.constrained(optax.adam(0.02), cap, lambda x: x["w"][0] - x["w"][1])
    x = {"w": jnp.zeros(2, "float32")}
    extras = {"batch": np.ones((1500, 4)), "ignored": np.zeros(1500)}
    x, state = train(
        optax.chain(optax.clip(100), inner), lambda x: jnp.sum((x["w"] - 2) ** 2), x, 1500, extras
    )
    np.testing.assert_allclose(x["w"], [0.5, 0.5], atol=1e-3)
    assert state[1].multipliers.inequality == pytest.approx(3, abs=1e-2)
    assert state[1].multipliers.inequality.dtype == np.float32


def test_several_constraints_that_need_a_keyword():
    optimizer = ap.constrained(optax.sgd(0.1), lambda x, limit: {"cap": x - limit})
    x = jnp.array([1.0, 3.0])
    state = jax.jit(optimizer.update)(0 * x, optimizer.init(x), x, limit=2.0)[1]
    np.testing.assert_allclose(state.multipliers.inequality["cap"], [0, 0.1])
    start = optimizer.init(x, limit=2.0)
    state = train(optimizer, jnp.sum, x, 1, {"limit": np.full(1, 2.0)}, start)[1]
    np.testing.assert_allclose(state.multipliers.inequality["cap"], [0, 0.1])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rho": 0}, "rho must be positive"),
        ({"dual_step": 2}, "dual_step must be between"),
        ({"inequality": 1}, "inequality must be a function"),
        ({"multipliers": ap.Multipliers(-1.0)}, "must be at least 0"),
        ({}, "update needs the parameters"),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ap.constrained(optax.sgd(0.1), **settings).update(0.0, None)


def at_least_one(optimizer, **settings):
    return ap.constrained(optimizer, lambda x: 1 - x, **settings)


@pytest.mark.parametrize("inside", [True, False])
def test_multipliers_wait_for_accumulated_steps(inside):
    sgd = optax.sgd(0.1)
    whole = (
        at_least_one(optax.MultiSteps(sgd, 3)) if inside else optax.MultiSteps(at_least_one(sgd), 3)
    )
    for steps, expected in ((2, [0, 0]), (3, [0.1, 0.1]), (6, [0.18, 0.19])):
        x, state = train(whole, jnp.square, jnp.zeros(()), steps)
        multipliers = (state if inside else state.inner_opt_state).multipliers
        np.testing.assert_allclose([x, multipliers.inequality], expected, atol=1e-12)


@pytest.mark.parametrize("inside", [True, False])
def test_a_skipped_batch_leaves_the_multipliers(inside):
    sgd, skip, x = optax.sgd(0.1), lambda inner: optax.apply_if_finite(inner, 5), jnp.zeros(())
    whole = at_least_one(skip(sgd)) if inside else skip(at_least_one(sgd))
    for gradient, expected in ((jnp.nan, 0), (0.0, 0.1)):
        step, state = whole.update(jnp.array(gradient), whole.init(x), x)
        multipliers = (state if inside else state.inner_state).multipliers
        np.testing.assert_allclose([step, multipliers.inequality], [expected] * 2)


def test_multipliers_wait_for_apply_every():
    optimizer = at_least_one(optax.chain(optax.sgd(0.1), optax.apply_every(2)))
    for steps, expected in ((1, [0, 0]), (2, [0.2, 0.1])):
        x, state = train(optimizer, jnp.square, jnp.zeros(()), steps)
        np.testing.assert_allclose([x, state.multipliers.inequality], expected, atol=1e-12)


def test_a_batch_that_multi_steps_skips_leaves_the_multipliers():
    inner = optax.MultiSteps(optax.sgd(0.1), 1, should_skip_update_fn=optax.skip_not_finite)
    optimizer, x = at_least_one(inner), jnp.zeros(())
    state = optimizer.init(x)
    for gradient, expected in ((jnp.nan, 0), (0.0, 0.1), (jnp.nan, 0.1)):
        state = optimizer.update(jnp.array(gradient), state, x)[1]
        assert state.multipliers.inequality == pytest.approx(expected)


@pytest.mark.parametrize("inside", [True, False])
def test_lookahead(inside):
    sgd, ahead = optax.sgd(0.1), lambda inner: optax.lookahead(inner, 3, 0.5)
    whole = at_least_one(ahead(sgd)) if inside else ahead(at_least_one(sgd))
    x = optax.LookaheadParams.init_synced(jnp.zeros(()))
    state, update = whole.init(x), jax.jit(whole.update)
    for _ in range(600):
        steps, state = update(2 * x.fast, state, x)
        x = optax.apply_updates(x, steps)
    assert x.slow == pytest.approx(1, abs=1e-4)


def test_injected_hyperparameters():
    factory = optax.inject_hyperparams(ap.constrained, static_args="inequality")
    optimizer, x = factory(optax.sgd(0.1), lambda x: 1 - x, rho=1.0, dual_step=0.1), jnp.zeros(())
    state = optimizer.init(x)
    state.hyperparams["dual_step"] = jnp.array(0.5)
    assert jax.jit(optimizer.update)(x, state, x)[1].inner_state.multipliers.inequality == 0.5


def test_tree_map_params_leaves_the_multipliers():
    optimizer = ap.constrained(optax.adam(0.1), lambda x: 1 - x["w"])
    state = optax.tree_map_params(optimizer, lambda a: a + 7, optimizer.init({"w": jnp.zeros(2)}))
    assert state.inner_state[0].mu["w"].tolist() == [7, 7]
    assert state.multipliers.inequality.tolist() == [0, 0]


def test_gradients_that_would_broadcast_are_refused():
    optimizer, x = ap.constrained(optax.sgd(0.1), lambda x: 1 - x["w"]), {"w": np.zeros(3)}
    with pytest.raises(ValueError, match=r"(?s)gradients must be shaped like.*'w'.*\(1,\).*\(3,\)"):
        optimizer.update({"w": np.zeros(1)}, optimizer.init(x), x)
