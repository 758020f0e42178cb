"""Functions that lack some derivatives: JAX's own, and those that only `params` enter."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from support import assert_solved

import augpdg_jax as ap
from augpdg_jax import Problem


def forward_only(a):
    return jax.lax.while_loop(lambda r: abs(r * r - a) > 1e-14, lambda r: (r + a / r) / 2, a + 1)


def no_derivative(a):
    return jax.pure_callback(np.sqrt, a, a, vmap_method="expand_dims")


@jax.custom_vjp
def reverse_once(a):
    return no_derivative(a)


def _backward(root, cotangent):
    divide = lambda a, b: a / (2 * b)  # noqa: E731
    return (jax.pure_callback(divide, root, cotangent, root, vmap_method="broadcast_all"),)


reverse_once.defvjp(lambda a: (no_derivative(a),) * 2, _backward)


@jax.custom_jvp
def rule_by_callback(a):
    return jnp.sqrt(a)


rule_by_callback.defjvp(lambda a, da: (jnp.sqrt(a[0]), da[0] / (2 * no_derivative(a[0]))))

# Each case has a function with no second derivative, and that function's value at 2.
FIRST_ONLY = {
    "gammainc": (lambda x: jax.scipy.special.gammainc(x, 1.0), scipy.special.gammainc(2, 1)),
    "eigvals": (lambda x: jnp.linalg.eigvals(jnp.array([[x, 1], [3, 0]])).real.max(), 3),
    "custom_jvp": (rule_by_callback, np.sqrt(2)),
}


@pytest.mark.parametrize("name", FIRST_ONLY)
def test_an_operation_with_no_second_derivative(name):
    function, value = FIRST_ONLY[name]
    assert_solved(ap.solve(ap.Problem(lambda x: (function(x) - value) ** 2, lower=0.1), 1.0), 2)


def test_an_operation_with_no_derivative_names_its_function():
    problem = ap.Problem(lambda x: x**2, lambda x: jax.scipy.special.betainc(x, 1.0, 0.5) - 0.3)
    with pytest.raises(TypeError, match=r"(?s)inequality lacks a first derivative.*x.*Betainc"):
        ap.solve(problem, 1.0)


@pytest.mark.parametrize("root", [forward_only, reverse_once])
def test_one_mode_is_enough(root):
    problem = ap.Problem(
        lambda x, p: (x[0] - root(p)) ** 2 + x[1], lower=lambda p: jnp.array([0, 3]) * root(p)
    )

    def total(p):
        return ap.solve_batch(problem, jnp.ones(2), p, in_axes=(None, 0)).x.sum()

    p = np.array([4.0, 9.0])  # The solution is x = (1, 3) sqrt(p).
    np.testing.assert_allclose(jax.grad(total)(p), 2 / np.sqrt(p), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "part"),
    [("inequality", lambda x, p: no_derivative(p) - x), ("lower", no_derivative)],
)
def test_the_function_that_has_none_is_named(name, part):
    problem = ap.Problem(lambda x, p: (x + p) ** 2, **{name: part})
    with pytest.raises(TypeError, match=f"{name} lacks a first derivative with respect to params"):
        jax.eval_shape(jax.grad(lambda p: ap.solve(problem, 3.0, p).x), 4.0)


def test_fits_an_ode_with_first_derivatives_only(compilations):
    times = np.linspace(0, 2, 6)

    def misfit(x, rate):
        term, saved = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.SaveAt(ts=times)
        path = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 2, 0.1, x[0], x[1], saveat=saved)
        return jnp.sum((path.ys - 2 * jnp.exp(-rate * times)) ** 2)

    problem = Problem(misfit, lambda x, _: x.sum() - 5, lower=0)
    assert_solved(ap.solve(problem, [1.0, 1.0], 0.7), [2, 0.7])
    compilations.clear()
    assert_solved(ap.solve(problem, [1.0, 1.0], 0.4), [2, 0.4])
    assert not compilations


@jax.custom_vjp
def root_by_callback(a):
    return jax.pure_callback(np.sqrt, a, a, vmap_method="expand_dims")


def _backward_by_callback(a, cotangent):
    return (
        cotangent * jax.pure_callback(lambda a: 0.5 / np.sqrt(a), a, a, vmap_method="expand_dims"),
    )


root_by_callback.defvjp(lambda a: (root_by_callback(a), a), _backward_by_callback)


@pytest.mark.parametrize("root", [forward_only, root_by_callback])
def test_one_mode_is_enough_for_a_solution_and_its_derivative(root):
    def solve(b):
        problem = Problem(lambda x, b: (root(x) - 3) ** 2, lambda x, b: root(x) - b, lower=0.1)
        solution = ap.solve(problem, 1.0, b)
        return solution.x + solution.multipliers.inequality

    # The solution is x = b^2, and the multiplier is 2 (3 - b).
    np.testing.assert_allclose(jax.value_and_grad(solve)(2.0), [6, 2], atol=1e-5)


def test_a_function_without_any_derivative_is_named():
    problem = Problem(lambda x: x**2, equality=lambda x: jax.pure_callback(np.sin, x, x))
    with pytest.raises(TypeError, match="equality lacks a first derivative"):
        ap.solve(problem, 1.0)
