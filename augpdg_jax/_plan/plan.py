"""What has been decided for a call. The run reads this, and decides nothing again."""

import enum
from dataclasses import dataclass, field
from typing import Any

import jax

from .._compiler.native import threads
from .._compiler.tape.recurrence import Recurrence
from .._kkt.backend import Backend
from .placement import Placement

# One call under `jit` has so many tiles for each core. More balance the cores better, and fewer
# waste less on padding.
_TILES_A_CORE = 4


class Route(enum.Enum):
    """How a method's passes are carried out."""

    NATIVE = enum.auto()  # One call of machine code takes a tile through many passes.
    RELAY = enum.auto()  # XLA's evaluations alternate with passes in machine code.
    STRAIGHT = enum.auto()  # XLA's checks alternate with fixed steps in straight-line machine code.
    LOCKSTEP = enum.auto()  # XLA compiles the passes of a tile.
    ONE_BY_ONE = enum.auto()  # XLA compiles the steps of one lane, and the lanes take turns.
    SIDE_BY_SIDE = enum.auto()  # XLA compiles those steps under `vmap`, for an accelerator.


@dataclass(frozen=True)
class Stage:
    """One method's part of a solve."""

    method: Any  # `None` stands for the call's own method, whose settings may be traced.
    route: Route
    width: int  # So many lanes step together.
    visit: int  # So many are in work at once, in a call that runs now.
    cap: int | None = None  # The stage ends after so many steps of its own.
    follows: bool = False  # Whether it goes on from where an earlier stage has ended.
    recurrence: Recurrence | None = None  # The straight route compiles this.

    def staged_visit(self, count: int) -> int:
        """As `visit`, for so many lanes in the user's own program.

        Only a native call can use the cores there, so it gets several tiles for each.
        """
        if self.route is Route.NATIVE and count > 1 and self.width > 1:
            return self.width * min(_TILES_A_CORE * threads.available(), -(-count // self.width))
        return min(self.width, count)


@dataclass(frozen=True)
class Reasons:
    """Each choice in words, with its reason. Compiled code does not depend on these."""

    method: str = field(compare=False)
    evaluator: str = field(compare=False)
    factorisation: str = field(compare=False)
    tile: str = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    backend: Backend | None  # A method that steps one lane has none.
    stages: tuple[Stage, ...] = field(metadata={"static": True})
    placement: Placement = field(metadata={"static": True})
    chunk: int = field(metadata={"static": True})  # One call takes so many lanes of a batch.
    reasons: Reasons = field(metadata={"static": True})

    @property
    def native(self) -> bool:
        """Whether it calls our own machine code, which only this process's CPU can run."""
        return self.stages[0].route in (Route.NATIVE, Route.RELAY, Route.STRAIGHT)

    def __str__(self) -> str:
        return "\n".join(f"{name}: {text}" for name, text in vars(self.reasons).items())
