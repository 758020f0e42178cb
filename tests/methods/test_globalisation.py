"""The default finds its way from a poor start, gives up quickly, and uses every step it may."""

import jax
import jax.numpy as jnp
import numpy as np
import planted
import pytest
from support import status_of

import augpdg_jax as ap
from augpdg_jax import Problem, Status


def test_many_inactive_constraints_do_not_outweigh_the_objective():
    """A fit of an extreme-value law, whose support must hold every data point."""
    data = 820 + 960 * ((-np.log(np.random.default_rng(0).uniform(size=3000))) ** -0.25 - 1)

    def reduced(x):
        return 1 + x[2] * (data - x[0]) / x[1]

    def cost(x):
        t = reduced(x)
        return jnp.sum(jnp.log(x[1]) + (1 + 1 / x[2]) * jnp.log(t) + t ** (-1 / x[2]))

    problem = Problem(cost, lambda x: -reduced(x), lower=np.array([-np.inf, 0, -np.inf]))
    found = ap.solve(problem, np.array([data.mean(), data.std(), 0.1]))
    assert found.success and found.steps <= 50
    np.testing.assert_allclose(found.x, [820, 240, 0.25], rtol=0.1)
    assert np.abs(jax.grad(cost)(found.x) * found.x).max() < 1e-5


@pytest.mark.parametrize("curved", [False, True])
def test_a_narrow_gap_between_facing_constraints_is_infeasible(curved):
    sample = planted.facing(2000, 7, curved)
    right, false = planted.verdicts(sample, sample.solve())
    assert right.mean() >= 0.995 and not false.any()


def test_a_conflict_is_named_soon_although_float32_holds_the_multipliers_down():
    sample = planted.facing(2000, 7, curved=False).in_dtype("float32")
    found = sample.without_units().solve(max_steps=50)
    assert np.mean(found.status == Status.INFEASIBLE) >= 0.93


@pytest.mark.parametrize(("count", "lane"), [(20_000, 4921), (100_000, 34910)])
def test_rounding_far_along_a_ray_does_not_hide_a_contradiction(count, lane):
    """These linear programs are infeasible, and their iterates run off along the constraints."""
    sample = planted.draw(count, 0, curved=False, feasible=False)
    params = {name: value[lane] for name, value in sample.params.items()}
    assert status_of(ap.solve(sample.problem, sample.x0[lane], params)) == Status.INFEASIBLE


STAGES, DT, PILLAR = 15, 0.2, np.array([2.0, 0.1])


def _positions(pushes, state):
    return state[:1] + DT * jnp.cumsum(state[1:] + DT * jnp.cumsum(pushes, axis=0), axis=0)


# A puck is pushed towards (4, 0), past a pillar of radius 0.5. Its state is position and velocity.
PUCK = Problem(
    lambda u, state: jnp.sum((_positions(u, state) - np.array([[4.0, 0]])) ** 2) + jnp.sum(u**2),
    lambda u, state: 0.25 - jnp.sum((_positions(u, state) - PILLAR[None]) ** 2, axis=1),
    lower=-1,
    upper=1,
)


@jax.jit
def _closed_loop(max_steps):
    """Returns the cost and the least clearance. Each tick starts from the last one's plan."""

    def tick(carry, _):
        state, u, y = carry
        plan = ap.solve(PUCK, u, state, multipliers=ap.Multipliers(y), max_steps=max_steps)
        u, y = (jnp.concatenate([a[1:], a[-1:]]) for a in (plan.x, plan.multipliers.inequality))
        velocity = state[1] + DT * plan.x[0]
        position = state[0] + DT * velocity
        cost = jnp.sum((position - np.array([4.0, 0])) ** 2) + jnp.sum(plan.x[0] ** 2)
        clearance = jnp.linalg.norm(position - PILLAR) - 0.5
        return (jnp.stack([position, velocity]), u, y), (cost, clearance)

    state = jnp.zeros((2, 2))
    first = ap.solve(PUCK, jnp.zeros((STAGES, 2)), state)
    costs, clearances = jax.lax.scan(
        tick, (state, first.x, first.multipliers.inequality), None, 30
    )[1]
    return costs.sum(), clearances.min()


@pytest.mark.parametrize("max_steps", [1, 2])
def test_a_controller_with_a_deadline_flies_almost_as_well(max_steps):
    (best, touching), (cost, clearance) = _closed_loop(200), _closed_loop(max_steps)
    assert abs(touching) < 1e-6
    assert cost == pytest.approx(float(best), rel=0.01) and clearance > -0.01


