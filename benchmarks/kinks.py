"""Times problems with kinks as they are written, beside the same ones rewritten by hand."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
import peers
import scipy.sparse

import augpdg_jax as ap

ASSETS, LANES, PEER_LANES = 100, 1024, 32
RNG = np.random.default_rng(0)
FACTORS = 0.06 * RNG.normal(size=(ASSETS, 8))
RISK = 2 * (FACTORS @ FACTORS.T + np.diag(RNG.uniform(0.01, 0.09, ASSETS)))
GAIN, FEE = RNG.normal(0.06, 0.03, ASSETS), 0.01
HOLDINGS = RNG.dirichlet(np.full(ASSETS, 5.0), LANES)
FEATURES = RNG.normal(size=(200, 20))
LABELS = FEATURES[:, :5].sum(axis=1) + RNG.standard_t(3, 200)


class Pair(NamedTuple):
    """A problem with kinks, and the same problem rewritten to be smooth.

    The rewritten problem has the variables `(x, t)`, and `extra` is the start of `t`.
    """

    written: ap.Problem
    by_hand: ap.Problem
    x0: np.ndarray
    extra: np.ndarray
    params: np.ndarray


def trading_costs() -> Pair:
    """A portfolio pays a fee in proportion to each trade."""

    def smooth(w: jax.Array) -> jax.Array:
        return w @ RISK @ w - GAIN @ w

    written = ap.Problem(
        lambda w, held: smooth(w) + FEE * jnp.abs(w - held).sum(),
        equality=lambda w, _: w.sum() - 1,
        lower=0,
    )
    by_hand = ap.Problem(
        lambda v, _: smooth(v[0]) + FEE * v[1].sum(),
        lambda v, held: (v[0] - held - v[1], held - v[0] - v[1]),
        lambda v, _: v[0].sum() - 1,
        lower=(0, -np.inf),
    )
    return Pair(written, by_hand, HOLDINGS[0], np.zeros(ASSETS), HOLDINGS[0])


def lasso() -> Pair:
    """A least-squares fit pays for its coefficients' 1-norm."""

    def misfit(b: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.mean((FEATURES @ b - y) ** 2)

    written = ap.Problem(lambda b, y: misfit(b, y) + 0.4 * jnp.linalg.norm(b, 1))
    by_hand = ap.Problem(
        lambda v, y: misfit(v[0], y) + 0.4 * v[1].sum(), lambda v, _: (v[0] - v[1], -v[0] - v[1])
    )
    return Pair(written, by_hand, np.zeros(20), np.zeros(20), LABELS)


def hinge() -> Pair:
    """A support vector machine classifies 200 points."""

    def margins(b: jax.Array, y: jax.Array) -> jax.Array:
        return 1 - jnp.sign(y) * (FEATURES @ b)

    written = ap.Problem(lambda b, y: b @ b + jax.nn.relu(margins(b, y)).sum())
    by_hand = ap.Problem(
        lambda v, _: v[0] @ v[0] + v[1].sum(),
        lambda v, y: margins(v[0], y) - v[1],
        lower=(-np.inf, 0),
    )
    return Pair(written, by_hand, np.zeros(20), np.ones(200), LABELS)


def minimax() -> Pair:
    """A linear fit makes its largest error as small as it can."""
    written = ap.Problem(lambda b, y: jnp.abs(FEATURES @ b - y).max())
    by_hand = ap.Problem(
        lambda v, _: v[1], lambda v, y: jnp.outer(np.array([1, -1]), FEATURES @ v[0] - y) - v[1]
    )
    return Pair(written, by_hand, np.zeros(20), np.abs(LABELS).max(), LABELS)


def group_lasso() -> Pair:
    """A fit pays for the Euclidean length of each group of coefficients, and most end at zero."""

    def misfit(b: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.mean((FEATURES @ b.ravel() - y) ** 2)

    written = ap.Problem(lambda b, y: misfit(b, y) + jnp.linalg.norm(b, axis=1).sum())
    by_hand = ap.Problem(
        lambda v, y: misfit(v[0], y) + ((v[0] ** 2).sum(axis=1) / v[1] + v[1]).sum() / 2,
        lower=(-np.inf, 1e-8),
    )
    return Pair(written, by_hand, np.zeros((5, 4)), np.ones(5), LABELS)


def huber() -> Pair:
    """A robust fit is smooth, though written with kinks. The other form only hides the kinks."""

    @jax.custom_jvp
    def opaque(r: jax.Array) -> jax.Array:
        return optax.huber_loss(r)

    opaque.defjvp(lambda *given: jax.jvp(optax.huber_loss, *given))
    written = ap.Problem(lambda b, y: optax.huber_loss(FEATURES @ b - y).sum())
    by_hand = ap.Problem(lambda v, y: opaque(FEATURES @ v[0] - y).sum())
    return Pair(written, by_hand, np.zeros(20), np.zeros(0), LABELS)


def one_pair(build: Callable[[], Pair]) -> list[str]:
    written, by_hand, x0, extra, params = build()

    def calls(transform: Callable[..., Any]) -> list[Callable[[], ap.Solution]]:
        ours = transform(lambda p: ap.solve(written, x0, p))
        theirs = transform(lambda p: ap.solve(by_hand, (x0, extra), p))
        return [lambda: ours(params), lambda: theirs(params)]

    eager = calls(lambda function: function)
    first = [common.once(call) for call in eager]
    later = [*common.best(*eager, repeats=20), *common.best(*calls(jax.jit), repeats=20)]
    ours, theirs = (run.result for run in later[2:])
    assert ours.success and theirs.success and np.isclose(ours.objective, theirs.objective, 1e-7)
    cells = [f"{int(ours.steps)}", f"{int(theirs.steps)}", *(f"{r.seconds:.1f}" for r in first)]
    return [f"`{build.__name__}`", *cells, *(f"{1e3 * run.seconds:.2f}" for run in later)]


def conic_form(held: np.ndarray) -> Any:
    """The portfolio for Clarabel, in the variables `(w, t)`."""
    one, ones = scipy.sparse.identity(ASSETS), np.ones((1, ASSETS))
    rows = scipy.sparse.bmat([[ones, None], [one, -one], [-one, -one], [-one, None]], "csc")
    hessian = scipy.sparse.block_diag([2 * RISK, 0 * one], "csc")
    hessian.eliminate_zeros()
    sides, cones = np.hstack([1, held, -held, 0 * held]), [("Zero", 1), ("Nonnegative", 3 * ASSETS)]
    return hessian, np.hstack([-GAIN, FEE * ones[0]]), rows, sides, cones


def portfolios() -> list[str]:
    problem, forms = trading_costs().written, list(map(conic_form, HOLDINGS[:PEER_LANES]))
    batch = functools.partial(ap.solve_batch, problem, HOLDINGS, HOLDINGS, in_axes=0)
    first = common.once(batch)
    ours, theirs = common.best(
        batch, lambda: [peers.clarabel_once(form, max_threads=1) for form in forms], repeats=3
    )
    pairs = zip(theirs.result, HOLDINGS, strict=False)
    optima = [problem.objective(answer.x[:ASSETS], held) for answer, held in pairs]
    np.testing.assert_allclose(ours.result.objective[:PEER_LANES], optima, rtol=1e-6)
    each, peer = ours.seconds / LANES, np.mean([answer.seconds for answer in theirs.result])
    solved = f"{int(ours.result.success.sum()):,} of {LANES:,}"
    times = f"{first.seconds:.1f}", f"{1e6 * each:,.0f}", f"{1e6 * peer:,.0f}"
    return [solved, *times, f"{peer / each:.1f}"]


def networks() -> list[list[str]]:
    """Batches of problems with ReLU networks, whose kinks have both signs."""
    rng, lanes = np.random.default_rng(0), 256
    first, second, last = rng.normal(size=(16, 6)), rng.normal(size=(16, 16)), rng.normal(size=16)
    points, inputs = np.c_[rng.normal(size=(40, 3)), np.ones(40)], rng.normal(size=(lanes, 6))
    targets = np.sin(points[:, 0]) + np.abs(points[:, 1]) + rng.normal(0, 0.1, (lanes, 40))

    def output(x: jax.Array) -> jax.Array:
        return last @ jax.nn.relu(second @ jax.nn.relu(first @ x + 0.3) / 4) / 4

    def fit(w: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.mean((jax.nn.relu(points @ w[:4]) @ w[4] - y) ** 2) + 1e-3 * jnp.sum(w**2)

    nearest = ap.Problem(lambda x, p: (x - p) @ (x - p), lambda x, p: output(x) - output(p) + 0.5)
    cases = {
        "the nearest input that lowers a network's output": (nearest, inputs, inputs),
        "the weights of 3 neurons": (ap.Problem(fit), rng.normal(size=(lanes, 5, 3)), targets),
        "the weights of 6 neurons": (ap.Problem(fit), rng.normal(size=(lanes, 5, 6)), targets),
    }
    found = {name: ap.solve_batch(*case, in_axes=0) for name, case in cases.items()}
    return [
        [name, f"{int(each.success.sum())} of {lanes}", f"{np.median(each.steps):.0f}"]
        for name, each in found.items()
    ]


if __name__ == "__main__":
    common.header()
    common.compile_the_method()
    measures = "steps", "first call, s", "later call, ms", "under `jit`, ms"
    columns = ["problem", *(name for measure in measures for name in (measure, "by hand"))]
    pairs = trading_costs, lasso, hinge, minimax, group_lasso, huber
    common.table(columns, list(map(one_pair, pairs)))
    columns = ["solved", "first call, s", "µs a portfolio", "Clarabel's", "its time over ours"]
    common.table(columns, [portfolios()])
    common.table(["what is sought", "solved", "median steps"], networks())
