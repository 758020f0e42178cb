"""Turns a `Solution` into SciPy's `OptimizeResult`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from ..._compiler.tracing.cache import compiled
from ..._core.solution import Solution, Status
from ..._problem.lagrangian import plain_gradient
from ..._problem.model import Model
from . import forms
from .forms import Constraint

# With more variables than this, `hess_inv` would cost more than the solve, so it is left out.
_LARGEST_INVERSE = 1000
_MESSAGES = {
    Status.SOLVED: "Optimization terminated successfully",
    Status.MAX_STEPS: "Iteration limit reached; this is the latest iterate. Raise maxiter.",
    Status.STALLED: "No progress is possible at this precision. Try a looser tol or another "
    "start, and check that the functions are smooth.",
}
STOPPED = {"success": False, "status": 99, "message": "`callback` raised `StopIteration`."}


def result(
    model: Model, constraints: list[Constraint], solution: Solution, bounded: bool, name: str
) -> OptimizeResult:
    """SciPy's result. If `name` is a SciPy method with fields of its own, those are added."""
    solution = jax.tree.map(np.array, solution)
    found, status, steps = solution.multipliers, Status(int(solution.status)), int(solution.steps)
    y = np.concatenate([np.zeros(0), *jax.tree.leaves((found.inequality, found.equality))])
    gradient, residual, violation = map(np.array, compiled(_measure)(model, solution.x, y))
    fields = OptimizeResult(
        message=_MESSAGES.get(status, solution.message),
        success=status == Status.SOLVED,
        status=int(status),
        fun=solution.objective[()],
        x=solution.x,
        nit=steps,
        jac=gradient,
        nfev=steps + 1,
        njev=steps + 1,
        nhev=steps + 1,
        maxcv=violation[()],
        multipliers=forms.slsqp_multipliers(constraints, found),
        v=forms.trust_constr_multipliers(constraints, found)
        + [found.upper - found.lower] * bounded,
    )
    if name == "trust-constr":
        residual += found.upper - found.lower
        fields.update(
            grad=gradient.copy(),
            lagrangian_grad=residual,
            optimality=np.abs(residual).max(),
            constr_violation=fields.maxcv,
            constr=[np.array(each.function(solution.x)) for each in constraints]
            + [solution.x.copy()] * bounded,
            niter=steps,
        )
    return fields


def _measure(model: Model, x: Array, y: Array) -> tuple[Array, Array, Array]:
    residual, rows = plain_gradient(model, x, y)
    violation = jnp.max(jnp.where(model.floor == 0, rows, jnp.abs(rows)), initial=0)
    return jax.grad(model.objective)(x), residual, violation


class _Inverse(LinearOperator):
    """A matrix wrapped as a `LinearOperator`, which is how L-BFGS-B returns `hess_inv`."""

    def __init__(self, matrix: np.ndarray) -> None:
        super().__init__(matrix.dtype, matrix.shape)
        self._matrix = matrix

    def _matmat(self, other: np.ndarray) -> np.ndarray:
        return self._matrix @ other

    def todense(self) -> np.ndarray:
        return self._matrix.copy()


def inverse_hessian(model: Model, x: np.ndarray, name: str) -> dict[str, np.ndarray | _Inverse]:
    """The field `hess_inv`, if SciPy's method of this name has it. Fits use it for covariances."""
    if name not in ("bfgs", "l-bfgs-b") or x.size > _LARGEST_INVERSE:
        return {}
    hessian = np.asarray(compiled(_hessian)(model, x))
    inverse = np.full_like(hessian, np.nan)
    if np.isfinite(hessian).all():
        # The matrix is equilibrated, or a variable in small units would pass for a singular
        # direction.
        scale = np.sqrt(np.abs(hessian.diagonal()))
        scales = np.outer(*[np.where(scale > 0, scale, 1)] * 2)
        inverse = np.linalg.pinv(hessian / scales, hermitian=True) / scales
    return {"hess_inv": inverse if name == "bfgs" else _Inverse(inverse)}


def _hessian(model: Model, x: Array) -> Array:
    """Builds the Hessian a row at a time, since each row may need arrays as large as the data."""
    pullback = jax.vjp(jax.grad(model.objective), x)[1]
    return jax.lax.map(lambda unit: pullback(unit)[0], jnp.eye(x.size, dtype=x.dtype))


def summary(fields: OptimizeResult) -> str:
    """What `disp` prints, laid out as SLSQP's is."""
    lines = {
        "Current function value": fields.fun,
        "Constraint violation": fields.maxcv,
        "Iterations": fields.nit,
        "Function evaluations": fields.nfev,
        "Gradient evaluations": fields.njev,
    }
    head = f"{fields.message}    (Exit mode {fields.status})"
    return "\n".join([head, *(f"{'':12}{label}: {value}" for label, value in lines.items())])
