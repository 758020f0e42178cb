"""`minimize`, with SciPy's interface."""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax

from ..._calls import inputs
from ..._calls.solve import solve
from ..._core.arrays import is_traced
from ..._core.solution import Solution
from ..._methods.method import Method

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# Each iterate costs a solve up to it. So after this many, a callback gets only those a tenth
# further on each time, which keeps the rest of the cost to about ten solves.
_EVERY_STEP, _THINNING = 100, 10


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

    It also serves as that function's `method`. It works in float64 whatever JAX's setting, and
    returns NumPy values; under `jit`, `vmap` or `grad`, use `solve`.

    Args:
        fun: Called as `fun(x, *args)`, with a vector `x`.
        x0: The start, a number or a vector.
        args: Passed on as they are.
        method: A method of this library. The name of any of SciPy's gives `Auto()`.
        jac: `True` if `fun` returns its gradient too. All derivatives come from autodiff, so that
            gradient, a function given here, `hess` and `hessp` are not used.
        bounds: A `Bounds`, or `(min, max)` pairs with `None` for no limit.
        constraints: Dicts, `LinearConstraint`s and `NonlinearConstraint`s, alone or in a list.
            As in SciPy, `"ineq"` means `fun(x) >= 0`.
        tol: As for `solve`, but at least 1e-12.
        callback: `callback(xk)`, `callback(intermediate_result)` or `callback(xk, state)`. It is
            called after each of the first 100 steps and then less often, with the point that
            `maxiter` would return there. It may raise `StopIteration`. It slows the solve.
        options: `maxiter`, `disp` and `return_all`, here or as keywords. Those that tune SciPy's
            own methods are ignored, and any other warns. `disp` prints the log of
            `solve(..., verbose=True)`, and then a summary.

    Returns:
        An `OptimizeResult`. Its `status` is a `Status`, or 99 if the callback stopped the solve.
        It has multipliers both as SLSQP's `multipliers` and as trust-constr's `v`.

    Example:
        >>> below_one = {"type": "ineq", "fun": lambda x: 1 - x[0] - x[1]}
        >>> result = ap.minimize(lambda x: jnp.sum((x - 2) ** 2), [0, 0], constraints=below_one)
        >>> print(result.success, result.x.round(6), result.multipliers.round(6))
        True [0.5 0.5] [3.]
    """
    # These import scipy.optimize, which is too slow to load with the package.
    from scipy import optimize

    from . import forms, results
    from .options import read, stopper

    options = {**(options or {}), **more_options}
    if method is minimize:
        method = None
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance, as in {method.__name__}(...), got the class")
    if callable(method):  # a solver of the user's own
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

    # The setting is changed only around these, so that the callback runs under the user's own.
    def run(max_steps: int, verbose: bool = False) -> Solution:
        settings: dict[str, Any] = {"method": chosen.method, "tol": chosen.tol}
        with jax.enable_x64(True):
            return solve(problem, x0, max_steps=max_steps, verbose=verbose, **settings)

    def report(solution: Solution) -> "OptimizeResult":
        with jax.enable_x64(True):
            return results.result(model, limits, solution, bounds is not None, chosen.name)

    watched, path = callback is not None or chosen.return_all, [x0]
    for solution in _iterates(run, chosen.max_steps) if watched else ():
        result = report(solution)
        path += [result.x.copy()] * chosen.return_all
        if stops(result):
            result.update(results.STOPPED)
            break
    else:
        result = report(run(chosen.max_steps, verbose=chosen.disp))
    if not limits:
        default = "bfgs" if bounds is None else "l-bfgs-b"
        with jax.enable_x64(True):
            result.update(results.inverse_hessian(model, result.x, chosen.name or default))
    if chosen.return_all:
        result.allvecs = path
    if chosen.disp:
        jax.effects_barrier()  # the log comes first
        print(results.summary(result))
    return result


def _iterates(run: Callable[[int], Solution], max_steps: int) -> Iterator[Solution]:
    """The solve, cut short after 1, 2, ... steps, and last as it ends.

    A solve is deterministic, and its limit is only a number to the compiled code. Resuming from the
    last point would be quicker, but would lose the method's state and so change the answer.
    """
    done = 0
    while done < max_steps:
        limit = min(done + (1 if done < _EVERY_STEP else done // _THINNING), max_steps)
        solution = run(limit)
        if int(solution.steps) > done:
            yield solution
        if int(solution.steps) < limit:
            return
        done = limit
