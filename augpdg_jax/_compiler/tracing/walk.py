"""Walks over a jaxpr. The caller's rule says what each equation does, and may enter calls."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

from ..._core.arrays import PyTree

# A rule takes an equation and its inputs, and returns the outputs.
Rule = Callable[[Any, list[Any]], Sequence[Any]]
Function = Callable[..., Sequence[Any]]

#: These calls do nothing but run their body. Each maps to the parameter that holds the body.
PLAIN_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "eval_jaxpr": "call_jaxpr"}
CHECKPOINTS = ("remat2", "checkpoint")
_JAX = os.path.join(os.path.dirname(jax.__file__), "")


class Body(NamedTuple):
    """A jaxpr and the values of its constant variables."""

    jaxpr: Any
    constants: Sequence[Any]

    @classmethod
    def of(cls, jaxpr: Any) -> "Body":
        """JAX 0.10 wraps a jaxpr that has constants, and later versions attach them to it."""
        return cls(jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr, getattr(jaxpr, "consts", ()))


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every operation, those of inner calls and loops included."""
    pending = [jaxpr]
    while pending:
        for equation in pending.pop().eqns:
            yield equation
            pending.extend(jaxprs_in_params(equation.params))


def with_nested(equation: Any) -> Iterator[Any]:
    """An operation, and then every operation of its inner calls and loops."""
    yield equation
    for jaxpr in jaxprs_in_params(equation.params):
        yield from equations(jaxpr)


def bind(equation: Any, inputs: Sequence[Any]) -> list[Any]:
    """The rule that applies an operation as it stands."""
    primitive = equation.primitive
    results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def evaluate(
    body: Body,
    arguments: Sequence[Any],
    rule: Rule,
    lift: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """Evaluates a body by applying `rule` to each equation in turn.

    `lift` turns a literal or a constant into the kind of value that `rule` works on.
    """
    jaxpr = body.jaxpr
    values = [*map(lift, body.constants), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

    def read(variable: Any) -> Any:
        return lift(variable.val) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        outputs = rule(equation, [read(variable) for variable in equation.invars])
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def inlining(rule: Rule, lift: Callable[[Any], Any] = lambda value: value) -> Rule:
    """A rule that enters each plain call, and applies `rule` to the equations inside it."""

    def inlined(equation: Any, inputs: list[Any]) -> Sequence[Any]:
        if equation.primitive.name in PLAIN_CALLS:
            return evaluate(bodies(equation)[0], inputs, inlined, lift)
        return rule(equation, inputs)

    return inlined


def bodies(equation: Any) -> list[Body]:
    """The bodies that a call, loop or branch runs. A call with a custom rule is not entered."""
    name, params = equation.primitive.name, equation.params
    if name in PLAIN_CALLS:
        return [Body.of(params[PLAIN_CALLS[name]])]
    if name in ("scan", *CHECKPOINTS):
        return [Body.of(params["jaxpr"])]
    if name == "while":
        return [Body.of(params["cond_jaxpr"]), Body.of(params["body_jaxpr"])]
    if name == "cond" and not params.get("branches_platforms"):
        return list(map(Body.of, params["branches"]))
    return []


def is_binary_search(equation: Any) -> bool:
    """Whether the equation is the call that holds the loop of JAX's `searchsorted`."""
    return equation.primitive.name == "jit" and equation.params["name"] == "_searchsorted_scan_impl"


def is_from_jax(body: Body) -> bool:
    """Whether JAX itself defines the function that was traced."""
    return _JAX in (body.jaxpr.debug_info.func_src_info or "")


def whole_call(equation: Any) -> str | None:
    """The name of the called function, if the call must be kept whole, and otherwise `None`.

    JAX's `interp` and `hypot` have kinks that cannot be recognised from their operations.
    """
    name = equation.params["name"] if equation.primitive.name == "jit" else None
    return name if name in ("_interp", "hypot") and is_from_jax(bodies(equation)[0]) else None


def scan_operands(equation: Any, inputs: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """Splits a scan's inputs into its constants, its carry and the arrays that it slices.

    They are told apart by their ranks, because a scan's parameters differ between JAX's versions.
    """
    inner = bodies(equation)[0].jaxpr

    def whole(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    stop = whole(equation.invars, inner.invars)
    start = stop - whole(equation.outvars, inner.outvars)
    return inputs[:start], inputs[start:stop], inputs[stop:]


def scan(
    equation: Any,
    inputs: list[Any],
    body: Callable[[list[Any], PyTree], tuple[Sequence[Any], PyTree]],
    extra: PyTree = None,
) -> tuple[list[Any], PyTree]:
    """Applies a scan with another body, which may take and return more than the original did.

    `body` gets the original body's arguments and one slice of `extra`. It returns the original
    body's outputs and a report. The results are the scan's outputs and the stacked reports.
    """
    constants, carry, slices = scan_operands(equation, inputs)

    def step(carry: list[Any], entry: tuple[list[Any], PyTree]) -> tuple[list[Any], PyTree]:
        outputs, report = body([*constants, *carry, *entry[0]], entry[1])
        return list(outputs[: len(carry)]), (list(outputs[len(carry) :]), report)

    settings = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
    carry, (stacked, reports) = jax.lax.scan(step, carry, (slices, extra), **settings)
    return carry + stacked, reports


def rebuild(equation: Any, inputs: list[Any], functions: Sequence[Function]) -> Sequence[Any]:
    """Applies a call, loop or branch with these functions in place of its `bodies`."""
    name, params, first = equation.primitive.name, equation.params, functions[0]
    if name == "scan":
        return scan(equation, inputs, lambda arguments, _: (first(*arguments), None))[0]
    if name == "while":
        start = params["cond_nconsts"]
        stop = start + params["body_nconsts"]
        return jax.lax.while_loop(
            lambda carry: first(*inputs[:start], *carry)[0],
            lambda carry: list(functions[1](*inputs[start:stop], *carry)),
            inputs[stop:],
        )
    if name == "cond":
        return jax.lax.switch(inputs[0], functions, *inputs[1:])
    if name in CHECKPOINTS:
        return jax.checkpoint(first, policy=params["policy"])(*inputs)
    return first(*inputs)
