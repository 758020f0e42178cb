"""Which of JAX's functions stay on the fast path. A new release of JAX may rewrite any of them."""

import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from internals import choice_for
from jax.scipy import special

import augpdg_jax as ap
from augpdg_jax._calls import inputs
from augpdg_jax._plan.plan import Route

X = np.array([0.3, 0.6])

# These functions work on bits, loop until they converge, or are operations that the tape lacks.
REFUSED = {
    jnp: "convolve copysign correlate frexp i0 poly polymul signbit",
    special: """beta erfinv exp1 expi expn gamma gammainc gammaincc gammainccinv gammaincinv
        gammasgn hyp1f1 i0 i0e i1 i1e poch zeta""",
    jax.nn: "",
}
# From version 0.12, JAX computes these functions from the bits of their arguments.
if jax.__version_info__ >= (0, 12):
    REFUSED[jnp] += " nextafter spacing"
    REFUSED[special] += " betaln factorial"
NOT_FUNCTIONS_OF_NUMBERS = ("set_printoptions", "printoptions", "save", "savez", "load")


def _of_x(function):
    """A call of the function on `x` alone that gives floats, or `None` if there is none."""
    for count in (1, 2, 3):

        def call(x, count=count):
            results = jax.tree.leaves(function(*(x / k for k in range(1, count + 1))))
            return jnp.concatenate([jnp.ravel(a) * x[0] for a in results])

        try:
            with warnings.catch_warnings(action="ignore"):
                if jax.eval_shape(jax.jacobian(call), X).dtype == float:
                    return call
        except Exception:
            continue
    return None


@pytest.mark.parametrize("module", REFUSED, ids=lambda module: module.__name__)
def test_only_the_known_functions_leave_the_fast_path(module):
    refusals, tried = {}, 0
    for name, function in sorted(vars(module).items()):
        skipped = name.startswith("_") or name in NOT_FUNCTIONS_OF_NUMBERS
        if skipped or not callable(function) or inspect.isclass(function):
            continue
        if call := _of_x(function):
            with warnings.catch_warnings(action="ignore"):
                model = inputs.prepare(ap.Problem(jnp.sum, call), X, None, None)[0]
                choice = choice_for(model)
            tried += 1
            refusals |= {} if choice.route is Route.NATIVE else {name: choice.reason}
    assert tried > 20
    assert {k: why for k, why in refusals.items() if k not in REFUSED[module].split()} == {}
