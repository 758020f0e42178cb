"""Traces a problem's functions once, and separates their code from the numbers that they use.

The code is a `Program`, by which compiled solvers are cached. The numbers, closed-over ones
included, travel as ordinary arguments: so they can be differentiated, and a large matrix is not
compiled into the solver.
"""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxprs_in_params

from . import captured
from .arrays import Layout, PyTree, as_arrays, cast, is_traced
from .problem import Problem

T = TypeVar("T")

_CACHED_PROGRAMS = 64  # each keeps its functions, and what they close over, alive
_REGULAR = frozenset(
    """add broadcast_in_dim concatenate convert_element_type copy cos cumsum dot_general jit mul neg
    pad reduce_sum reshape rev sin slice split square squeeze stack sub tanh transpose
    unstack""".split()  # noqa: SIM905
)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every operation, those of inner calls and loops included."""
    pending = [jaxpr]
    while pending:
        for equation in pending.pop().eqns:
            yield equation
            pending.extend(jaxprs_in_params(equation.params))


def bind(equation: Any, *arrays: Array) -> list[Array]:
    """Applies one operation."""
    primitive = equation.primitive
    results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


@dataclass(frozen=True, eq=False)
class Code:
    """One traced function."""

    jaxpr: Any
    output: Layout

    def __call__(self, constants: list[Array], *arguments: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, constants, *arguments)

    @functools.cached_property
    def regular(self) -> bool:
        """Whether its derivatives are sure to be finite wherever its value is."""
        return all(
            e.primitive.name in _REGULAR
            or (e.primitive.name == "integer_pow" and e.params["y"] > 0)
            for e in equations(self.jaxpr)
        )


@dataclass(frozen=True, eq=False)
class Program:
    """A problem's functions, for one set of shapes."""

    dtype: np.dtype
    variables: Layout
    code: dict[str, Code]  # by the name of the problem's field; absent if that is no function

    def layout(self, kind: str) -> Layout:
        """The layout of the `inequality` or `equality` rows."""
        return self.code[kind].output if kind in self.code else Layout.of(None)

    @property
    def rows(self) -> Layout:
        """All rows: the inequalities, then the equalities."""
        kinds = self.layout("inequality"), self.layout("equality")
        structure = jax.tree_util.treedef_tuple([kind.structure for kind in kinds])
        return Layout(structure, kinds[0].shapes + kinds[1].shapes)


Constants = dict[str, list[Array]]


class _Entry(NamedTuple):
    result: Any
    captured: captured.Snapshot  # also keeps the functions alive, so their ids stay theirs


_cache: OrderedDict[Any, _Entry] = OrderedDict()
_lock = threading.Lock()


def remember(functions: tuple[Any, ...], shapes: PyTree, build: Callable[[], T]) -> T:
    """What `build` made of these functions at these shapes, unless what they read has changed."""
    leaves, structure = jax.tree.flatten(shapes)
    key = (tuple(map(id, functions)), structure, tuple(leaves), jax.enable_x64.value)
    before = captured.snapshot(functions)
    with _lock:
        entry = _cache.get(key)
        if entry and len(captured.unchanged(entry.captured, before)) == len(entry.captured):
            _cache.move_to_end(key)
            return entry.result

    result = build()
    if not is_traced(result):
        # What the functions changed themselves, such as a count of calls, is not their input.
        inputs = captured.unchanged(before, captured.snapshot(functions))
        with _lock:
            _cache[key] = _Entry(result, inputs)
            if len(_cache) > _CACHED_PROGRAMS:
                _cache.popitem(last=False)
    return result


def trace(problem: Problem, x: PyTree, params: PyTree) -> tuple[Program, Constants]:
    """The program for these `ShapeDtypeStruct` trees, and the values that it closes over."""
    return remember(problem.tree_flatten()[1], (x, params), lambda: _trace(problem, x, params))


def stage(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[Code, list[Array]]:
    """Traces one function. Its matrix products get full precision, which a GPU's lack."""
    with jax.default_matmul_precision("highest"):
        # A new lambda, since JAX's own cache would not see what `captured` sees.
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    return Code(closed.jaxpr, Layout.of(shapes)), list(closed.consts)


def _trace(problem: Problem, x: PyTree, params: PyTree) -> tuple[Program, Constants]:
    variables, dtype = Layout.of(x), jax.tree.leaves(x)[0].dtype

    def values(name: str, x: PyTree, params: PyTree) -> PyTree:
        output = _call(problem, name, (x,) if params is None else (x, params))
        if name == "objective":
            output = as_arrays(output, "the objective's value")
            if getattr(output, "shape", None) != ():
                got = jax.tree.map(jnp.shape, output)
                raise ValueError(f"objective must return a scalar, got shape {got}")
        elif output is None:
            raise TypeError(f"{name} must return arrays, got None; is its `return` missing?")
        return jax.tree.map(lambda leaf: _row(leaf, name, dtype), output)

    def bound(name: str, params: PyTree) -> list[Array]:
        if params is None:
            raise ValueError(f"{name} is a function of params, but params is None")
        leaves = variables.conform(_call(problem, name, (params,)), name)
        return [jnp.asarray(cast(leaf, dtype)) for leaf in leaves]

    code, constants = {}, {}
    for name in ("objective", "inequality", "equality"):
        if getattr(problem, name) is not None:
            code[name], constants[name] = stage(lambda x, p, n=name: values(n, x, p), x, params)
    for name in ("lower", "upper"):
        if callable(getattr(problem, name)):
            code[name], constants[name] = stage(lambda p, n=name: bound(n, p), params)
    return Program(dtype, variables, code), constants


def _row(leaf: Any, name: str, dtype: np.dtype) -> Array:
    array = as_arrays(leaf, f"the value of {name}")
    if array.dtype == bool:
        raise TypeError(f"{name} must return numbers, got booleans; write `a - b` for `a <= b`")
    return jnp.asarray(cast(array, dtype))


def _call(problem: Problem, name: str, arguments: tuple[PyTree, ...]) -> PyTree:
    try:
        return getattr(problem, name)(*arguments)
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next:
            raise  # from inside the function, not from calling it
        raise TypeError(
            f"{name} could not be called with {len(arguments)} argument(s): {error}. Functions "
            "are called as f(x) without params, as f(x, params) with them, and bounds as f(params)"
        ) from error
