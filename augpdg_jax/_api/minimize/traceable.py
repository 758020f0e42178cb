"""Wraps a function written for SciPy, and says what to change if JAX cannot trace it."""

import traceback
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_ASSIGNMENT = (
    "It assigns into an array. Write `a = a.at[i].set(value)` on a jax.numpy array, or build the "
    "array with `jnp.array([...])`."
)
_ADVICE = {
    jax.errors.TracerArrayConversionError: "It hands x to NumPy or SciPy. Call jax.numpy or "
    "jax.scipy instead, as in `jnp.exp(x)` and `jnp.array([x[0], x[1]])`. Write `A @ x` for "
    "`A.dot(x)`, and make a NumPy array that x indexes a `jnp.asarray`.",
    jax.errors.TracerBoolConversionError: "It branches on a value that depends on x, by `if`, "
    "`while`, `and`, `or`, `max` or `min`. Use `jnp.where`, `jnp.maximum` or `jnp.minimum`.",
    jax.errors.NonConcreteBooleanIndexError: "It selects entries by a mask that depends on x. "
    "Write `jnp.where(mask, a, 0)` for `a[mask]`.",
    jax.errors.TracerIntegerConversionError: "It uses a value that depends on x as a count or to "
    "index a list. Keep counts fixed, and index a jax.numpy array.",
    jax.errors.ConcretizationTypeError: "It needs a Python number from x, as `math.exp`, `float` "
    "and `.item()` do. Call jax.numpy instead, as in `jnp.exp(x)`, and drop the conversion.",
}
_BY_PACKAGE = {
    "scipy.sparse": "It applies a SciPy sparse matrix to x. Convert that with "
    "`jax.experimental.sparse.BCOO.from_scipy_sparse`, or state a `LinearConstraint`.",
    "pandas": "It combines x with a pandas object. Convert that first with `.to_numpy()`.",
}


def traceable(function: Any, args: tuple[Any, ...], role: str, pair: bool = False) -> Callable:
    """Wraps `function(x, *args)` so that it returns one vector.

    `role` names the function in error messages. If `pair` is true, the function returns a value and
    a gradient, and the gradient is dropped. `args` are closed over, so they reach the function as
    they are, and an integer can serve as a shape.
    """
    if not callable(function):
        raise TypeError(f"{role} must be a function, got {type(function).__name__}")

    def vector(x: Array) -> Array:
        try:
            value = function(x, *args)
        except Exception as error:
            if (advice := _advice(error)) is None:
                raise
            name = getattr(function, "__name__", type(function).__name__)
            raise TypeError(f"JAX cannot trace {role} ({name}). {advice}{_place(error)}") from error
        if pair:
            if not isinstance(value, tuple | list) or len(value) != 2:
                raise TypeError(f"with jac=True, {role} must return (value, gradient)")
            value = value[0]
        if value is None:
            raise TypeError(f"{role} must return numbers, got None; is its `return` missing?")
        parts = [jnp.ravel(jnp.asarray(part)) for part in jax.tree.leaves(value)]
        if any(part.dtype == bool for part in parts):
            raise TypeError(f"{role} must return numbers, got booleans; write `a - b` for `a >= b`")
        return jnp.concatenate(parts or [x[:0]])

    # The function is traced only once in a call of `minimize`, so a callback cannot change the
    # problem while it is being solved.
    return jax.jit(vector, inline=True)


def _advice(error: BaseException) -> str | None:
    """Advice on what to change, or `None` if the error has nothing to do with tracing."""
    text = str(error)
    if "JAX arrays are immutable" in text:
        return _ASSIGNMENT
    if "setting an array element" in text and _advice(error.__cause__ or Exception()):
        return _ASSIGNMENT
    for kind, advice in _ADVICE.items():
        if isinstance(error, kind):
            for frame, _ in traceback.walk_tb(error.__traceback__):
                for package, specific in _BY_PACKAGE.items():
                    if f"{_module(frame)}.".startswith(f"{package}."):
                        return specific
            return advice
    return None


def _module(frame: Any) -> str:
    return frame.f_globals.get("__name__", "")


def _place(error: BaseException) -> str:
    """The last line of the user's own code in the error's traceback."""
    libraries = "jax", "jaxlib", "numpy", "scipy", "pandas", __name__.partition(".")[0]
    steps = traceback.walk_tb(error.__traceback__)
    own = [step for step in steps if _module(step[0]).partition(".")[0] not in libraries]
    return "".join(["\n", *traceback.StackSummary.extract(iter(own[-1:])).format()]).rstrip()