def test_each_allowed_step_moves_the_answer():
    state, u = np.zeros((2, 2)), np.zeros((STAGES, 2))
    found = jax.vmap(lambda most: ap.solve(PUCK, u, state, max_steps=most))(np.arange(2, 6))
    assert (found.status == Status.MAX_STEPS).all() and found.steps.tolist() == [2, 3, 4, 5]
    assert (np.abs(np.diff(found.x, axis=0)).max(axis=(1, 2)) > 1e-3).all()


def test_a_tick_with_no_feasible_plan_is_called_infeasible_soon():
    state = np.array([[1.2, 0.1], [2.5, 0.0]])
    found = ap.solve(PUCK, np.zeros((STAGES, 2)), state)
    assert status_of(found) == Status.INFEASIBLE and found.steps <= 150


def test_a_warm_start_keeps_its_multipliers_when_the_active_set_changes():
    rng = np.random.default_rng(0)
    planes, targets = rng.normal(size=(30, 20)), 3 * rng.normal(size=(64, 20))
    problem = Problem(lambda x, p: jnp.sum((x - p) ** 2), lambda x, p: planes @ x - 1, None, -1, 1)
    old = ap.solve_batch(problem, 0 * targets, targets, in_axes=0)
    targets = targets + 0.1 * rng.normal(size=targets.shape)
    cold = ap.solve_batch(problem, old.x, targets, in_axes=0)
    warm = ap.solve_batch(problem, old.x, targets, in_axes=0, multipliers=old.multipliers)
    changed = ((old.multipliers.inequality > 0) != (warm.multipliers.inequality > 0)).any(axis=1)
    assert warm.success.all() and changed.sum() >= 10
    assert warm.steps[changed].mean() < 0.7 * cold.steps[changed].mean()


def test_a_feasible_start_that_is_far_smaller_than_the_solution():
    """A newsvendor orders three goods, and sells no more than each of twelve days' demands."""
    rng = np.random.default_rng(0)
    problem = Problem(
        lambda v, _: v[0].sum() - 2 * v[1].mean(axis=0).sum(),
        lambda v, demand: (v[0].sum() - 250, v[1] - v[0][None], v[1] - demand),
        lower=(0, -np.inf),
    )
    starts = rng.uniform(0, 1e-3, (64, 3)), rng.uniform(0, 1e-3, (64, 12, 3))
    found = ap.solve_batch(problem, starts, rng.uniform(50, 150, (64, 12, 3)), in_axes=0)
    assert found.success.all() and found.steps.max() < 100


def test_a_tiny_start_inside_curved_constraints():
    rng = np.random.default_rng(0)
    problem = Problem(lambda x, p: p[0] @ x, lambda x, p: jnp.sum((p[1] @ x - p[2]) ** 2, 1) - 50)
    data = [rng.normal(size=(32, *shape)) for shape in ((6,), (4, 4, 6), (4, 4))]
    starts = rng.normal(size=(32, 6))
    usual, tiny = (ap.solve_batch(problem, a * starts, data, in_axes=0) for a in (1, 1e-8))
    assert tiny.success.all() and tiny.steps.max() < 30
    np.testing.assert_allclose(tiny.x, usual.x, atol=1e-6)


def test_traces_near_a_singular_bound_cost_few_steps():
    """The minimiser of a free energy is a softmax, here with shares down to 1e-9."""
    energies = np.random.default_rng(0).uniform(0, 20, (64, 8))
    problem = ap.Problem(
        lambda p, e: p @ (e + jnp.log(p)), equality=lambda p, _: p.sum() - 1, lower=0
    )
    found = ap.solve_batch(problem, np.full((64, 8), 1 / 8), energies, in_axes=0)
    shares = np.exp(-energies)
    np.testing.assert_allclose(found.x, shares / shares.sum(axis=1, keepdims=True), atol=1e-8)
    assert np.all(found.success) and np.mean(found.steps) < 14


def test_concave_variables_run_to_their_bounds_together():
    bend = np.linspace(-500, 500, 300)
    problem = Problem(lambda x: bend @ x**2 / 2 + x.sum(), lower=-1e5, upper=1e6)
    found = ap.solve(problem, np.ones(300))
    assert found.success and found.steps <= 100
    assert np.isin(found.x[:150], [-1e5, 1e6]).all()
    np.testing.assert_allclose(found.x[150:], -1 / bend[150:], rtol=1e-6)
