"""Times `trajectory_batch` on Section 4 beside a plain `jit(vmap(scan))`."""

import common
import jax
import jax.numpy as jnp
import numpy as np

import augpdg_jax as ap

STEPS, ALPHA, RHO = 200, 0.1, 0.1
S = np.array(ap.examples.PAPER_CAPACITIES)


def objective(x: jax.Array) -> jax.Array:
    return jnp.sum((x[:10] - 4 * S) ** 2 + x[10:] ** 2)


def rows(x: jax.Array) -> jax.Array:
    p, q = x[:10], x[10:]
    return jnp.concatenate([p**2 + q**2 - S, -p, p - 4 * S])


@jax.jit
@jax.vmap
def plain(x: jax.Array, lam: jax.Array) -> jax.Array:
    def step(z: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple[jax.Array, jax.Array], None]:
        x, lam = z
        g, pullback = jax.vjp(rows, x)
        y = jnp.maximum(RHO * g + lam, 0)
        x -= ALPHA * (jax.grad(objective)(x) + pullback(y)[0])
        return (x, lam + ALPHA / RHO * (y - lam)), None

    return jax.lax.scan(step, (x, lam), length=STEPS)[0][0]


def measure(count: int) -> list[str]:
    x0, m = ap.sample_starts(jax.random.key(0), ap.examples.section4_solution(), 1.58, count)
    flat, lam = jnp.hstack(x0), jnp.hstack(m.inequality)
    settings = {"steps": STEPS, "every": STEPS, "method": ap.AugPDG(ALPHA, RHO)}
    problem = ap.Problem(objective, rows)
    peer, same, tree = common.best(
        lambda: plain(flat, lam),
        lambda: ap.trajectory_batch(problem, flat, multipliers=ap.Multipliers(lam), **settings),
        lambda: ap.trajectory_batch(ap.examples.section4(), x0, multipliers=m, **settings),
    )
    np.testing.assert_allclose(same.result.x[:, -1], peer.result, atol=1e-10)
    np.testing.assert_allclose(
        jnp.hstack([a[:, -1] for a in tree.result.x]), peer.result, atol=1e-10
    )
    cells = [
        f"{run.seconds / count / STEPS * 1e9:.1f} ns, {run.cores:.1f} cores"
        + ("" if run is peer else f", **{peer.seconds / run.seconds:.1f}x**")
        for run in (peer, same, tree)
    ]
    return [f"{count:,}", *cells]


if __name__ == "__main__":
    common.header()
    columns = [
        "starts",
        "`jit(vmap(scan))`",
        "ours, the same functions",
        "ours, `examples.section4`",
    ]
    common.table(columns, [measure(count) for count in (16_384, 131_072)])
