"""The plan of an accelerator, run on a CPU."""

import hlo
import jax
import jax.numpy as jnp
import numpy as np
import planted
import pytest
from internals import model_of

import augpdg_jax as ap
from augpdg_jax._core.lanes import split
from augpdg_jax._kkt.dense_system import DenseBackend, DenseSystem
from augpdg_jax._plan import placement
from augpdg_jax._run import slices


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(placement, "is_accelerator", lambda device: True)


def test_names_infeasible_linear_programs_in_float32(accelerator):
    sample = planted.draw(32, 0, curved=False, feasible=False).in_dtype("float32")
    sample.params["P"][:] = 0
    found = sample.without_units().solve(max_steps=100)
    assert np.all(found.status == ap.Status.INFEASIBLE)


def test_a_straggler_at_most_doubles_the_work(accelerator, monkeypatch):
    work, advance = [], slices.advance

    def counted(program, where, shared, own, wanted, state, passes):
        before = np.asarray(state.results.steps)
        state, running = advance(program, where, shared, own, wanted, state, passes)
        work.append(len(wanted) * np.max(np.asarray(state.results.steps) - before))
        return state, running

    def solve(curvatures):
        work.clear()
        problem = ap.Problem(lambda x, c: c * (x - c) ** 2 / 2)
        settings = {"in_axes": (None, 0), "method": ap.AugPDG(1.0, 1.0), "devices": jax.devices()}
        return ap.solve_batch(problem, 0.0, curvatures, **settings), sum(work)

    monkeypatch.setattr(slices, "advance", counted)
    curvatures = np.linspace(0.3, 0.5, 4096)
    _, usual = solve(curvatures)
    curvatures[1234] = 0.008
    found, with_straggler = solve(curvatures)
    assert found.success.all() and found.steps[1234] > 2000
    np.testing.assert_allclose(found.x, curvatures, rtol=1e-5)
    assert with_straggler <= 2 * usual


def operations(jaxpr):
    """The names of the primitives that run whichever way the branches and the loops go."""
    for equation in jaxpr.eqns:
        if not equation.params.get("branches_platforms"):  # This branch is gone once compiled.
            yield equation.primitive.name
        if equation.primitive.name == "jit":
            yield from operations(equation.params["jaxpr"])


def test_a_usual_step_has_one_factorisation_and_two_branches():
    """The two branches and the condition of the loop over steps make the host wait three times."""
    problem = ap.Problem(lambda x: jnp.sum(jnp.exp(x)), lambda x: x @ x - 1, lower=-1)
    system = DenseBackend().system(*split(model_of(problem, np.zeros(2)), False), 1, False)
    method, one = ap.InteriorPoint(), jnp.ones((1, 1))

    def one_pass(x, y):
        state = method.begin(system, x, y, one < 0, one < 0, one.astype(jnp.int32))
        return method.advance(system, one, one, system.blank(), state)

    names = list(operations(jax.make_jaxpr(one_pass)(np.zeros((2, 1)), np.zeros((3, 1)))))
    assert names.count("cholesky") == 1
    assert names.count("cond") + names.count("while") == 2


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_largest_entry_keeps_a_nan(dtype):
    columns = np.array([[-3, -0.0], [2, np.inf], [5, np.nan], [-np.nan, 1], [-np.inf, 0.5]], dtype)
    (found,) = DenseSystem.reduce(None, "max", columns.T)
    np.testing.assert_array_equal(found[0], [0, np.inf, np.nan, np.nan, 0.5])


def test_the_counts_of_a_compiled_program_show_a_callback():
    def steps(x):
        return jax.lax.while_loop(lambda x: x < 9, lambda x: jax.pure_callback(np.exp, x, x), x)

    counts = hlo.count(jax.jit(steps).lower(1.0).compile().as_text())
    assert counts.callbacks == counts.step_waits == 1
