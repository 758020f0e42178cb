"""Constrained global test problems: ten of the 24 of the CEC 2006 special session (Liang et al.).

These ten are smooth, nonconvex and short to state. The CEC rules relax each equality by 1e-4, which
lowers the best values of g13, g21 and g23; here the equalities hold exactly. The best value of g21
is computed here: it is the cost at `a = 0` and `w = 155.365 / 25`, where the equalities fix the
other variables.

Each function takes `m`, the module that has its `sin`, `cos` and so on, so that each solver gets
its own quickest form.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

# A problem's function returns the objective, the inequalities and the equalities.
Values = tuple[Any, list[Any], list[Any]]


class Case(NamedTuple):
    functions: Callable[[Sequence[Any], Any], Values]
    lower: list[float]
    upper: list[float]
    best: float  # This is the best known value of the objective.

    @property
    def target(self) -> float:
        return self.best + 1e-5 * abs(self.best)

    def is_best(self, x: np.ndarray) -> bool:
        """Whether `x` reaches the target, and violates nothing by more than 1e-6."""
        with np.errstate(all="ignore"):
            f, g, h = self.functions(x, np)
        violations = np.hstack([g, np.abs(h), self.lower - x, x - self.upper])
        return bool(f <= self.target and violations.max() <= 1e-6)


def g01(x: Sequence[Any], m: Any) -> Values:
    """A concave quadratic over a polytope."""
    pairs = (0, 1), (0, 2), (1, 2)
    inequalities = [2 * x[i] + 2 * x[j] + x[9 + i] + x[9 + j] - 10 for i, j in pairs]
    inequalities += [x[9 + i] - 8 * x[i] for i in range(3)]
    inequalities += [x[9 + i] - 2 * x[3 + 2 * i] - x[4 + 2 * i] for i in range(3)]
    return 5 * sum(a - a**2 for a in x[:4]) - sum(x[4:]), inequalities, []


def g02(x: Sequence[Any], m: Any) -> Values:
    """Has very many minima. The published `abs` is left out, since its argument is positive."""
    squares = [m.cos(a) ** 2 for a in x]
    top = sum(a**2 for a in squares) - 2 * math.prod(squares)
    bottom = m.sqrt(sum(k * a**2 for k, a in enumerate(x, 1)))
    return -top / bottom, [0.75 - math.prod(x), sum(x) - 7.5 * len(x)], []


def g06(x: Sequence[Any], m: Any) -> Values:
    """A cubic on a thin crescent."""
    a, b = x
    crescent = [100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81]
    return (a - 10) ** 3 + (b - 20) ** 3, crescent, []


def g08(x: Sequence[Any], m: Any) -> Values:
    """Waves on a small feasible set."""
    a, b = x
    waves = m.sin(2 * math.pi * a) ** 3 * m.sin(2 * math.pi * b)
    return -waves / (a**3 * (a + b)), [a**2 - b + 1, 1 - a + (b - 4) ** 2], []


def g10(x: Sequence[Any], m: Any) -> Values:
    """Badly scaled bilinear constraints."""
    inequalities = [
        0.0025 * (x[3] + x[5]) - 1,
        0.0025 * (x[4] + x[6] - x[3]) - 1,
        0.01 * (x[7] - x[4]) - 1,
        x[0] * (100 - x[5]) + 833.33252 * x[3] - 83333.333,
        x[1] * (x[3] - x[6]) + 1250 * (x[4] - x[3]),
        x[2] * (x[4] - x[7]) - 2500 * x[4] + 1250000,
    ]
    return sum(x[:3]), inequalities, []


def g13(x: Sequence[Any], m: Any) -> Values:
    """Three nonlinear equalities."""
    sphere = sum(a**2 for a in x) - 10
    equalities = [sphere, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]
    return m.exp(math.prod(x)), [], equalities


def g18(x: Sequence[Any], m: Any) -> Values:
    """The largest hexagon of unit diameter."""
    p, q, r, s, top, origin = x[0:2], x[2:4], x[4:6], x[6:8], (0, x[8]), (0, 0)
    chords = [(q, origin), (top, origin), (r, origin), (p, top), (s, top)]
    chords += [(p, r), (p, s), (q, r), (q, s)]
    areas = [a[0] * b[1] - a[1] * b[0] for a, b in ((p, q), (q, top), (top, r), (r, s))]
    lengths = [(a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 - 1 for a, b in chords]
    return -sum(areas) / 2, lengths + [-area for area in areas], []


def g21(x: Sequence[Any], m: Any) -> Values:
    """A concave cost under five nonlinear equalities."""
    cost, a, b, t, u, v, w = x
    equalities = [
        (t - 300) * (b - 25 * (u - v)),
        (100 - t) * (a + 25 * w) + 155.365 * t - 15536.5,
        m.log(900 - t) - u,
        m.log(t + 300) - v,
        m.log(700 - 2 * t) - w,
    ]
    return cost, [35 * (a**0.6 + b**0.6) - cost], equalities


def g23(x: Sequence[Any], m: Any) -> Values:
    """Pooling: two feeds are mixed, and then blended with a third into two products."""
    feeds, pooled, direct, products, quality = x[0:2], x[2:4], x[5:7], (x[4], x[7]), x[8]
    cost = 6 * feeds[0] + 16 * feeds[1] + 10 * sum(direct) - 9 * products[0] - 15 * products[1]
    blends = list(zip(pooled, direct, products, (0.025, 0.015), strict=True))
    pool = [sum(feeds) - sum(pooled), 0.03 * feeds[0] + 0.01 * feeds[1] - quality * sum(pooled)]
    return (
        cost,
        [quality * a + 0.02 * b - limit * total for a, b, total, limit in blends],
        pool + [a + b - total for a, b, total, _ in blends],
    )


def g24(x: Sequence[Any], m: Any) -> Values:
    """A feasible set in two parts."""
    a, b = x
    quartics = [b - 2 - 2 * (a * (a - 2)) ** 2, b - 4 * ((a - 1) * (a - 3)) ** 2]
    return -a - b, quartics, []


CASES = {
    case.functions.__name__: case
    for case in (
        Case(g01, [0] * 13, [1] * 9 + [100] * 3 + [1], -15),
        Case(g02, [0] * 20, [10] * 20, -0.8036191041),
        Case(g06, [13, 0], [100, 100], -6961.8138755802),
        Case(g08, [0, 0], [10, 10], -0.0958250414),
        Case(g10, [100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5, 7049.2480205287),
        Case(g13, [-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3, 0.0539498478),
        Case(g18, [-10] * 8 + [0], [10] * 8 + [20], -0.8660254038),
        Case(g21, [0, 0, 0, 100, 6.3, 5.9, 4.5], [1000, 40, 40, 300, 6.7, 6.4, 6.25], 193.78692526),
        Case(g23, [0] * 8 + [0.01], [300, 300, 100, 200, 100, 300, 100, 200, 0.03], -400),
        Case(g24, [0, 0], [3, 4], -5.5080132716),
    )
}
