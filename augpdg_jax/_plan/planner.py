"""Makes the plan of a solve: its method, evaluator, factorisation and tile width."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax

from .._compiler.native import probe
from .._compiler.tape import straight
from .._core import memory
from .._kkt.backend import Backend
from .._kkt.dense_system import DenseBackend
from .._methods.adaptive import Adaptive
from .._methods.augpdg import AugPDG
from .._methods.auto import GRADIENT_STEPS, Auto
from .._methods.interior_point import InteriorPoint
from .._methods.method import LaneMethod, Method
from .._methods.newton import Newton
from .._problem.model import Model
from . import analysis, costs, fixed_steps, widths
from .analysis import Choice
from .placement import Placement
from .plan import Plan, Reasons, Route, Stage
from .widths import Batch

_ADVICE = "Use Newton(dense=False) or the default method, which need no matrix."
# This many lanes of fixed steps are in work at once. More would spread the cost of a call, and of
# starting threads. Fewer would cost less while one lane goes on alone.
_STRAIGHT_LANES = 256


class Use(NamedTuple):
    """What a solve is wanted for."""

    placement: Placement
    batch: Batch | None = None
    varies: Sequence[Any] = ()  # This says which of the model's numbers have the lanes' axis.
    repeated: bool = False  # Whether it will run many times, which is worth a longer tape.
    portable: bool = False  # Whether it must do without our machine code, as an export must.


class _Part(NamedTuple):
    """A stage, before its widths are known."""

    method: Method
    route: Route
    workspace: int
    cap: int | None = None


def plan(model: Model, method: Method, use: Use) -> Plan:
    """Raises `TooLargeError` if the method cannot fit in memory."""
    asked = f"{type(method).__name__}, as asked"
    if isinstance(method, AugPDG) and not (use.placement.accelerator or use.portable):
        return _for_fixed_steps(model, method, use, asked)
    if isinstance(method, LaneMethod):
        return _for_lanes(model, [(method, None)], use, asked, "this method needs no tape")
    automatic = isinstance(method, Auto)
    choice = _choice(model, use, automatic)
    if automatic and not choice.worthwhile:
        why = (
            f"Adaptive for up to {GRADIENT_STEPS} steps and then Newton, "
            "since no factor is worth making"
        )
        methods = [(Adaptive(), GRADIENT_STEPS), (Newton(), None)]
        return _for_lanes(model, methods, use, why, choice.reason)
    why = "InteriorPoint, since a factor is worth making" if automatic else asked
    return _for_tiles(model, choice, use, why)


def _choice(model: Model, use: Use, matrix_free: bool) -> Choice:
    elsewhere = use.placement.accelerator or use.portable
    if obstacle := "the tape runs on this process's CPU only" if elsewhere else probe.obstacle():
        backend = DenseBackend(analysis.outline(model).degrees)
        return Choice(backend, Route.LOCKSTEP, obstacle, costs.is_small(model))
    varies = use.varies or [False] * len(model.numbers())
    return analysis.choose(model, varies, analysis.Need(use.repeated, matrix_free))


def _for_tiles(model: Model, choice: Choice, use: Use, why: str) -> Plan:
    backend, route, reason, *_ = choice
    workspace = InteriorPoint.vectors * sum(backend.sizes(model)) + backend.workspace(model)
    refusal = "" if route is Route.NATIVE else f"No sparse factorisation is possible: {reason}. "
    _require(model, "InteriorPoint()", workspace, refusal + _ADVICE)
    evaluator, factorisation = f"JAX's array derivatives, since {reason}", backend.describe()
    if route is Route.NATIVE:
        evaluator = f"the scalar tape, since {reason}"
    # The functions' intermediate arrays count too, or a tile of long sums would leave the cache.
    parts = [_Part(InteriorPoint(), route, workspace + int(choice.work))]
    return _with_widths(model, backend, parts, use, why, evaluator, factorisation)


def _for_lanes(
    model: Model, methods: Sequence[tuple[LaneMethod, int | None]], use: Use, why: str, reason: str
) -> Plan:
    route = Route.SIDE_BY_SIDE if use.placement.accelerator else Route.ONE_BY_ONE
    parts = [_Part(method, route, method.workspace(model), cap) for method, cap in methods]
    factorisation = "none"
    if methods[-1][0].factorises(model):
        _require(model, "A dense factorisation", parts[-1].workspace, _ADVICE)
        factorisation = DenseBackend().describe()
    evaluator = f"JAX's array derivatives, since {reason}"
    return _with_widths(model, None, parts, use, why, evaluator, factorisation)


def _for_fixed_steps(model: Model, method: AugPDG, use: Use, why: str) -> Plan:
    recurrence, reason = fixed_steps.for_solve(model, use.varies)
    arrays = _for_lanes(model, [(method, None)], use, why, reason)
    if recurrence is None:
        return arrays
    # A chunk is one visit, so XLA need not compile the code that moves lanes into free slots.
    chunk = min(_STRAIGHT_LANES, arrays.chunk)
    stage = Stage(None, Route.STRAIGHT, _STRAIGHT_LANES, chunk, recurrence=recurrence)
    reasons = replace(arrays.reasons, evaluator=f"straight-line code, since {reason}")
    if use.batch:
        lanes = straight.tile_width(recurrence)
        reasons = replace(reasons, tile=f"{lanes} lanes, since those fill the vector registers")
    return replace(arrays, stages=(stage,), chunk=chunk, reasons=reasons)


def _require(model: Model, what: str, workspace: int, advice: str) -> None:
    size = model.program.variables.size
    memory.require(workspace * model.dtype.itemsize, f"{what} on {size:,} variables", advice)


def _with_widths(
    model: Model, backend: Backend | None, parts: list[_Part], use: Use, *reasons: str
) -> Plan:
    accelerator, stages, chunk = use.placement.accelerator, list[Stage](), 1
    for method, route, workspace, cap in parts:
        width = widths.together(route, workspace * model.dtype.itemsize, accelerator)
        if use.batch and not stages:
            chunk = widths.chunk(route, width, workspace, model, use.batch, accelerator)
        visit = min(widths.visit(route, width, workspace), chunk)
        fixed = None if jax.tree.leaves(method) else method
        stages.append(Stage(fixed, route, width, visit, cap, follows=bool(stages)))
    method_reason, evaluator, factorisation = reasons
    size = parts[0].workspace * model.dtype.itemsize
    tile = _tile_reason(stages[0], size, use)
    described = Reasons(method_reason, evaluator, factorisation, tile)
    return Plan(backend, tuple(stages), use.placement, chunk, described)


def _tile_reason(stage: Stage, lane_bytes: int, use: Use) -> str:
    if not use.batch:
        return "1 lane, since there is one problem"
    if stage.route is Route.ONE_BY_ONE:
        return "1 lane, since this method's lanes take turns on a CPU"
    width = min(stage.width, stage.visit)
    return f"{width:,} lane{'s' * (width > 1)}, since each takes about {lane_bytes / 1e3:,.0f} kB"
