"""Solves problems with known answers on each device, and prints what was right and how fast."""

import contextlib
import platform
import time
from typing import Any

import jax
import numpy as np

from . import __version__
from ._compiler.native import probe
from ._known_answers import CASES, Case

# A right answer has no larger error than this, relative to its largest entry.
_WITHIN = {"float32": 1e-3, "float64": 1e-6}
_ROW = "  {:<29}{:<9}{:<8}{:>8}{:>13}{:>11}"


def run() -> bool:
    """Returns whether every answer was right."""
    print(f"augpdg-jax {__version__}, JAX {jax.__version__}, {platform.platform()}")
    if obstacle := probe.obstacle():
        print(f"Solves on the CPU are slow here, since machine code cannot be used: {obstacle}")
    verdicts = []
    for device in _devices():
        print(f"\n{device} ({device.device_kind})")
        print(_ROW.format("problem", "dtype", "answer", "error", "first call", "again"))
        # Other devices, such as TPUs and Apple's GPUs, have no float64.
        dtypes = list(_WITHIN) if device.platform in ("cpu", "gpu") else ["float32"]
        verdicts += [_check(name, device, dtype) for dtype in dtypes for name in CASES]
    wrong = verdicts.count(False)
    print(f"\n{wrong} of {len(verdicts)} answers were wrong." if wrong else "\nAll were right.")
    return not wrong


def _devices() -> list[Any]:
    """JAX lists only the accelerators if there are any, so the CPU is asked for by name."""
    devices = jax.local_devices()
    with contextlib.suppress(RuntimeError):  # The user may have switched the CPU's backend off.
        devices = devices + jax.local_devices(backend="cpu")
    return list(dict.fromkeys(devices))


def _check(name: str, device: Any, dtype: str) -> bool:
    try:
        with jax.enable_x64(dtype == "float64"), jax.default_device(device):
            case = CASES[name](device, dtype)
            (first_error, first), (second_error, second) = (_timed(case, device) for _ in range(2))
    except Exception as failure:  # One broken case must not hide what the others would show.
        print(_ROW.format(name, dtype, "FAILED", "", "", "").rstrip(), repr(failure), flush=True)
        return False
    error = np.maximum(first_error, second_error)
    right = bool(error <= _WITHIN[dtype])
    figures = f"{error:.0e}", f"{first:.1f} s", f"{1000 * second:.1f} ms"
    print(_ROW.format(name, dtype, "right" if right else "WRONG", *figures), flush=True)
    return right


def _timed(case: Case, device: Any) -> tuple[float, float]:
    """The relative error of one run, and its seconds."""
    began = time.perf_counter()
    found = jax.block_until_ready(case.run())
    seconds = time.perf_counter() - began
    if found.devices() != {device}:
        raise RuntimeError(f"the answer came back on {found.devices()}")
    return np.abs(np.asarray(found) - case.expected).max() / np.abs(case.expected).max(), seconds
