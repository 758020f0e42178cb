"""Single problems as a notebook's user writes them, with matrices, data and library functions."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import augpdg_jax as ap


class Case(NamedTuple):
    problem: ap.Problem
    x0: np.ndarray
    peer: str = "SLSQP"
    matrices: tuple[np.ndarray, ...] | None = None  # PIQP takes `(P, c, A, b)` with `A x = b`.
    as_arrays: Callable[[jax.Array], jax.Array] | None = None  # The peer gets this objective.
    # Whether the peer needs forward mode, since a `while_loop` has no reverse mode.
    forward: bool = False

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self.problem.lower, self.problem.upper
        return (
            np.full(self.x0.size, -np.inf if lower is None else lower, float),
            np.full(self.x0.size, np.inf if upper is None else upper, float),
        )


def disc() -> Case:
    """Rosenbrock's function on the unit disc."""
    return Case(
        ap.Problem(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (x[0] - 1) ** 2, lambda x: x @ x - 1),
        np.zeros(2),
    )


def dense_portfolio(assets: int = 500) -> Case:
    """A mean-variance portfolio, with a full covariance matrix."""
    rng = np.random.default_rng(0)
    covariance = np.cov(rng.normal(0, 0.2, (assets, 2 * assets)) + rng.normal(0, 0.1, 2 * assets))
    mean = rng.uniform(0, 0.1, assets)
    problem = ap.Problem(
        lambda w: w @ covariance @ w - mean @ w, equality=lambda w: w.sum() - 1, lower=0, upper=0.05
    )
    matrices = 2 * covariance, -mean, np.ones((1, assets)), np.ones(1)
    return Case(problem, np.zeros(assets), "PIQP", matrices)


def poisson_regression(rows: int = 100_000) -> Case:
    """Nonnegative coefficients with a budget, fitted to many counts."""
    rng = np.random.default_rng(0)
    features = rng.normal(0, 0.5, (rows, 10))
    counts = rng.poisson(np.exp(features @ rng.uniform(-0.1, 0.4, 10)))

    def deviance(beta: jax.Array) -> jax.Array:
        log_rate = features @ beta
        return jnp.mean(jnp.exp(log_rate) - counts * log_rate)

    return Case(ap.Problem(deviance, lambda beta: beta.sum() - 1, lower=0), np.zeros(10))


def least_squares(size: int = 100) -> Case:
    """Nonnegative coefficients, fitted to as many measurements."""
    rng = np.random.default_rng(0)
    design, measured = rng.normal(size=(size, size)), rng.normal(size=size)
    problem = ap.Problem(lambda x: jnp.mean((design @ x - measured) ** 2), lower=0)
    return Case(problem, np.zeros(size), "L-BFGS-B")


def volatility(days: int = 2000) -> Case:
    """A GARCH model, whose likelihood is a `scan` over the returns."""
    returns = np.random.default_rng(0).normal(size=days) * np.exp(np.sin(np.arange(days) / 40) / 2)

    def surprise(p: jax.Array) -> jax.Array:
        def day(variance: jax.Array, square: jax.Array) -> tuple[jax.Array, jax.Array]:
            return p[0] + p[1] * square + p[2] * variance, jnp.log(variance) + square / variance

        return jax.lax.scan(day, jnp.ones(()), returns**2)[1].mean()

    return Case(ap.Problem(surprise, lambda p: p[1] + p[2] - 1, lower=1e-6), np.full(3, 0.3))


def gaussian_process(points: int = 100) -> Case:
    """Fits a kernel's height, length and noise by the marginal likelihood."""
    rng = np.random.default_rng(0)
    t = rng.uniform(-5, 5, points)
    y, squares = np.cos(t) + rng.normal(0, 0.2, points), np.subtract.outer(t, t) ** 2

    def surprise(theta: jax.Array) -> jax.Array:
        kernel = theta[0] * jnp.exp(-squares / theta[1]) + theta[2] * jnp.eye(points)
        factor = jax.scipy.linalg.cho_factor(kernel)
        return y @ jax.scipy.linalg.cho_solve(factor, y) + 2 * jnp.log(jnp.diag(factor[0])).sum()

    return Case(ap.Problem(surprise, lower=1e-3, upper=50), np.ones(3))


