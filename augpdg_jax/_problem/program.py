"""Traces a problem's functions, and separates their code from the numbers that they use.

The code is a `Program`, which is the key under which compiled solvers are cached. The numbers,
including those that the functions close over, are passed as ordinary arguments. They can therefore
be differentiated, and new values need no new compilation.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler.tracing.cache import Cache
from .._compiler.tracing.capture import capture
from .._compiler.tracing.code import Code
from .._compiler.tracing.completion import NoDerivative, completed
from .._compiler.tracing.memo import remembered
from .._core.arrays import Layout, PyTree, as_arrays, cast
from .._core.leaves import Restore, numeric
from .._core.problem import Problem


@dataclass(frozen=True)
class Program:
    """A problem's functions, for one set of shapes."""

    dtype: np.dtype
    variables: Layout
    # The keys are the names of the problem's fields. A field that is not a function has no entry.
    code: dict[str, Code]
    # Whether some function is known to have kinks or jumps.
    rough: bool = False
    # Whether some of those cannot be rewritten, as with `sort` or an eigenvalue.
    unliftable: bool = False
    # The functions divide by each of the last so many variables, which are positive.
    poles: int = 0

    def __hash__(self) -> int:
        return hash(tuple(self.code.values()))

    def layout(self, kind: str) -> Layout:
        """The layout of the `inequality` or `equality` constraints."""
        return self.code[kind].output if kind in self.code else Layout.of(None)

    @property
    def rows(self) -> Layout:
        """All constraints: the inequalities, then the equalities."""
        kinds = self.layout("inequality"), self.layout("equality")
        structure = jax.tree_util.treedef_tuple([kind.structure for kind in kinds])
        return Layout(structure, kinds[0].shapes + kinds[1].shapes)

    def differentiable_in(self, constants: dict[str, list[Any]], params: list[Any]) -> "Program":
        """The program with the derivatives that are needed to differentiate a solution.

        The arguments hold a flag for each leaf, which is true if the derivative is taken by it.
        """

        def complete(name: str, code: Code) -> Code:
            first = len(constants[name])
            count = 0 if name in ("lower", "upper") else len(self.variables.shapes)
            marks = [*constants[name], *[False] * count, *params]
            data = tuple(index for index, marked in enumerate(marks) if marked)
            return _differentiable(name, code, range(first, first + count), data) if data else code

        return replace(self, code={name: complete(name, code) for name, code in self.code.items()})


Constants = dict[str, list[Array]]

_completed: Cache[Code] = Cache(256)


def trace(
    problem: Problem, x: PyTree, params: PyTree, restore: Restore
) -> tuple[Program, Constants]:
    """The program for these `ShapeDtypeStruct` trees, and the values that it closes over.

    `restore` puts back into `(x, params)` the leaves that are not numbers.
    """
    functions = {name: part for name, part in vars(problem).items() if callable(part)}
    inputs = functions, restore((x, params))
    return remembered(inputs, lambda: _trace(problem, x, params, restore))


def _trace(
    problem: Problem, x: PyTree, params: PyTree, restore: Restore
) -> tuple[Program, Constants]:
    variables, dtype = Layout.of(x), jax.tree.leaves(x)[0].dtype

    def values(name: str, x: PyTree, params: PyTree) -> PyTree:
        x, params = restore((x, params))
        output = _call(problem, name, (x,) if params is None else (x, params))
        if name == "objective":
            output = as_arrays(output, "the objective's value")
            if getattr(output, "shape", None) != ():
                got = jax.tree.map(jnp.shape, output)
                raise ValueError(f"objective must return a scalar, got shape {got}")
        elif output is None:
            raise TypeError(f"{name} must return arrays, got None; is its `return` missing?")
        return jax.tree.map(lambda leaf: _output(leaf, name, dtype), output)

    def bound(name: str, params: PyTree) -> list[Array]:
        params = restore((x, params))[1]
        if params is None:
            raise ValueError(f"{name} is a function of params, but params is None")
        leaves = variables.conform(numeric(_call(problem, name, (params,)))[0], name)
        return [jnp.asarray(cast(leaf, dtype)) for leaf in leaves]

    code, constants = {}, {}
    for name in ("objective", "inequality", "equality"):
        if getattr(problem, name) is not None:
            found, constants[name] = capture(lambda x, p, n=name: values(n, x, p), x, params)
            first = len(constants[name])
            code[name] = _differentiable(name, found, range(first, first + len(variables.shapes)))
    for name in ("lower", "upper"):
        if callable(getattr(problem, name)):
            code[name], constants[name] = capture(lambda p, n=name: bound(n, p), params)
    return Program(dtype, variables, code), constants


def _differentiable(name: str, code: Code, variables: range, data: tuple[int, ...] = ()) -> Code:
    try:
        return _completed.get((code, variables, data), lambda: completed(code, variables, data))
    except NoDerivative as error:
        lack = (
            "with respect to params or a value that it closes over, so the solution cannot be "
            "differentiated. The same mode, forward or reverse, must work for that value and for x"
            if data
            else "with respect to x"
        )
        raise TypeError(
            f"{name} lacks a first derivative {lack}. Give the part that lacks it a "
            f"jax.custom_jvp or jax.custom_vjp.\n{error}"
        ) from None


def _output(leaf: Any, name: str, dtype: np.dtype) -> Array:
    array = as_arrays(leaf, f"the value of {name}")
    if array.dtype == bool:
        raise TypeError(f"{name} must return numbers, got booleans; write `a - b` for `a <= b`")
    return jnp.asarray(cast(array, dtype))


def _call(problem: Problem, name: str, arguments: tuple[PyTree, ...]) -> PyTree:
    try:
        return getattr(problem, name)(*arguments)
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next:
            raise  # The error arose inside the function, so the arguments were not at fault.
        raise TypeError(
            f"{name} could not be called with {len(arguments)} argument(s): {error}. Functions "
            "are called as f(x) without params, as f(x, params) with them, and bounds as f(params)"
        ) from error
