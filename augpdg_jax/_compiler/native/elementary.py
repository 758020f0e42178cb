"""Sine and cosine for a whole vector at once. Dynamics and power flow are mostly these.

The argument is reduced by multiples of pi, split in parts as by Cody and Waite, and a Taylor
polynomial does the rest. The error is a few units in the last place.
"""

import math
from fractions import Fraction

import numpy as np

from .builder import Builder, Vector

_PI = Fraction("3.141592653589793238462643383279502884197169399375105820974944")
_LARGEST = 1000  # argument that the reduction is exact for, in either precision
_TERMS = {4: 7, 8: 11}  # by the bytes of a number: the next term is below rounding at pi / 2


def sin(k: Builder, angle: Vector) -> Vector:
    return _shifted_sine(k, angle, 0, "sin")


def cos(k: Builder, angle: Vector) -> Vector:
    return _shifted_sine(k, angle, 0.5, "cos")


def _shifted_sine(k: Builder, angle: Vector, shift: float, name: str) -> Vector:
    """`sin(angle + shift * pi)`, or the C library's `name` where the angle is large."""
    turns = k.intrinsic("rint", angle * (1 / math.pi) + shift)
    rest = angle
    for part in _parts_of_pi(k.dtype):
        rest = k.multiply_add(turns - shift, k.vector(-part), rest)
    square, series = rest * rest, k.vector(0)
    for term in reversed(range(1, _TERMS[k.dtype.itemsize])):
        series = k.multiply_add(
            series, square, k.vector((-1) ** term / math.factorial(2 * term + 1))
        )
    value = k.multiply_add(rest * square, series, rest)
    even = (k.intrinsic("rint", turns * 0.5) * 2).compare("==", turns)
    result, large = k.variable(k.where(even, value, -value)), abs(angle).compare(">", _LARGEST)
    with k.if_any(large):
        result.set(k.where(large, k.library(name, angle), result.get()))
    return result.get()


def _parts_of_pi(dtype: np.dtype) -> list[float]:
    """Numbers that sum to pi, each short enough that its product with a count of turns is exact."""
    bits, parts, rest = np.finfo(dtype).nmant - 10, [], _PI
    for _ in range(3):
        fraction, exponent = math.frexp(rest)
        parts.append(math.ldexp(round(fraction * 2**bits), exponent - bits))
        rest -= Fraction(parts[-1])
    return parts