def reaction_rates() -> Case:
    """The rates of A <-> B -> C, fitted through a matrix exponential."""
    reactions = np.zeros((3, 3, 3))
    for number, (source, product) in enumerate([(0, 1), (1, 0), (1, 2)]):
        reactions[[source, product], source, number] = -1, 1
    times = np.linspace(0.2, 4, 20)[:, None, None]
    seen = scipy.linalg.expm(times * (reactions @ [1.2, 0.4, 0.7]))[:, :, 0]
    seen += np.random.default_rng(0).normal(0, 0.01, seen.shape)

    def misfit(rates: jax.Array) -> jax.Array:
        return jnp.sum(
            (jax.vmap(jax.scipy.linalg.expm)(times * (reactions @ rates))[:, :, 0] - seen) ** 2
        )

    return Case(ap.Problem(misfit, lower=0, upper=10), np.ones(3))


def pendulums(count: int = 300, steps: int = 7) -> Case:
    """A pendulum's gravity, damping and torque, fitted through unrolled Runge-Kutta steps."""
    rng = np.random.default_rng(0)
    starts = rng.normal(size=(2, count))

    def swing(p: jax.Array) -> jax.Array:
        def slope(s: jax.Array) -> jax.Array:
            return jnp.stack([s[1], p[2] - p[0] * jnp.sin(s[0]) - p[1] * s[1]])

        s = jnp.asarray(starts)
        for _ in range(steps):
            a = slope(s)
            b = slope(s + 0.05 * a)
            c = slope(s + 0.05 * b)
            s += (a + 2 * b + 2 * c + slope(s + 0.1 * c)) / 60
        return s

    seen = np.asarray(swing(jnp.array([1.5, 0.3, 0.2]))) + rng.normal(0, 0.01, starts.shape)
    return Case(ap.Problem(lambda p: jnp.sum((swing(p) - seen) ** 2), lower=0), np.ones(3))


def lowest_mode(springs: int = 10) -> Case:
    """The least total stiffness that keeps a chain's lowest eigenvalue at 1."""
    stretch = np.eye(springs) - np.eye(springs, k=-1)
    problem = ap.Problem(
        jnp.sum, lambda k: 1 - jnp.linalg.eigvalsh(stretch.T * k @ stretch)[0], lower=1
    )
    return Case(problem, np.full(springs, 80.0))


def low_pass(taps: int = 32) -> Case:
    """A filter with the least energy in its stop band, which an FFT measures."""

    def leakage(h: jax.Array) -> jax.Array:
        spectrum = jnp.fft.rfft(h, 256)[16:]
        return jnp.sum(spectrum.real**2 + spectrum.imag**2) + h @ h

    return Case(ap.Problem(leakage, lambda h: 1 - h.sum(), lower=0), np.full(taps, 0.1))


def network_control(horizon: int = 20) -> Case:
    """Predictive control of a plant that is a network with two hidden layers of 64."""
    rng = np.random.default_rng(0)
    first, second, last = (rng.normal(0, n**-0.5, (n, m)) for n, m in [(3, 64), (64, 64), (64, 2)])

    def step(state: jax.Array, control: jax.Array) -> tuple[jax.Array, jax.Array]:
        state += 0.2 * jnp.tanh(jnp.tanh(jnp.append(state, control) @ first) @ second) @ last
        return state, state @ state + 0.1 * control**2

    problem = ap.Problem(lambda u: jax.lax.scan(step, jnp.ones(2), u)[1].sum(), lower=-2, upper=2)
    return Case(problem, np.zeros(horizon))


