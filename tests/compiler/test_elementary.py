"""The elementary functions of our own machine code, against NumPy in a higher precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import augpdg_jax as ap

NAMES = "exp", "expm1", "log", "log1p", "tanh", "sin", "cos"


def arguments(dtype):
    limits, rng = np.finfo(dtype), np.random.default_rng(0)
    top, bottom = np.log(limits.max), np.log(limits.tiny)
    sizes = [
        np.exp(rng.uniform(bottom, top, 4000).astype(float)),
        rng.uniform(0, 2, 4000),
        rng.uniform(0, 1.1 * top, 4000),
        1 + limits.eps * np.arange(-9, 9),
        top * (1 + limits.eps * np.arange(-9, 9)),
        [0, np.inf, np.nan, limits.max, limits.tiny],
    ]
    return np.concatenate([*sizes, *map(np.negative, sizes)]).astype(dtype)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_each_is_right_to_a_few_units_in_the_last_place(dtype):
    def run(x):
        record = lambda x, _: [getattr(jnp, name)(x) for name in NAMES]  # noqa: E731
        settings = {"steps": 0, "method": ap.AugPDG(1.0, 1.0), "record": record}
        return ap.trajectory_batch(ap.Problem(lambda x: x), x, **settings).values

    x, limits = arguments(dtype), np.finfo(dtype)
    lowered = jax.jit(run).lower(x)
    assert "augpdg_steps" in lowered.as_text()
    for name, found in zip(NAMES, lowered.compile()(x), strict=True):
        with np.errstate(all="ignore"):
            expected = getattr(np, name)(x.astype(np.longdouble)).astype(dtype)
        # XLA rounds the smallest numbers to zero. A sine near its zeros has only an absolute error.
        floor = limits.eps if name in ("sin", "cos") else limits.tiny
        np.testing.assert_allclose(found[:, 0], expected, 4 * limits.eps, floor, err_msg=name)
