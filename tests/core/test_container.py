"""A container's limits on memory and cores are read from its control groups."""

import pytest

from augpdg_jax._core import container

GROUPS = {
    "0::/pods/one": {"pods/memory.max": "1000", "pods/one/memory.max": "max", "cpu.max": "5 10"},
    "2:cpu,cpuacct:/elsewhere\n1:memory:/elsewhere": {
        "memory/memory.limit_in_bytes": "1000",
        "cpu,cpuacct/cpu.cfs_quota_us": "100",
        "cpu,cpuacct/cpu.cfs_period_us": "100",
    },
}


@pytest.mark.parametrize("membership", GROUPS, ids=["v2", "v1"])
def test_a_container_s_limits(membership, tmp_path, monkeypatch):
    for name, text in (GROUPS[membership] | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(container, "_GROUPS", tmp_path)
    monkeypatch.setattr(container, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert (container.memory(), container.cores()) == (1000, 1)
