"""What `explain` says of `NONFINITE`. It checks the data, then values, then derivatives."""

import jax
import numpy as np

from ..._core.arrays import Layout, is_floating
from ..._problem import inspection
from .cases import Case, flat
from .explanation import Explanation, Names, constraint_names, joined, variable_names

# If everything is finite at the point itself, points are tried at these distances downhill, in the
# variables' scales.
_DOWNHILL = 1e-6, 1e-3, 1.0
_DOMAIN = "Check the data, and use a start and bounds inside the functions' domain."
_SINGULAR = (
    "sqrt, norm and fractional powers have no derivative at 0, and a NaN in the unused branch of "
    "jnp.where reaches the derivative. Start elsewhere, or restate the function."
)


def nonfinite(case: Case) -> Explanation:
    lower, upper = inspection.bounds(case.model)
    # An infinite parameter may be intended, as a limit that is absent. So only NaN is reported at
    # once, and inf only if a function fails.
    data = _params(case, np.isnan, "params holds NaN:")
    limits = flat((np.zeros(case.y.size), lower, upper))
    wrong = flat((np.zeros(case.y.size), ~(lower < np.inf), ~(upper > -np.inf)), bool)
    bounds = _listed(case, constraint_names(case.model), "No x can meet:", limits, wrong)
    if bounds.text:
        return joined([data, bounds])
    start = _listed(case, variable_names(case.model), "The start is not finite:", case.x)
    if start.text:
        return joined([data, start])

    if (found := _faults(case, case.x, "At x")).text:
        suspects = data if data.text else _params(case, np.isinf, "params holds inf:")
        return joined([suspects, found])
    e = inspection.entries(case.model, case.x, np.zeros_like(case.y))
    for distance in _DOWNHILL:
        x = np.clip(e.x - distance * np.sign(e.gradient) * e.scale, lower, upper)
        place = "All is finite at x. But a step downhill of it"
        if (found := _faults(case, x, place)).text:
            return joined([data, found])
    nothing = (
        "The functions and their derivatives are finite at x. Check that tol, max_steps, the "
        "method's settings and any starting multipliers are valid: traced ones raise no error."
    )
    return joined([data, nothing])


def _listed(
    case: Case, names: Names, heading: str, values: np.ndarray, wrong: np.ndarray | None = None
) -> Explanation:
    indices = np.flatnonzero(~np.isfinite(values) if wrong is None else wrong)
    return names.table(heading, indices, lambda i: f"is {values[i]}", case.limit)


def _params(case: Case, test: np.ufunc, heading: str) -> Explanation:
    floats = jax.tree.map(lambda leaf: leaf if is_floating(leaf) else None, case.params)
    values = flat(floats)
    return _listed(case, Names(("params", Layout.of(floats))), heading, values, test(values))


def _faults(case: Case, x: np.ndarray, place: str) -> Explanation:
    """The values that are not finite or, if all are finite, the derivatives that are not."""
    found = inspection.faults(case.model, x)
    variables, constraints = variable_names(case.model), constraint_names(case.model)

    def by_variable(heading: str, sums: np.ndarray) -> Explanation:
        wrong = np.flatnonzero(~np.isfinite(sums))
        return variables.table(heading, wrong, lambda i: f"at {x[i]:.6g}", case.limit)

    absent = (found.rows == -np.inf) & (np.asarray(case.model.floor) == 0)
    wrong = ~np.isfinite(found.rows) & ~absent
    values: list[Explanation] = []
    if not np.isfinite(found.objective):
        heading = f"{place}, the objective's value is {found.objective}."
        values += [Explanation(heading, ("objective",)), _cause(case, x, "objective", 0)]
    if wrong.any():
        leaf = int(constraints.leaf(int(np.argmax(wrong))))
        leaves = len(case.model.program.layout("inequality").shapes)
        first_wrong = ("inequality", leaf) if leaf < leaves else ("equality", leaf - leaves)
        values += [
            _listed(case, constraints, f"{place}, a value is not finite:", found.rows, wrong),
            _cause(case, x, *first_wrong),
        ]
    if values:
        return joined([*values, _DOMAIN])

    steep = np.flatnonzero(~np.isfinite(found.slopes) & ~absent)
    first = [
        by_variable(
            f"{place}, the objective's derivative is not finite with respect to:", found.gradient
        ),
        constraints.table(
            f"{place}, a derivative is not finite:",
            steep,
            lambda i: f"whose value is {found.rows[i]:.6g}",
            case.limit,
        ),
        by_variable("with respect to:", found.columns if steep.size else np.zeros(0)),
    ]
    second = [
        by_variable(f"{place}, a second derivative is not finite with respect to:", found.curvature)
    ]
    for parts in (first, second):
        if joined(parts).text:
            return joined([*parts, _SINGULAR])
    return Explanation("")


def _cause(case: Case, x: np.ndarray, kind: str, leaf: int) -> Explanation:
    found, read = inspection.cause(case.model, x, kind, leaf)
    if found is None:
        held = flat(list(filter(is_floating, case.model.constants[kind])))
        return Explanation(f"Data that {kind} closes over holds NaN." * bool(np.isnan(held).any()))
    if not found.operands:
        return Explanation(f"It begins inside the operation {found.name}.")
    operands = ", ".join(f"{operand:.6g}" for operand in found.operands)
    heading = f"It begins with {found.name}({operands}) = {found.result}"
    if not read.size:
        return Explanation(f"{heading}.")
    return variable_names(case.model).table(
        f"{heading}, which depends on:", read, lambda i: f"at {x[i]:.6g}", case.limit
    )
