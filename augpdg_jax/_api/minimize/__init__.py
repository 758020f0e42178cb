"""`minimize`, with SciPy's interface."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax

from ..._calls import inputs
from ..._calls.iterates import solve_watched
from ..._calls.solve import solve
from ..._core.arrays import is_traced
from ..._core.solution import Solution
from ..._methods.method import Method

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class _Stop(Exception):
    """The callback has stopped the solve. The exception's argument is the result so far."""


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    **more_options: Any,
) -> "OptimizeResult":
    """`scipy.optimize.minimize`, for functions written with `jax.numpy`.

    It can also be passed as the `method` of SciPy's function. It works in float64 whatever JAX's
    setting, and returns NumPy values. Under `jit`, `vmap` or `grad`, use `solve` instead.

    Args:
        fun: Called as `fun(x, *args)`, with a vector `x`.
        x0: The start, a number or a vector.
        args: More arguments for `fun`, which are passed on as they are.
        method: A method of this library. The name of any SciPy method selects `Auto()`.
        jac: `True` if `fun` returns its gradient too. All derivatives come from autodiff, so that
            gradient is ignored. So are a function given here, `hess` and `hessp`.
        bounds: A `Bounds`, or `(min, max)` pairs with `None` for no limit.
        constraints: Dicts, `LinearConstraint`s and `NonlinearConstraint`s, alone or in a list.
            As in SciPy, `"ineq"` means `fun(x) >= 0`.
        tol: As for `solve`, but at least 1e-12.
        callback: `callback(xk)`, `callback(intermediate_result)` or `callback(xk, state)`. It is
            called after each step with the iterate, and may raise `StopIteration`.
        options: `maxiter`, `disp` and `return_all`, given here or as keywords. Options that tune
            SciPy's own methods are ignored, and an unknown one gives a warning. `disp` prints the
            log of `solve(..., verbose=True)`, and then a summary.

    Returns:
        An `OptimizeResult`. Its `status` is a `Status`, or 99 if the callback stopped the solve.
        It has multipliers both as SLSQP's `multipliers` and as trust-constr's `v`.

    Example:
        >>> below_one = {"type": "ineq", "fun": lambda x: 1 - x[0] - x[1]}
        >>> result = ap.minimize(lambda x: jnp.sum((x - 2) ** 2), [0, 0], constraints=below_one)
        >>> print(result.success, result.x.round(6), result.multipliers.round(6))
        True [0.5 0.5] [3.]
    """
    # These imports load `scipy.optimize`, which is too slow to load with the package.
    from scipy import optimize

    from . import forms, results
    from .options import read, stopper

    options = {**(options or {}), **more_options}
    if method is minimize:
        method = None
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance, as in {method.__name__}(...), got the class")
    if callable(method):  # SciPy knows how to call a solver that the user has written.
        given = jac, hess, hessp, bounds, constraints, tol, callback, options
        return optimize.minimize(fun, x0, args, method, *given)
    if is_traced((x0, args)):
        raise TypeError("minimize returns NumPy values; under jit, vmap or grad, use solve")
    chosen = read(method, tol, options)
    stops, x0 = stopper(callback, chosen.name), forms.start(x0)
    with jax.enable_x64(True):
        limits = forms.constraints(constraints, x0)
        problem = forms.problem(fun, args, jac, bounds, limits, x0)
        model = inputs.prepare(problem, x0, None, None)[0]

    def report(solution: Solution) -> "OptimizeResult":
        return results.result(model, limits, solution, bounds is not None, chosen.name)

    def visit(solution: Solution) -> None:
        result = report(solution)
        path.extend([result.x.copy()] * chosen.return_all)
        with jax.enable_x64(callers_x64):
            if stops(result):
                raise _Stop(result)

    path, callers_x64 = [x0], jax.enable_x64.value
    watched = callback is not None or chosen.return_all
    run: Any = functools.partial(solve_watched, callback=visit) if watched else solve
    settings: dict[str, Any] = {"method": chosen.method, "tol": chosen.tol, "verbose": chosen.disp}
    with jax.enable_x64(True):
        try:
            result = report(run(problem, x0, max_steps=chosen.max_steps, **settings))
        except _Stop as stop:
            result = optimize.OptimizeResult(stop.args[0], **results.STOPPED)
    if not limits:
        default = "bfgs" if bounds is None else "l-bfgs-b"
        with jax.enable_x64(True):
            result.update(results.inverse_hessian(model, result.x, chosen.name or default))
    if chosen.return_all:
        result.allvecs = path
    if chosen.disp:
        print(results.summary(result))
    return result
