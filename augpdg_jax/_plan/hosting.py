"""Decides whether a solve that JAX would put on an accelerator is better off on the host's CPU."""

from typing import Any, NamedTuple

import jax

from .._compiler.native import probe
from .._core.arrays import PyTree, is_traced
from .._kkt.sparse_system import SparseBackend
from .._linalg.ordering import clique_work
from .._methods.auto import Auto
from .._methods.method import LaneMethod, Method
from .._problem.model import Model
from . import analysis, costs, placement
from .placement import Placement
from .planner import Use

# The work here is that of one step, in scalar operations. These numbers follow from counts of
# kernels and from compile times. They have not been tuned on an accelerator.
_MANY_LANES = 256  # A batch of so many lanes is worth an accelerator, however small each is.
# With less work than this in all lanes, a CPU takes every step before the accelerator's program has
# been compiled. Methods without a factor take about a thousand times as many steps.
_LEAST_WORK, _LEAST_WORK_WITHOUT_A_FACTOR = 1e9, 1e6
_SPARSE_GAIN = 300  # No accelerator makes up for a dense step that is so many times the sparse one.
_DERIVATIVES = 3  # A derivative product takes about so many times the functions' work.


class Move(NamedTuple):
    host: Any
    home: Any  # The results return to this device, or to JAX's default if this is `None`.


class Venue(NamedTuple):
    """Where a solve runs."""

    use: Use
    reason: str = ""  # This is for the log. It is empty if the call has no accelerator to use.
    move: Move | None = None


def choose(
    model: Model, method: Method, use: Use, x0: PyTree, rest: PyTree, lanes: int = 1
) -> Venue:
    """`use` has the placement that JAX would choose, and `rest` the call's other arrays."""
    if not use.placement.accelerator:
        return Venue(use)
    x0, rest = jax.tree.map(_value, (x0, rest))
    if placement.is_staging() or is_traced((x0, rest)):
        return Venue(use, "the accelerator, since the solve is part of a compiled program")
    arrays = [leaf for leaf in jax.tree.leaves((x0, rest)) if isinstance(leaf, jax.Array)]
    if any(len(a.devices()) > 1 for a in arrays) or not jax.sharding.get_abstract_mesh().empty:
        return Venue(use, "the accelerators, since the call is on a mesh")
    if (start := placement.committed(x0)) is not None:
        if placement.is_accelerator(start.device):
            return Venue(use, "the accelerator, since x0 is committed to it")
        reason = "the host's CPU, since x0 is committed to it"
        return Venue(_on_host(use, lanes), reason, Move(start.device, start.device))
    if (host := placement.host()) is None:
        return Venue(use, "the accelerator, since JAX has no CPU backend")
    if not (reason := _against_the_accelerator(model, method, use, lanes)):
        return Venue(use, "the accelerator, since the steps have enough work for it")
    reason = f"the host's CPU, since {reason}; the result returns to the accelerator"
    return Venue(_on_host(use, lanes), reason, Move(host, _home(rest)))


def _value(leaf: Any) -> Any:
    """Outside `jit`, an array that is only being differentiated still has a value."""
    value = leaf.to_concrete_value() if is_traced(leaf) else None
    return leaf if value is None else value


def _home(arrays: PyTree) -> Any:
    """Results on the default device stay uncommitted, so that a warm start is moved again."""
    array = placement.committed(arrays)
    return None if array is None or array.device == placement.default_device() else array.device


def _on_host(use: Use, lanes: int) -> Use:
    return use._replace(
        placement=Placement(False), batch=use.batch and use.batch._replace(each=lanes)
    )


def _against_the_accelerator(model: Model, method: Method, use: Use, lanes: int) -> str:
    """Why the host is better, or an empty string if it is not."""
    n, m = model.program.variables.size, model.program.rows.size
    product = _DERIVATIVES * analysis.outline(model).work + model.size
    dense = n * product + m * n * n + clique_work(n)
    small = "a step has too little work for an accelerator" if lanes < _MANY_LANES else ""
    if isinstance(method, LaneMethod):
        work, least = product, _LEAST_WORK_WITHOUT_A_FACTOR
        if method.factorises(model):
            work, least = dense, _LEAST_WORK
        return small if lanes * work < least else ""
    if small and lanes * dense < _LEAST_WORK:
        return small
    # A sparse step evaluates the functions at least, so this spares small problems the analysis.
    if probe.obstacle() or (not small and dense < _SPARSE_GAIN * model.size):
        return ""
    varies = use.varies or [False] * len(model.numbers())
    need = analysis.Need(use.repeated, isinstance(method, Auto))
    choice = analysis.choose(model, varies, need)
    if isinstance(backend := choice.backend, SparseBackend):
        sparse = backend.tables.ldl.work + backend.workspace(model)
        if not costs.is_small(model) or dense > _SPARSE_GAIN * sparse:
            return "only a CPU can use this problem's sparsity"
    return small if not choice.worthwhile and lanes * product < _LEAST_WORK_WITHOUT_A_FACTOR else ""
