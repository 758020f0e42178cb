"""A long batch runs in chunks on several threads, shows its progress, and can be interrupted."""

import io
import os
import signal
import sys
import threading

import jax
import numpy as np
import pytest

import augpdg_jax as ap
from augpdg_jax._core import container
from augpdg_jax._plan.placement import Placement
from augpdg_jax._run import chunks, on_threads, progress, stages

CLIP = ap.Problem(lambda x, b: (x - 2) ** 2, lambda x, b: x - b)


def clip(limits, **settings):
    return ap.solve_batch(CLIP, 0.0, limits, in_axes=(None, 0), **settings)


def test_worker_threads_follow_the_caller_s_settings(monkeypatch):
    seen, original, both = {}, stages.now, threading.Barrier(2, timeout=120)

    def watched(*arguments):
        name = threading.current_thread().name
        if name not in seen and arguments[-1].any():  # The call that compiles wants no lane.
            seen[name] = jax.enable_x64.value, jax.debug_nans.value
            both.wait()  # Without this wait, one thread might take every lane.
        return original(*arguments)

    monkeypatch.setattr(stages, "now", watched)
    monkeypatch.setattr(container, "cores", lambda: 2)
    with jax.enable_x64(False), jax.debug_nans():
        solutions = clip(np.linspace(0, 1, 3000))
    assert list(seen.values()) == [(False, True)] * 2
    assert solutions.x.dtype == np.float32 and solutions.success.all()


def test_a_later_batch_is_shared_evenly_from_its_first_call(monkeypatch):
    counts, both = [], threading.Barrier(2, timeout=120)

    def job(_, lanes, wanted):
        counts.append(int(wanted.sum()))
        if counts[-1] == 50:
            both.wait()
        return lanes

    def run(size):
        counts.clear()
        (found,) = chunks.run(job, (), [np.arange(size)], Placement(False), 128, 1, False)
        np.testing.assert_array_equal(found, np.arange(size))

    monkeypatch.setattr(container, "cores", lambda: 2)
    monkeypatch.setattr(on_threads, "_SECONDS_A_CALL", 1e6)
    run(2)
    assert counts == [0, 1, 1]
    run(100)
    assert counts == [50, 50]


@pytest.mark.parametrize(
    ("wanted", "terminal", "shown"),
    [(None, False, False), (None, True, True), (True, False, True), (False, True, False)],
)
def test_progress(wanted, terminal, shown, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_DELAY", 0)
    clip(np.ones(5000), progress=wanted)
    assert ("5000/5000" in stream.getvalue()) == shown
    assert bool(stream.getvalue()) == shown


def test_ctrl_c_stops_the_batch_and_its_threads(monkeypatch):
    reported = []

    def update(count):
        reported.append(count)
        if len(reported) == 4:
            os.kill(os.getpid(), signal.SIGINT)

    bar = type("Bar", (), {"update": staticmethod(update), "close": staticmethod(lambda: None)})
    monkeypatch.setattr(progress, "_bar", lambda total, done: bar)
    before, handler = (
        set(threading.enumerate()),
        signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    try:
        with pytest.raises(KeyboardInterrupt):
            clip(np.ones(10**6), progress=True)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert sum(reported) < 10**5
    assert set(threading.enumerate()) == before
