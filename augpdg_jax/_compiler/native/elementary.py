"""The commonest elementary functions, for a whole vector at once.

Each reduces its argument to a short range, with the constant split in parts as by Cody and Waite,
and a Taylor polynomial does the rest. The error is a few units in the last place.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from .builder import Builder
from .values import Vector

_PI = Fraction("3.141592653589793238462643383279502884197169399375105820974944")
_LOG_2 = Fraction("0.693147180559945309417232121458176568075500134360255254120680")
_LARGEST_ANGLE = 1000  # The reduction is exact up to this angle, in either precision.
_TANH_IS_ONE = 20  # Beyond this argument, tanh rounds to 1 in either precision.

# The lengths of the series, by the bytes of a number. The next term would be below rounding.
_SINE_TERMS, _EXP_TERMS, _LOG_TERMS = {4: 7, 8: 11}, {4: 8, 8: 14}, {4: 5, 8: 11}


def sin(k: Builder, angle: Vector) -> Vector:
    return _shifted_sine(k, angle, 0, "sin")


def cos(k: Builder, angle: Vector) -> Vector:
    return _shifted_sine(k, angle, 0.5, "cos")


def exp(k: Builder, a: Vector) -> Vector:
    power, rest = _exp_parts(k, a)
    # Two factors reach the largest and the smallest numbers, where one would be out of range.
    half = k.intrinsic("rint", power * 0.5)
    return (rest + 1) * k.power_of_two(half) * k.power_of_two(power - half)


def expm1(k: Builder, a: Vector) -> Vector:
    power, rest = _exp_parts(k, k.maximum(a, k.vector(-2 * _TANH_IS_ONE)))
    half = k.power_of_two(k.minimum(power - 1, k.vector(np.finfo(k.dtype).maxexp - 1)))
    value = k.multiply_add(half, rest, half - 0.5) * 2
    value = k.where(power.compare(">", np.finfo(k.dtype).maxexp), np.inf, value)
    return k.intrinsic("copysign", k.where(power.compare("==", 0), rest, value), a)


def tanh(k: Builder, a: Vector) -> Vector:
    power, rest = _exp_parts(k, k.minimum(abs(a), k.vector(_TANH_IS_ONE)) * 2)
    factor = k.power_of_two(power)
    grown = k.multiply_add(factor, rest, factor - 1)
    return k.intrinsic("copysign", grown / (grown + 2), a)


def log(k: Builder, a: Vector) -> Vector:
    limits = np.finfo(k.dtype)
    is_tiny = a.compare("<", float(limits.tiny))
    fraction, power = k.split(k.where(is_tiny, a * 2.0**limits.nmant, a))
    is_high = fraction.compare(">", math.sqrt(2))
    power += k.where(is_high, 1, 0) - k.where(is_tiny, limits.nmant, 0)
    # With `s = u / (2 + u)`, `log(1 + u)` is `2 atanh(s)`, and `2 s` is `u - s u`.
    u = k.where(is_high, fraction * 0.5, fraction) - 1
    s = u / (u + 2)
    terms = [2 / (2 * n + 1) for n in range(1, _LOG_TERMS[k.dtype.itemsize])]
    correction = s * k.multiply_add(s * s, _polynomial(k, s * s, terms), -u)
    high, low = _parts(_LOG_2, 2, k.dtype)
    correction = k.multiply_add(power, k.vector(low), correction)
    value = k.multiply_add(power, k.vector(high), u + correction)
    value = k.where(a.compare(">", 0), value, k.where(a.compare("==", 0), -np.inf, np.nan))
    return k.where(a.compare("==", np.inf), a, value)


def log1p(k: Builder, a: Vector) -> Vector:
    """The logarithm of the rounded sum, corrected to first order for what that sum has lost."""
    whole = a + 1
    lost = a - (whole - 1)
    value = log(k, whole) + k.where(abs(lost).compare(">", 0), lost / whole, 0)
    return k.intrinsic("copysign", value, a)


def _exp_parts(k: Builder, a: Vector) -> tuple[Vector, Vector]:
    """The integer `n` and the small `r` such that `exp(a) = 2**n * (1 + r)`."""
    limits = np.finfo(k.dtype)
    beyond = (limits.maxexp + limits.nmant + 2) * math.log(2)  # Here `exp` is 0 or infinite.
    a = k.where(a.compare(">", beyond), beyond, k.where(a.compare("<", -beyond), -beyond, a))
    power, rest = k.intrinsic("rint", a * (1 / math.log(2))), a
    for part in _parts(_LOG_2, 2, k.dtype):
        rest = k.multiply_add(power, k.vector(-part), rest)
    terms = [1 / math.factorial(n) for n in range(2, _EXP_TERMS[k.dtype.itemsize])]
    return power, k.multiply_add(rest * rest, _polynomial(k, rest, terms), rest)


def _polynomial(k: Builder, a: Vector, coefficients: Sequence[float]) -> Vector:
    """By Horner's rule, for the even and the odd powers apart, so that the two chains overlap."""
    square, halves = a * a, []
    for part in (coefficients[1::2], coefficients[::2]):
        total = k.vector(part[-1])
        for coefficient in part[-2::-1]:
            total = k.multiply_add(total, square, k.vector(coefficient))
        halves.append(total)
    return k.multiply_add(a, *halves)


def _shifted_sine(k: Builder, angle: Vector, shift: float, name: str) -> Vector:
    """`sin(angle + shift * pi)`, or the C library's `name` where the angle is large."""
    turns = k.intrinsic("rint", angle * (1 / math.pi) + shift)
    rest = angle
    for part in _parts(_PI, 3, k.dtype):
        rest = k.multiply_add(turns - shift, k.vector(-part), rest)
    square, count = rest * rest, _SINE_TERMS[k.dtype.itemsize]
    terms = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, count)]
    value = k.multiply_add(rest * square, _polynomial(k, square, terms), rest)
    even = (k.intrinsic("rint", turns * 0.5) * 2).compare("==", turns)
    result = k.variable(k.where(even, value, -value))
    large = abs(angle).compare(">", _LARGEST_ANGLE)
    with k.if_any(large):
        result.set(k.where(large, k.library(name, angle), result.get()))
    return result.get()


def _parts(constant: Fraction, count: int, dtype: np.dtype) -> list[float]:
    """Numbers that sum to the constant.

    Each but the last is so short that its product with an integer of up to 11 bits is exact.
    """
    bits, parts, rest = np.finfo(dtype).nmant - 10, [], constant
    for _ in range(count - 1):
        fraction, exponent = math.frexp(rest)
        parts.append(math.ldexp(round(fraction * 2**bits), exponent - bits))
        rest -= Fraction(parts[-1])
    return [*parts, float(rest)]
