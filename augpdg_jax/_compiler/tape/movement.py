"""JAX's operations that only move entries, applied to the nodes' numbers themselves."""

from typing import Any

import numpy as np

from .arithmetic import Rule
from .graph import ZERO, Graph, Nodes


def _shape(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _broadcast(_: Graph, equation: Any, a: Nodes) -> Nodes:
    shape = np.ones(len(_shape(equation)), int)
    shape[list(equation.params["broadcast_dimensions"])] = a.shape
    return np.broadcast_to(a.reshape(shape), _shape(equation))


def _reshape(_: Graph, equation: Any, a: Nodes) -> Nodes:
    return a.transpose(equation.params["dimensions"] or range(a.ndim)).reshape(_shape(equation))


def _slice(_: Graph, equation: Any, a: Nodes) -> Nodes:
    p = equation.params
    return a[
        tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * a.ndim))
    ]


def _pad(_: Graph, equation: Any, a: Nodes, filler: Nodes) -> Nodes:
    result, sources, targets = np.full(_shape(equation), filler), [], []
    for axis, (low, _, between) in enumerate(equation.params["padding_config"]):
        places = low + np.arange(a.shape[axis]) * (between + 1)
        sources.append(np.flatnonzero((places >= 0) & (places < result.shape[axis])))
        targets.append(places[sources[-1]])
    result[np.ix_(*targets)] = a[np.ix_(*sources)]
    return result


def _split(_: Graph, equation: Any, a: Nodes) -> list[Nodes]:
    return np.split(a, np.cumsum(equation.params["sizes"])[:-1], equation.params["axis"])


def _iota(graph: Graph, equation: Any) -> Nodes:
    counts = np.indices(_shape(equation), sparse=True)[equation.params["dimension"]]
    return np.broadcast_to(graph.constants(counts), _shape(equation))


def _platform(graph: Graph, equation: Any) -> Nodes:
    """Chooses the branch of a `platform_dependent` for a CPU. The default branch is the last."""
    choices = enumerate(equation.params["platforms"])
    return graph.constants(np.array(next((i for i, p in choices if not p or "cpu" in p), 0)))


RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda _, e, *parts: np.concatenate(parts, e.params["dimension"]),
    "iota": _iota,
    "pad": _pad,
    "platform_index": _platform,
    "reshape": _reshape,
    "rev": lambda _, e, a: np.flip(a, e.params["dimensions"]),
    "slice": _slice,
    "split": _split,
    "squeeze": lambda _, e, a: a.reshape(_shape(e)),
    "stack": lambda _, e, *parts: np.stack(parts, e.params["axis"]),
    "tile": lambda _, e, a: np.tile(a, e.params["reps"]),
    "transpose": lambda _, e, a: a.transpose(e.params["permutation"]),
    "unstack": lambda _, e, a: list(np.moveaxis(a, e.params["axis"], 0)),
    **dict.fromkeys(("empty", "empty2"), lambda _, e: np.full(_shape(e), ZERO, np.int32)),
    **dict.fromkeys(
        ("copy", "device_put", "name", "optimization_barrier", "stop_gradient"),
        lambda _, e, *operands: list(operands),
    ),
}
