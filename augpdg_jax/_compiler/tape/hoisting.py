"""Finds the parts of a jaxpr that depend on data alone, and computes them outside the tape.

A tape holds every number in one floating dtype. JAX computes a hoisted value in the value's own
dtype, before the solve, and the tape reads it as more data. This is partial evaluation: it enters
calls, branches and scans, and a value inside a scan is hoisted for all iterations at once.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from ..tracing import walk
from ..tracing.custom_rules import CUSTOM_CALLS
from ..tracing.walk import Body

# A place locates an equation inside nested calls. For each call from the outermost inward, it holds
# the number of the equation and the number of the body. The place of a value ends with the value's
# position among the last equation's operands and results.
Place = tuple[int, ...]


class Step(NamedTuple):
    """An equation, and which of its operands and results are fixed: known from the data alone."""

    equation: Any
    # The place is `None` inside an expansion, from which nothing can be hoisted.
    place: Place | None
    operands: list[bool]
    results: list[bool]
    inner: list["Scope"]

    @property
    def fixed(self) -> bool:
        return self.place is not None and all(self.operands)


class Scope(NamedTuple):
    """A jaxpr, with a step for each of its equations."""

    body: Body
    arguments: list[bool]
    steps: list[Step]
    results: list[bool]

    @classmethod
    def of(cls, body: Body, arguments: Sequence[bool], place: Place | None = ()) -> "Scope":
        """Analyses a body. `arguments` says which of the body's arguments are fixed."""
        steps: list[Step] = []

        def rule(equation: Any, operands: list[bool]) -> list[bool]:
            steps.append(_step(equation, operands, _within(place, len(steps))))
            return steps[-1].results

        results = walk.evaluate(body, arguments, rule, lambda _: True)
        return cls(body, list(arguments), steps, results)

    def leaves(self) -> Iterator[Step]:
        """The steps that call nothing, at any depth."""
        for step in self.steps:
            yield from (leaf for s in step.inner for leaf in s.leaves()) if step.inner else [step]


def passed(equation: Any, operands: list[Any]) -> list[Any]:
    """The operands that a call gives to its body."""
    if equation.primitive.name == "custom_linear_solve":
        lengths = equation.params["const_lengths"]
        start = lengths.matvec + lengths.vecmat
        return operands[start : start + lengths.solve] + operands[sum(lengths) :]
    return operands[1:] if equation.primitive.name == "cond" else operands


def _bodies(equation: Any) -> list[Body]:
    """Returns the bodies that a tape records in place of a call."""
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        return list(map(Body.of, params["branches"]))
    if name == "custom_linear_solve":
        return [Body.of(params["jaxprs"].solve)]
    if name in CUSTOM_CALLS:
        return [Body.of(params["call_jaxpr"])]
    return [] if name == "while" else walk.bodies(equation)


def _within(place: Place | None, number: int) -> Place | None:
    return None if place is None else (*place, number)


def _step(equation: Any, operands: list[bool], place: Place | None) -> Step:
    given, name = passed(equation, operands), equation.primitive.name
    inner = [Scope.of(b, given, _within(place, i)) for i, b in enumerate(_bodies(equation))]
    if name == "cond" or not inner:
        return Step(equation, place, operands, [all(operands)] * len(equation.outvars), inner)
    results = inner[0].results
    if name == "scan":  # A carry is fixed only if it is still fixed after every iteration.
        constants, carry, slices = walk.scan_operands(equation, operands)
        kept = [before and after for before, after in zip(carry, results, strict=False)]
        if kept != carry:
            return _step(equation, constants + kept + slices, place)
        results = carry + results[len(carry) :]
    return Step(equation, place, operands, results, inner)


class _Wanted(NamedTuple):
    values: set[Place]
    calls: set[Place]  # These are the equations and bodies that contain the wanted values.


def values(scope: Scope, arguments: Sequence[Any], places: Sequence[Place]) -> list[Array]:
    """Computes the values at these places. A value has a leading axis for each scan around it."""
    calls = {place[:length] for place in places for length in range(len(place) - 1)}
    found = _evaluate(scope, arguments, _Wanted(set(places), calls))[1] if places else {}
    return [found[place] for place in places]


def _evaluate(
    scope: Scope, arguments: Sequence[Any], wanted: _Wanted
) -> tuple[list[Any], dict[Place, Array]]:
    """The results, with `None` for those that are not fixed, and the wanted values inside."""
    steps = iter(scope.steps)
    found: dict[Place, Any] = {}

    def rule(equation: Any, inputs: list[Any]) -> Sequence[Any]:
        step, name = next(steps), equation.primitive.name
        assert step.place is not None
        inputs, outputs = _only(step.operands, inputs), [None] * len(step.results)
        if step.inner and name != "cond" and (step.place in wanted.calls or any(step.results)):
            if name == "scan":
                outputs, inside = _scan(step, inputs, wanted)
            else:
                outputs, inside = _evaluate(step.inner[0], passed(equation, inputs), wanted)
            found.update(inside)
        elif step.fixed:
            outputs = walk.bind(equation, inputs)
        for number, branch in enumerate(step.inner if name == "cond" else []):
            if (*step.place, number) in wanted.calls:
                found.update(_evaluate(branch, inputs[1:], wanted)[1])
        places = (((*step.place, i), value) for i, value in enumerate([*inputs, *outputs]))
        found.update((place, value) for place, value in places if place in wanted.values)
        return outputs

    return walk.evaluate(scope.body, arguments, rule), found


def _scan(step: Step, inputs: list[Any], wanted: _Wanted) -> tuple[list[Any], dict[Place, Array]]:
    constants, carry, slices = walk.scan_operands(step.equation, inputs)

    def iteration(carry: list[Any], entry: list[Any]) -> tuple[list[Any], Any]:
        outputs, found = _evaluate(step.inner[0], [*constants, *carry, *entry], wanted)
        outputs = _only(step.results, outputs)
        return outputs[: len(carry)], (outputs[len(carry) :], found)

    settings = {key: step.equation.params[key] for key in ("length", "reverse")}
    carry, (stacked, found) = jax.lax.scan(iteration, carry, slices, **settings)
    return carry + stacked, found


def _only(fixed: Sequence[bool], values: Sequence[Any]) -> list[Any]:
    return [value if flag else None for flag, value in zip(fixed, values, strict=True)]
