"""A mistake in the call is an error that names it, or a failing status if it was traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import augpdg_jax as ap
from augpdg_jax import AugPDG, Multipliers, Problem

X, STEP = np.zeros(3), AugPDG(0.1, 1.0)


def square(x):
    return jnp.sum(x**2)


P = Problem(square, lambda x: 1 - x)


def path(**settings):
    return ap.trajectory(P, X, **{"steps": 3, "method": STEP} | settings)


MISTAKES = {
    r"rho must be positive.*0\.0": lambda: AugPDG(0.1, 0.0),
    r"alpha must be positive.*-1": lambda: AugPDG(-1, 1),
    r"alpha must be at most rho.*2.*1": lambda: AugPDG(2, 1),
    r"alpha must be a scalar.*\(2,\)": lambda: AugPDG([0.1, 0.2], 1),
    r"dense must be": lambda: ap.Newton(dense=3),
    r"objective must be a function": lambda: Problem(3.0),
    r"problem must be": lambda: ap.solve(square, X),
    r"objective must return a scalar.*\(3,\)": lambda: ap.solve(Problem(jnp.sin), X),
    r"objective's value must be real": lambda: ap.solve(Problem(lambda x: 1j * x[0]), X),
    r"inequality must return numbers": lambda: ap.solve(Problem(square, lambda x: x < 1), X),
    r"equality must return arrays": lambda: ap.solve(Problem(square, None, lambda x: None), X),
    r"objective could not be called with 2": lambda: ap.solve(P, X, 1.0),
    r"x0 must be real.*complex": lambda: ap.solve(P, X + 1j),
    r"params must be real": lambda: ap.solve(P, X, {"a": 1j}),
    r"x0 must hold numbers.*str": lambda: ap.solve(P, "zero"),
    r"x0 must hold at least one": lambda: ap.solve(P, np.zeros(0)),
    r"x0 must be float32 or float64": lambda: ap.solve(P, X.astype("float16")),
    r"lower must be at most upper.*2.*1": lambda: ap.solve(Problem(square, lower=2, upper=1), X),
    r"lower must be at most upper.*5": lambda: ap.solve(
        Problem(lambda x, p: square(x), lower=lambda p: p, upper=1), X, 5.0
    ),
    r"lower must have shape \(3,\), got \(2,\)": lambda: ap.solve(Problem(square, lower=[0, 0]), X),
    r"upper must have the structure": lambda: ap.solve(Problem(square, upper={"a": 1}), X),
    r"upper is a function of params": lambda: ap.solve(Problem(square, upper=lambda p: p), X),
    r"multipliers must be an": lambda: path(multipliers=X),
    r"multipliers.inequality must be at least 0, got -1": lambda: path(
        multipliers=Multipliers(X - 1)
    ),
    r"multipliers.lower must be at least 0": lambda: path(multipliers=Multipliers(lower=X - 1)),
    r"multipliers.inequality must have shape \(3,\), got \(2,\)": lambda: path(
        multipliers=Multipliers(X[:2])
    ),
    r"multipliers.equality must be None": lambda: path(multipliers=Multipliers(equality=X)),
    r"method must be Auto": lambda: ap.solve(P, X, method="newton"),
    r"method must be AugPDG.*Newton": lambda: path(method=ap.Newton()),
    r"tol must be positive": lambda: ap.solve(P, X, tol=0),
    r"max_steps must be at least 0": lambda: ap.solve(P, X, max_steps=-1),
    r"steps must be an integer": lambda: path(steps=2.5),
    r"every must be at least 1": lambda: path(every=0),
    r"record must be a function": lambda: path(record="x"),
    r"in_axes asks for axis 0 of x0.*\(\)": lambda: ap.solve_batch(P, 1.0),
    r"in_axes must be a prefix": lambda: ap.solve_batch(P, X, in_axes=(0, 0, 0)),
    r"one size.*\[2, 3\]": lambda: ap.solve_batch(Problem(jnp.add), X, X[:2], in_axes=0),
    r"must have shape \(3,\), got \(\)": lambda: ap.solve_batch(P, X, multipliers=Multipliers(1.0)),
    r"devices must be": lambda: ap.solve_batch(P, X, devices="cpu"),
    r"progress must be": lambda: ap.solve_batch(P, X, progress="yes"),
    r"distance must be": lambda: ap.sample_starts(None, ap.examples.section4_solution(), -1, 2),
    r"capacities must be positive": lambda: ap.examples.section4([1, -1]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_names_the_mistake(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()


def test_a_traced_mistake_fails_its_lane():
    def status(values):
        alpha, lam, lower, tol = values
        problem = Problem(square, lambda x: 1 - x, lower=lower, upper=5)
        settings = {"method": AugPDG(alpha, 0.3), "multipliers": Multipliers(lam), "tol": tol}
        return ap.solve(problem, 0.0, **settings).status

    lanes = np.tile([0.1, 0, 0, 1e-8], (5, 1))
    lanes[1:][np.diag_indices(4)] = 0.4, -1, 6, -1
    names = [ap.Status(s).name for s in jax.vmap(status)(lanes).tolist()]
    assert names == ["SOLVED", "NONFINITE", "NONFINITE", "INFEASIBLE", "NONFINITE"]
