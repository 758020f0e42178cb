"""How many lanes step together, are in work at once, and go into one call."""

import math
from typing import NamedTuple

from jax import Array

from .._compiler.native.function import LANES
from .._core import memory
from .._problem.model import Model
from .plan import Route

_LONGEST_CHUNK = 2048  # lanes; longer chunks save no more overhead, and balance the cores worse
_NUMBERS_A_CHUNK = 2**16  # variables and constraints in one call on a CPU, to stay in the cache
_BYTES_A_CHUNK = 2**22  # of the lanes' own arguments, for the same reason
# For tiles, in numbers of workspace. More hides Python's time and XLA's; less balances the cores.
_WORK_A_CHUNK, _FEWEST_TILES, _WORK_A_VISIT = 2**23, 8, 2**18
_TILE_BYTES, _DENSE_TILE_BYTES = 2**28, 2**22  # the most for a sparse tile, and for a dense one
_WIDEST = 2**15  # lanes in lockstep on an accelerator: enough to fill one with small problems
_MEMORY_SHARE = 1 / 8  # of an accelerator, for those lanes' workspace


class Batch(NamedTuple):
    """What the widths depend on, of a call of `solve_batch`."""

    each: int  # Each device has so many lanes.
    lane_bytes: int  # One lane's own arguments take so much.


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