def market_clearing(goods: int = 12) -> Case:
    """Taxes that bring prices near a target, where a `while_loop` finds the prices."""
    rng = np.random.default_rng(0)
    response, target = rng.uniform(-0.5, 0.5, (goods, goods)) / goods**0.5, rng.uniform(0, 1, goods)

    def prices(taxes: jax.Array) -> jax.Array:
        def adjust(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            new = jnp.tanh(response @ carry[0]) + taxes
            return new, jnp.abs(new - carry[0]).max()

        return jax.lax.while_loop(lambda c: c[1] > 1e-14, adjust, (jnp.zeros(goods), 1.0))[0]

    problem = ap.Problem(lambda t: jnp.sum((prices(t) - target) ** 2) + 0.1 * t @ t, lower=0)
    return Case(problem, np.ones(goods), forward=True)


def mixture(points: int = 200) -> Case:
    """A mixture of two normal distributions, fitted by likelihood in a Python loop."""
    rng = np.random.default_rng(0)
    data = np.where(rng.random(points) < 0.3, -2, 1) + rng.normal(0, 0.7, points)

    def surprise(p: jax.Array, value: np.ndarray | float) -> jax.Array:
        first = p[0] * jnp.exp(-((value - p[1]) ** 2) / (2 * p[2] ** 2)) / p[2]
        second = (1 - p[0]) * jnp.exp(-((value - p[3]) ** 2) / (2 * p[4] ** 2)) / p[4]
        return -jnp.log(first + second) / points

    problem = ap.Problem(
        lambda p: sum(surprise(p, value) for value in data.tolist()),
        lower=[0.01, -5, 0.2, -5, 0.2],
        upper=[0.99, 5, 5, 5, 5],
    )
    # XLA takes many minutes to compile the loop's gradient, so the peer does without the loop.
    return Case(problem, np.array([0.5, -1, 1, 2, 1]), as_arrays=lambda p: surprise(p, data).sum())


def sharpening(side: int = 50) -> Case:
    """Recovers a nonnegative image that a convolution has blurred."""
    rng, kernel = np.random.default_rng(0), np.array([[0, 1, 0], [1, 6, 1], [0, 1, 0]]) / 10
    photograph = rng.exponential(size=(side, side))

    def misfit(image: jax.Array) -> jax.Array:
        blurred = jax.scipy.signal.convolve(image.reshape(side, side), kernel, "same", "direct")
        return jnp.sum((blurred - photograph) ** 2)

    return Case(ap.Problem(misfit, lower=0), np.ones(side**2), "L-BFGS-B")


def congestion(users: int = 3000) -> Case:
    """Each user has a demand, and all pay for the square of the total. The Hessian is full."""
    demand = np.random.default_rng(0).uniform(0, 2, users)
    problem = ap.Problem(lambda x: jnp.sum((x - demand) ** 2) + x.sum() ** 2 / users, lower=0)
    return Case(problem, np.ones(users), "L-BFGS-B")


def graph_smoothing(nodes: int = 10_000) -> Case:
    """Smooths a nonnegative signal on a random graph. The factor would be nearly full."""
    rng = np.random.default_rng(0)
    tails, heads, signal = *rng.integers(nodes, size=(2, 4 * nodes)), rng.normal(size=nodes)

    def roughness(x: jax.Array) -> jax.Array:
        return jnp.sum((x[heads] - x[tails]) ** 2) + jnp.sum((x - signal) ** 2)

    return Case(ap.Problem(roughness, lower=0), np.zeros(nodes), "L-BFGS-B")


PROBLEMS: dict[str, Callable[[], Case]] = {
    build.__name__: build
    for build in (
        disc,
        dense_portfolio,
        poisson_regression,
        least_squares,
        volatility,
        gaussian_process,
        reaction_rates,
        pendulums,
        lowest_mode,
        low_pass,
        network_control,
        market_clearing,
        mixture,
        sharpening,
        congestion,
        graph_smoothing,
    )
}
