"""What a natively compiled function may do beyond elementwise arithmetic, loops and branches."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive

KERNEL, REDUCE = Primitive("kernel"), Primitive("reduce_entries")


def kernel(
    function: Callable[..., None],
    settings: tuple[Hashable, ...],
    operands: Sequence[Array | np.ndarray],
    lengths: Sequence[int],
    in_place: bool = False,
) -> list[Array]:
    """Runs `function(builder, *settings, *operands, *results)`, for results of these lengths.

    Integer operands are tables, and the last operand must be an array. With `in_place`, the first
    result starts with the last operand's values. Each length must be 1, or the length of an
    argument of the compiled function.
    """
    params = {"function": function, "settings": settings, "lengths": tuple(lengths)}
    return KERNEL.bind(*operands, **params, in_place=in_place)


def reduce(kinds: Sequence[str], arrays: Sequence[Array]) -> list[Array]:
    """Reduces each array over its entries, in the way that its kind names.

    The kind `sum` adds the entries, `max` takes the largest of them and zero, and `log` adds their
    logarithms. A NaN entry makes the result NaN for every kind.
    """
    return REDUCE.bind(*arrays, kinds=tuple(kinds))


def _results(*operands: Any, lengths: Sequence[int], **_: Any) -> list[Any]:
    last = operands[-1]
    return [jax.core.ShapedArray((length, last.shape[1]), last.dtype) for length in lengths]


KERNEL.multiple_results = REDUCE.multiple_results = True
KERNEL.def_abstract_eval(_results)
REDUCE.def_abstract_eval(lambda *arrays, kinds: _results(*arrays, lengths=[1] * len(kinds)))
