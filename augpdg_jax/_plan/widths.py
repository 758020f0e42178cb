"""How many lanes step together, are in work at once, and go into one call."""

import math
from typing import NamedTuple

from jax import Array

from .._compiler.native.function import LANES
from .._core import memory
from .._problem.model import Model
from .plan import Route

# A chunk of more lanes than this saves no more overhead, and balances the cores worse.
_LONGEST_CHUNK = 2048
# To stay in a CPU's cache, a chunk has at most so many variables and constraints, and its lanes'
# own arguments take at most so many bytes.
_NUMBERS_A_CHUNK, _BYTES_A_CHUNK = 2**16, 2**22
# A chunk of tiles, and one visit to them, have about so many numbers of workspace. More would hide
# Python's time and XLA's better, and fewer would balance the cores better.
_WORK_A_CHUNK, _WORK_A_VISIT = 2**23, 2**18
_FEWEST_TILES = 8  # A chunk has at least so many tiles, if their arguments fit.
_TILE_BYTES, _DENSE_TILE_BYTES = 2**28, 2**22  # A sparse tile and a dense one take at most so much.
_WIDEST = 2**15  # So many small problems in lockstep are enough to fill an accelerator.
_MEMORY_SHARE = 1 / 8  # The lanes' workspace takes at most this share of an accelerator's memory.


class Batch(NamedTuple):
    """What the widths depend on, of a call of `solve_batch`."""

    each: int  # Each device has so many lanes.
    lane_bytes: int  # One lane's own arguments take so many bytes.


def power_of_two(limit: float, most: int) -> int:
    return 1 << (int(max(1, min(limit, most))).bit_length() - 1)


def covering(count: int) -> int:
    """The least power of two that is at least `count`."""
    return 1 << (max(count, 1) - 1).bit_length()


def bytes_of_one(own: list[Array]) -> int:
    return sum(math.prod(a.shape[1:]) * a.dtype.itemsize for a in own)


def on_accelerator(lane_bytes: int) -> int:
    """How many lanes an accelerator takes at once."""
    return power_of_two(_MEMORY_SHARE * memory.capacity() / lane_bytes, _WIDEST)


def together(route: Route, lane_bytes: int, accelerator: bool) -> int:
    """How many lanes step together, if each has a workspace of this size."""
    if accelerator:
        return on_accelerator(lane_bytes)
    if route is Route.ONE_BY_ONE:
        return 1
    if route is Route.NATIVE:
        return LANES if LANES * lane_bytes <= _TILE_BYTES else 1
    return power_of_two(_DENSE_TILE_BYTES / lane_bytes, LANES)


def chunk(
    route: Route, width: int, workspace: int, model: Model, batch: Batch, accelerator: bool
) -> int:
    """How many lanes go into one call."""
    if accelerator:
        return min(width, covering(batch.each))
    most = power_of_two(_BYTES_A_CHUNK / (batch.lane_bytes + 1), _LONGEST_CHUNK)
    if route is Route.ONE_BY_ONE:
        return power_of_two(_NUMBERS_A_CHUNK / model.size, most)
    return max(width, power_of_two(max(_FEWEST_TILES * width, _WORK_A_CHUNK / workspace), most))


def visit(route: Route, width: int, workspace: int) -> int:
    """How many lanes are in work at once. Small native tiles go several at a time."""
    if route is Route.NATIVE and width == LANES:
        return max(width, power_of_two(_WORK_A_VISIT / workspace, _LONGEST_CHUNK))
    return width
