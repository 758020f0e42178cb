"""The problem as the user states it."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import jax

from .arrays import PyTree


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `objective` with `inequality <= 0`, `equality == 0` and `lower <= x <= upper`.

    Each function is called as `f(x)`, or as `f(x, params)` when the call is given `params`.

    Args:
        objective: Returns a scalar. `x` is any pytree of arrays.
        inequality: Returns any pytree of arrays; every entry is a constraint.
        equality: Returns any pytree of arrays, as `inequality` does.
        lower: A scalar, a pytree like `x` (infinite entries allowed), or a function of `params`
            that returns either.
        upper: Takes the same forms as `lower`.

    Example:
        >>> problem = ap.Problem(lambda x: (x - 2) ** 2, inequality=lambda x: x - 1, lower=0)
        >>> print(f"{ap.solve(problem, 0.0).x:.3f}")
        1.000
    """

    objective: Callable[..., Any]
    inequality: Callable[..., PyTree] | None = None
    equality: Callable[..., PyTree] | None = None
    lower: PyTree = None
    upper: PyTree = None

    def __post_init__(self) -> None:
        for name in ("objective", "inequality", "equality"):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "objective"):
                raise TypeError(f"{name} must be a function of x, got {type(function).__name__}")

    def tree_flatten(self) -> tuple[list[PyTree], tuple[Any, ...]]:
        """Bounds given as numbers are the leaves, so a problem can be an argument of `jit`."""
        parts = [getattr(self, field.name) for field in fields(self)]
        functions = tuple(part if callable(part) else None for part in parts)
        return [None if callable(part) else part for part in parts], functions

    @classmethod
    def tree_unflatten(cls, functions: tuple[Any, ...], values: list[PyTree]) -> "Problem":
        pairs = zip(functions, values, strict=True)
        return cls(*(value if function is None else function for function, value in pairs))
