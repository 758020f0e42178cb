"""Theorem 1 of Meng and Li (2022), with the corrections that `docs/theory.md` derives."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from .._core.arrays import positive_scalar, scalar

# The theorem needs `delta` strictly below its limit, and a larger `delta` proves a faster rate, so
# this share of the limit is used.
_DELTA_SHARE = 0.99
# Rounding may put two constants that are equal in theory out of order by this factor.
_ROUNDING = 1 + 1e-6


@dataclass(frozen=True)
class Constants:
    """What Theorem 1 needs to know of a problem, on the ball of radius `sqrt(3) d0` about `x*`.

    Attributes:
        mu: The constant of the objective's quadratic gradient growth, in the paper's (10).
        L_f: The Lipschitz constant of the objective's gradient, which the paper calls `l`.
        L_g: The root of the sum of squares of the Lipschitz constants of the constraints'
            gradients.
        B_g: The root of the sum of squares of the bounds on the constraints' gradients.
        kappa: The least eigenvalue of `J J'` over the active constraints, in the paper's (9). It is
            `None` if no constraint is active.
        lambda_norm: The norm of the optimal multipliers.
        g_inactive: The largest `g_i(x*)` over the inactive constraints. It is `None` if all are
            active.

    Example:
        >>> ap.theory.Constants(1, 1, 0, 2**0.5, 1, 1, -1).g_inactive
        -1
    """

    mu: float
    L_f: float
    L_g: float
    B_g: float
    kappa: float | None
    lambda_norm: float
    g_inactive: float | None


@dataclass(frozen=True)
class Certificate:
    """A step size, and the linear rate that is proved for it from any start within `d0`.

    Attributes:
        delta_max: The limit on the cross term's weight in the Lyapunov function (32).
        delta: The weight that is used, just below `delta_max`.
        alpha_max: The limit on the step size.
        alpha: The step size that is certified, half of `alpha_max`.
        gamma: The share by which the Lyapunov function falls, at least, in each step.
        rho: The penalty.
        d0: The start's distance from the optimal pair.

    Example:
        >>> constants = ap.theory.Constants(1, 1, 0, 2**0.5, 1, 1, -1)
        >>> print(f"{ap.theory.certificate(constants, rho=1, d0=1).bound(10**7):.2e}")
        1.17e-05
    """

    delta_max: float
    delta: float
    alpha_max: float
    alpha: float
    gamma: float
    rho: float
    d0: float

    def bound(self, k: ArrayLike) -> Any:
        """The bound (15) on the squared distance from the optimal pair after `k` steps."""
        steps = np.asarray(k, float)
        if (steps < 0).any():
            raise ValueError(f"k must be at least 0, got {steps.min()}")
        return 3 * np.exp(steps * math.log1p(-self.gamma)) * self.d0**2


def certificate(constants: Constants, *, rho: float, d0: float) -> Certificate:
    """The step size and the rate that the corrected Theorem 1 proves for these constants.

    The step is far shorter than is needed in practice, so use `tune` to choose a setting.

    Raises:
        ValueError: If the constants break one of the paper's assumptions, which it names.

    Example:
        >>> constants = ap.theory.Constants(1, 1, 0, 2**0.5, 1, 1, -1)
        >>> print(f"{ap.theory.certificate(constants, rho=1, d0=1).alpha_max:.3e}")
        9.863e-04
    """
    c = checked(constants)
    rho, d0 = float(positive_scalar(rho, "rho")), distance(d0)
    radius, b_g2 = math.sqrt(3) * d0, c.B_g**2
    t = 1.0 if c.g_inactive is None or d0 == 0 else min(1.0, rho * -c.g_inactive / radius)
    # `s` is the paper's `1 - pi*`, written so that nothing cancels.
    s = t * (2 - t)
    theta1 = rho * b_g2 + c.L_g * c.lambda_norm
    theta2 = theta1 + c.L_g * radius
    b1 = 2 * c.L_f**2 + 4 * theta1**2 + 2 * b_g2
    b2 = 4 * b_g2 + 2 / rho**2
    a4 = b_g2 * (c.L_f**2 / 2 + theta1**2 + 2)
    a5 = b_g2**2 + 2 / rho**2

    # If no constraint is active, the Lyapunov function has no cross term.
    a3 = cross = delta_max = 0.0
    if c.kappa is not None:
        a3 = 2 * b_g2 * (c.L_f**2 + theta2**2 + 1 / rho**2) / c.kappa + c.kappa * b_g2 * rho**2 / 4
        cross = c.kappa + 8 * b_g2 + b_g2 * s
        delta_max = min(c.mu / (2 * a3), s / (2 * rho * cross), 1 / (2 * c.B_g))
    delta = _DELTA_SHARE * delta_max
    w = b2 + 2 * a5 * delta
    active = math.inf if c.kappa is None else c.kappa * delta
    alpha_max = min(1.0, rho, c.mu / (b1 + 2 * a4 * delta), active / (2 * w), s / (2 * rho * w))
    alpha = alpha_max / 2

    c1 = alpha * (c.mu - a3 * delta - alpha * (b1 / 2 + a4 * delta))
    c2 = alpha * (active / 4 - alpha * w / 2)
    c3 = alpha * (s / (2 * rho) - delta * cross / 2 - alpha * w / 2)
    return Certificate(delta_max, delta, alpha_max, alpha, min(c1, c2, c3), rho, d0)


def distance(d0: float) -> float:
    d0 = float(scalar(d0, "d0"))
    if not 0 <= d0 < math.inf:
        raise ValueError(f"d0 must be finite and at least 0, got {d0}")
    return d0


def checked(constants: Constants) -> Constants:
    """The constants as Python floats, if they meet the paper's assumptions."""
    if not isinstance(constants, Constants):
        raise TypeError(f"constants must be a theory.Constants, got {type(constants).__name__}")
    values: dict[str, Any] = {
        name: None if v is None and name in ("kappa", "g_inactive") else float(scalar(v, name))
        for name, v in vars(constants).items()
    }
    c = Constants(**values)
    if c.kappa is not None and not 0 < c.kappa < math.inf:
        raise ValueError(
            "Assumption 1 (LICQ) fails, so there is no certificate: the active constraints' "
            f"gradients must be linearly independent, with kappa > 0, got kappa = {c.kappa}"
        )
    if not 0 < c.mu < math.inf:
        raise ValueError(
            "Assumption 2 (quadratic gradient growth) fails, so there is no certificate: "
            f"mu must be positive, got mu = {c.mu}"
        )
    for name in ("L_f", "L_g", "B_g", "lambda_norm"):
        if not 0 <= values[name] < math.inf:
            raise ValueError(
                f"Assumption 3 (smoothness) needs {name} finite and at least 0, got {values[name]}"
            )
    if c.mu > c.L_f * _ROUNDING:
        raise ValueError(f"mu cannot exceed L_f, got mu = {c.mu} and L_f = {c.L_f}")
    if c.kappa is not None and c.kappa > c.B_g**2 * _ROUNDING:
        raise ValueError(f"kappa cannot exceed B_g^2, got kappa = {c.kappa} and B_g = {c.B_g}")
    if c.g_inactive is not None and not c.g_inactive < 0:
        raise ValueError(f"g_inactive must be negative or None, got {c.g_inactive}")
    return c
