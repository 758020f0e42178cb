"""Where machine code cannot be made or loaded, a solve goes on without it."""

import numpy as np
import pytest
from support import run_python

SOLVES = """
import warnings, jax, numpy as np
import augpdg_jax as ap
from augpdg_jax._compiler.native import ffi, machine, probe
problem = ap.Problem(lambda x, b: (x - 2) ** 2, lambda x, b: x - b)

def refuse(*args, **kwargs):
    raise OSError("not here")

def one(b):
    return ap.solve(problem, 0.0, b).x

def many(b):
    return ap.solve_batch(problem, 0.0, np.full(3, b), in_axes=(None, 0)).x

with warnings.catch_warnings(record=True) as seen:
    warnings.simplefilter("always")
    {fault}
    for run in ({runs},):
        np.testing.assert_allclose(run(1.0), 1, atol=1e-3)
print(*(f"{{w.category.__name__}} {{w.message}}" for w in seen), sep="\\n")
"""


@pytest.mark.parametrize(
    ("fault", "runs"),
    [
        ("ffi._INTERFACE_VERSION = (99, 0)", "one, many"),
        ("jax.ffi.register_ffi_target = lambda *args, **kwargs: None", "one"),
        ("import sys; sys.modules['llvmlite.binding'] = None", "jax.jit(one)"),
        ("probe.obstacle(); machine.load = refuse", "many"),
        ("probe.obstacle(); machine.load = refuse", "jax.jit(jax.grad(one))"),
    ],
)
def test_without_machine_code_a_solve_takes_array_code_and_warns_once(fault, runs):
    (warning,) = run_python(SOLVES.format(fault=fault, runs=runs)).splitlines()
    assert warning.startswith("RuntimeWarning") and "array code" in warning


def test_a_function_that_the_c_library_lacks_is_an_error_and_no_crash():
    from augpdg_jax._compiler.native import ffi, machine

    def emit(k, array):
        array[0] = k.library("absent_here", array[0])

    handler = ffi.build("absent", emit, [], 1, np.dtype(np.float64), 1)
    with pytest.raises(OSError, match="absent_here"):
        machine.load(handler.code)
