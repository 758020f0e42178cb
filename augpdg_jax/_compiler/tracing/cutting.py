"""Cuts a function in two, so that only the first part has the operations that need special care."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from ..._core.arrays import Layout
from .code import Code
from .walk import Body


def cut(code: Code, is_plain: Callable[[Any], bool], dtype: np.dtype) -> tuple[Code, Code]:
    """Returns `inner` and `outer`, such that `code([], *x)` is `outer(inner([], *x), *x)`.

    `outer` gets only plain operations, and as many as it can. But `inner` returns no more numbers
    than `code` does, and all of them have this `dtype`.
    """
    jaxpr = code.body.jaxpr
    affected: set[Any] = set()  # These values depend on an operation that is not plain.
    outside: set[int] = set()  # These are the places of the operations that `outer` gets.
    for place, equation in enumerate(jaxpr.eqns):
        if is_plain(equation) and affected.isdisjoint(_variables(equation.invars)):
            outside.add(place)
        else:
            affected.update(equation.outvars)

    def among_affected(values: Any) -> dict[Any, None]:
        return dict.fromkeys(v for v in _variables(values) if v in affected)

    # The cut starts at the results, and moves back for as long as it stays narrow.
    passed = among_affected(jaxpr.outvars)
    most = sum(v.aval.size for v in jaxpr.outvars)
    for place, equation in reversed(list(enumerate(jaxpr.eqns))):
        if is_plain(equation) and any(v in passed for v in equation.outvars):
            rest = {v: None for v in passed if v not in equation.outvars}
            earlier = rest | among_affected(equation.invars)
            is_narrow = sum(v.aval.size for v in earlier) <= most
            if is_narrow and all(v.aval.dtype == dtype for v in earlier):
                passed = earlier
                outside.add(place)

    kept = [jaxpr.eqns[place] for place in sorted(outside)]
    layout = Layout.of([jax.ShapeDtypeStruct(v.aval.shape, dtype) for v in passed])
    inner = jaxpr.replace(outvars=list(passed))
    outer = jaxpr.replace(invars=[*passed, *jaxpr.invars], eqns=kept)
    constants = code.body.constants
    return (
        Code(Body(inner, constants), layout).pruned(),
        Code(Body(outer, constants), code.output).pruned(),
    )


def _variables(values: Any) -> list[Any]:
    return [value for value in values if not isinstance(value, Literal)]
