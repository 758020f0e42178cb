"""Times a batch's first call, a bootstrap beside a loop over SLSQP, and an exported solve.

Each first call has a fresh process. Our cache on disk is a new folder, which other problems fill
beforehand.
"""

import os
import tempfile

import common
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from families import FAMILIES
from first_call import in_a_new_process

import augpdg_jax as ap

_LANES, _RESAMPLES, _ROWS = 48, 200, 10_000


def first_batch(name: str) -> float:
    family = FAMILIES[name](_LANES)
    jnp.zeros(()).block_until_ready()  # JAX is started first, so that no solver is charged for it.
    first = common.once(family.solve)
    assert first.result.success.all()
    return first.seconds


def bootstrap(is_ours: bool) -> tuple[float, np.ndarray]:
    """A logistic regression with nonnegative coefficients and a budget, on resampled rows."""
    rng = np.random.default_rng(0)
    features, start = rng.normal(size=(_ROWS, 10)), np.full(10, 0.1)
    labels = rng.logistic(size=_ROWS) < features @ rng.uniform(-0.2, 0.6, 10)
    weights = rng.multinomial(_ROWS, np.full(_ROWS, 1 / _ROWS), _RESAMPLES) / _ROWS

    def loss(beta: jax.Array, weights: jax.Array) -> jax.Array:
        score = features @ beta
        return weights @ (jnp.logaddexp(0, score) - labels * score)

    def batch() -> jax.Array:
        problem = ap.Problem(loss, lambda beta, _: beta.sum() - 2, lower=0)
        return ap.solve_batch(problem, start, weights, in_axes=(None, 0)).objective

    def loop() -> np.ndarray:
        slope = jax.jit(jax.value_and_grad(loss))
        settings = {
            "method": "SLSQP",
            "jac": True,
            "bounds": scipy.optimize.Bounds(0),
            "constraints": scipy.optimize.LinearConstraint(np.ones(10), ub=2),
            "tol": 1e-12,
        }
        return np.array(
            [
                scipy.optimize.minimize(
                    lambda beta, row: jax.device_get(slope(beta, row)), start, (row,), **settings
                ).fun
                for row in jax.device_put(weights)
            ]
        )

    jnp.zeros(()).block_until_ready()
    first = common.once(batch if is_ours else loop)
    return first.seconds, np.asarray(first.result)


def exported(name: str) -> list[str]:
    family = FAMILIES[name](1)
    start, params = family.start(0), family.params[0]
    solve = jax.jit(lambda params: ap.solve(family.problem, start, params).objective)
    module = jax.jit(jax.export.export(solve)(params).call)
    calls = [lambda function=function: function(params) for function in (solve, module)]
    firsts, laters = [common.once(call) for call in calls], common.best(*calls)
    np.testing.assert_allclose(*(run.result for run in laters), rtol=1e-6)
    return [
        f"`{name}`",
        *(f"{run.seconds:.1f}" for run in firsts),
        *(f"{1e3 * run.seconds:.2f}" for run in laters),
    ]


if __name__ == "__main__":
    common.header()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["AUGPDG_JAX_CACHE"] = folder
        in_a_new_process(common.compile_the_method)
        rows = [[f"`{name}`", f"{in_a_new_process(first_batch, name):.1f}"] for name in FAMILIES]
        common.table(["family", f"first call of {_LANES} lanes, s"], rows)

        (ours, found), (theirs, best) = (in_a_new_process(bootstrap, a) for a in (True, False))
        row = f"{ours:.1f}", f"{theirs:.1f}", np.sum(found <= best + 1e-8)
        common.table([f"{_RESAMPLES} resamples, s", "a loop over SLSQP, s", "right"], [row])

        times = ["first call, s", "exported", "later call, ms", "exported"]
        rows = [in_a_new_process(exported, name) for name in ("section4", "cart_pole")]
        common.table(["family", *times], rows)
