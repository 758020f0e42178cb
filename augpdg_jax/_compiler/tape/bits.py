"""The one use of a float's bits that a tape can follow: masking all but its leading digits.

JAX's special functions split a number that way. The bits themselves are unknown nodes, each of
which remembers the float that it came from.
"""

import math
from typing import Any

import numpy as np

from .graph import Graph, Nodes


class Bits:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._floats: dict[int, int] = {}

    def follow(self, equation: Any, inputs: list[Nodes]) -> Nodes | None:
        """Returns the result of an equation that takes, masks or restores bits, or else `None`."""
        name = equation.primitive.name
        if name not in ("bitcast_convert_type", "and"):
            return None
        old, new = equation.invars[0].aval, equation.outvars[0].aval
        if old.dtype.kind == "f" and new.dtype == f"int{8 * old.dtype.itemsize}":
            return self._of(inputs[0])
        if not self._floats.keys() >= set(inputs[0].ravel().tolist()):
            return None
        floats = np.vectorize(self._floats.get, otypes=[np.int32])(inputs[0])
        kind = np.finfo(f"float{8 * old.dtype.itemsize}")
        if name == "bitcast_convert_type":
            return floats if new.dtype == kind.dtype else None
        mask = self._graph.known(inputs[1])
        if mask is None or mask.size != 1 or not -(2**kind.nmant) <= mask.item() < 0:
            return None
        if math.frexp(mask.item())[0] != -0.5:  # Only minus a power of two clears trailing bits.
            return None
        kept = self._graph.constant(2 + mask.item() * float(kind.eps))
        return self._of(self._graph.apply("leading_digits", floats, kept))

    def _of(self, floats: Nodes) -> Nodes:
        graph = self._graph
        depends = graph.dependences(floats).ravel().tolist()
        nodes = [graph.unknown(each, "it works on the bits of numbers") for each in depends]
        self._floats.update(zip(nodes, floats.ravel().tolist(), strict=True))
        return np.array(nodes, np.int32).reshape(floats.shape)
