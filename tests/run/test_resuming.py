"""A solve can stop after any pass and go on, so Ctrl-C is heard and no lane starts twice."""

import itertools
import os
import signal
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import augpdg_jax as ap
from augpdg_jax._core import container
from augpdg_jax._run import slices

VALLEY = ap.Problem(
    lambda x: 30 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, lambda x: x @ x - 1.5, lower=-40
)
BOWL = ap.Problem(lambda x: x @ np.array([[2.0, 1], [1, 3]]) @ x - x[0], lambda x: 1 - x.sum())
# These starts take very different numbers of steps.
STARTS = np.random.default_rng(0).normal(size=(150, 2)) * np.geomspace(0.1, 30, 150)[::-1, None]
ROUTES = {
    "tape": (VALLEY, ap.Auto(), None),
    "arrays": (VALLEY, ap.Auto(), "no_tape"),
    "constant matrices": (BOWL, ap.Auto(), "no_tape"),
    "no machine code": (VALLEY, ap.Auto(), "no_machine_code"),
    "lane by lane": (VALLEY, ap.Adaptive(), None),
}


@pytest.fixture(params=ROUTES)
def route(request):
    problem, method, fixture = ROUTES[request.param]
    if fixture:
        request.getfixturevalue(fixture)
    return problem, method


def slice_every(passes, monkeypatch, each=lambda used: None):
    """Gives all slices this length, and calls `each` with the passes that one has taken."""

    def learn(pace, used, seconds):
        pace.passes = passes
        each(used)

    monkeypatch.setattr(slices, "_paces", slices.Cache(4))
    monkeypatch.setattr(slices._Pace, "learn", learn)


def test_a_result_depends_neither_on_the_slices_nor_on_the_other_lanes(route, monkeypatch):
    problem, method = route
    found = []
    for passes, order in (10**6, slice(None)), (3, slice(None, None, -1)):
        slice_every(passes, monkeypatch)
        solutions = ap.solve_batch(problem, STARTS[order], method=method)
        found.append(jax.tree.map(lambda a, order=order: np.asarray(a)[order], solutions))
    assert found[0].success.mean() > 0.9
    chex.assert_trees_all_equal(*found)


def test_a_slow_lane_does_not_start_again(no_tape):
    visits = []

    def objective(x, lane):
        jax.debug.callback(lambda lane, x: visits.append((int(lane), *x.tolist())), lane, x)
        return VALLEY.objective(x) + 1e7 * (lane % 20 == 0) * (x[1] - jnp.sin(5 * x[0])) ** 2

    lanes = np.arange(len(STARTS))
    solutions = ap.solve_batch(ap.Problem(objective), STARTS, lanes, in_axes=0)
    jax.effects_barrier()
    assert solutions.steps.max() > 4 * np.median(solutions.steps)
    for lane in np.argsort(solutions.steps)[-10:].tolist():
        path = [point for point, _ in itertools.groupby(v[1:] for v in visits if v[0] == lane)]
        # A slot that has finished idles at its lane's start, so the path's end is left out.
        # A refused step may be computed again at the start, but it then leads elsewhere.
        moves = list(itertools.pairwise(path[: int(solutions.steps[lane])]))
        assert moves.count(moves[0]) == 1


@pytest.mark.parametrize("batch", [False, True], ids=["one", "batch"])
def test_ctrl_c_is_heard_after_the_slice_in_hand(batch, monkeypatch):
    """Left alone, these solves would take hours."""
    endless = {"method": ap.AugPDG(1e-9, 1.0), "max_steps": 2**31 - 1}
    problem, taken = ap.Problem(lambda x: jnp.sum((x - 1) ** 2)), []

    def each(used):
        taken.append(used)
        if len(taken) == 6:
            os.kill(os.getpid(), signal.SIGINT)

    slice_every(20_000, monkeypatch, each)
    monkeypatch.setattr(container, "cores", lambda: 2)
    before = set(threading.enumerate())
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            (ap.solve_batch if batch else ap.solve)(problem, np.zeros((4, 50)), **endless)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert max(taken) < 21_000 and len(taken) < 100 and set(threading.enumerate()) == before


def test_slices_grow_and_shrink_to_a_fraction_of_a_second():
    pace = slices._Pace(None)
    for seconds_a_pass, rounds in (1e-6, 8), (0.01, 1):
        for _ in range(rounds):
            pace.learn(pace.passes, pace.passes * seconds_a_pass)
        assert 0.1 < pace.passes * seconds_a_pass < 0.5
    pace.learn(1, 5.0)
    assert pace.passes == 1


def test_one_solve_does_not_depend_on_the_slices(route, monkeypatch):
    problem, method = route
    found = []
    for passes in 10**6, 1:
        slice_every(passes, monkeypatch)
        found.append(ap.solve(problem, STARTS[80], method=method))
    assert found[0].success
    chex.assert_trees_all_equal(*found)
