"""Reads SciPy's `method`, `tol`, `options` and `callback`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from ..._methods.auto import Auto
from ..._methods.method import Method

_METHODS = """nelder-mead powell cg bfgs newton-cg l-bfgs-b tnc cobyla cobyqa slsqp trust-constr
    dogleg trust-ncg trust-exact trust-krylov""".split()  # noqa: SIM905
# Each of these options limits the steps, since a step evaluates the functions at least once.
_LIMITS = "maxiter", "maxfev", "maxfun"
_USED = *_LIMITS, "tol", "disp", "verbose", "return_all"
# These options only tune SciPy's own methods or their stopping tests.
_IGNORED = """accuracy adaptive barrier_tol c1 c2 catol direc eps eta f_target factorization_method
    fatol feasibility_tol final_tr_radius finite_diff_rel_step ftol gtol hess_inv0 inexact
    initial_barrier_parameter initial_barrier_tolerance initial_constr_penalty initial_simplex
    initial_tr_radius initial_trust_radius iprint maxCGit max_trust_radius maxcor maxls mesg_num
    minfev norm offset rescale rhobeg scale sparse_jacobian stepmx subproblem_maxiter workers xatol
    xrtol xtol""".split()  # noqa: SIM905
# SciPy's users write a `tol` of 1e-20 or 0 to mean "as well as you can". It is raised to this
# value, below which rounding would stall a solve.
_TIGHTEST = 1e-12


class Options(NamedTuple):
    method: Method
    # The SciPy method whose form of result the caller expects, or an empty string.
    name: str
    tol: float | None
    max_steps: int
    disp: bool
    return_all: bool


def read(method: Any, tol: Any, options: dict[str, Any]) -> Options:
    if unknown := [name for name in options if name not in (*_USED, *_IGNORED)]:
        message = f"Unknown solver options: {', '.join(map(str, unknown))}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    name = method.lower() if isinstance(method, str) else ""
    if not (method is None or name in _METHODS or isinstance(method, Method)):
        raise ValueError(
            f"Unknown solver {method!r}: method must be the name of one of SciPy's, or a method "
            "such as augpdg_jax.InteriorPoint()"
        )
    method = method if isinstance(method, Method) else Auto()
    tol = options.get("tol", tol)
    limits = {key: options[key] for key in _LIMITS if options.get(key) is not None}
    for key, value in (limits | ({} if tol is None else {"tol": tol})).items():
        if np.ndim(value) or not (isinstance(value, int) or np.asarray(value).dtype.kind in "iuf"):
            raise TypeError(f"{key} must be a number, got {value!r}")
        if not value >= 0:
            raise ValueError(f"{key} must be at least 0, got {value}")
    return Options(
        method,
        name,
        _TIGHTEST if tol is not None and tol < _TIGHTEST else tol,
        int(min(*limits.values(), np.iinfo(np.int32).max)) if limits else method.default_steps,
        bool(options.get("disp") or options.get("verbose")),
        bool(options.get("return_all")),
    )


def stopper(callback: Any, name: str) -> Callable[[OptimizeResult], bool]:
    """Wraps `callback`, in any of SciPy's forms, as a function that says whether to stop."""
    if callback is None:
        return lambda _: False
    if not callable(callback):
        raise TypeError(f"callback must be a function, got {type(callback).__name__}")
    try:
        signature = inspect.signature(callback)
    except ValueError:  # Some built-in functions have no signature.
        signature = inspect.signature(lambda xk: None)
    with_state = _takes(signature, 2) and (name == "trust-constr" or not _takes(signature, 1))

    def stops(state: OptimizeResult) -> bool:
        try:
            if set(signature.parameters) == {"intermediate_result"}:
                answer = callback(intermediate_result=state)
            else:
                answer = callback(state.x.copy(), *[state] * with_state)
        except StopIteration:
            return True
        return (with_state or name == "trust-constr") and bool(answer)

    return stops


def _takes(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True
