"""Names the operations of the user's functions that may have stopped a solve."""

from collections.abc import Callable

import jax
from jax.extend import source_info_util

from ..._compiler.tracing.code import trace
from ..._core.arrays import PyTree
from ..._core.leaves import Restore
from ..._core.problem import Problem
from ..._kinks import sites
from ..._kinks.lifting import FUNCTIONS


def rough_operations(problem: Problem, x: PyTree, params: PyTree, restore: Restore) -> list[str]:
    """The operations that may not be smooth, each with the line of the user's code that made it.

    Kinks that the solver can handle are named only if there is nothing else. The functions are
    traced again, because the cached code may come from another function of the same structure, and
    would have that function's line numbers.
    """

    def called(function: Callable[..., PyTree], x: PyTree, params: PyTree) -> PyTree:
        x, params = restore((x, params))
        return function(x) if params is None else function(x, params)

    hopeless, usual = list[str](), list[str]()
    for name in FUNCTIONS:
        if function := getattr(problem, name):
            code = trace(lambda *given, f=function: called(f, *given), x, params)
            found = sites.find(code, range(len(jax.tree.leaves(x))), name)
            named = [*found.rough, *((site.kind.label, node) for node, site in found.sites.items())]
            for label, node in named:
                place = source_info_util.summarize(node.written_at.source_info)
                may_jump = node not in found.sites or label == "where"
                (hopeless if may_jump else usual).append(f"{label} in the {name}, at {place}")
    return list(dict.fromkeys(hopeless or usual))
