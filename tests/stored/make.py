"""Pickles one result of each public type. Run it on a release, and name the file after that."""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import augpdg_jax as ap


def results():
    problem, method = ap.Problem(lambda x: (x - 2) ** 2, lambda x: x - 1), ap.AugPDG(0.1, 1.0)
    solution, key = ap.solve(problem, 0.0), jax.random.key(0)
    constants = ap.theory.estimate_constants(problem, solution, d0=1.0, key=key)
    optimizer = ap.constrained(optax.sgd(0.1), inequality=lambda x: x - 1)
    return {
        "solution": solution,
        "status": ap.Status.SOLVED,
        "methods": [method, ap.Auto(), ap.InteriorPoint(), ap.Adaptive(), ap.Newton(False)],
        "trajectory": ap.trajectory(problem, 0.0, steps=2, method=method),
        "multistart": ap.multistart(problem, 0.0, key=key, count=4),
        "explanation": ap.explain(problem, solution),
        "optax": optimizer.init(jnp.zeros(())),
        "minimize": ap.minimize(lambda x: (x[0] - 2) ** 2, np.zeros(1), method="L-BFGS-B"),
        "study": ap.monte_carlo(
            problem, solution, distances=[1], methods=[method], starts=2, steps=3
        ),
        "constants": constants,
        "certificate": ap.theory.certificate(constants, rho=1.0, d0=1.0),
    }


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps(results()))
