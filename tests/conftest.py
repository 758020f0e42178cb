"""The settings of every test, and the fixtures that send a solve down a chosen route."""

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from augpdg_jax._compiler.native import probe
from augpdg_jax._plan import analysis, costs

pytest_plugins = ["economy"]

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def compilations():
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def no_tape(monkeypatch):
    """Every problem is refused a tape, and so gets array derivatives."""
    monkeypatch.setattr(analysis, "_choices", analysis.Recall(1))
    for name in (
        "_WORK",
        "_WORK_AN_ENTRY",
        "_OPERATIONS",
        "_OPERATIONS_AN_ENTRY",
        "_OPERATIONS_IF_LARGE",
    ):
        monkeypatch.setattr(costs, name, 0)


@pytest.fixture
def no_machine_code(monkeypatch):
    """XLA compiles the whole method, as it does for an accelerator."""
    monkeypatch.setattr(probe, "obstacle", lambda: "a test says so")


@pytest.fixture
def no_factor(no_tape, monkeypatch):
    """Every problem is refused a tape, and the default takes it for too large to factorise."""
    for name in ("_LARGEST_MATRIX", "_LARGEST_FOR_LAPACK"):
        monkeypatch.setattr(costs, name, 0)
