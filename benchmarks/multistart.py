"""Times the search for the best known value of global test problems, beside four other ways."""

import argparse
import math
import statistics
from collections.abc import Callable

import common
import jax
import jax.numpy as jnp
import numpy as np
from global_peers import LIMIT, Peers
from global_problems import CASES, Case

import augpdg_jax as ap

_SEEDS = 5
_COUNT = 64  # One call takes this many starts, which is a tile or two for each core.


def ours(case: Case) -> tuple[float, Callable[[int], float]]:
    """Returns the first call's seconds, and a search that tries new keys until it has the best."""

    def part(index: int) -> Callable[[jax.Array], jax.Array]:
        return lambda x: jnp.array(case.functions(list(x), jnp)[index])

    problem = ap.Problem(part(0), part(1), part(2), case.lower, case.upper)
    middle = np.add(case.lower, case.upper) / 2
    call = jax.jit(lambda seed: ap.multistart(problem, middle, key=key(seed), count=_COUNT).best.x)

    def key(seed: jax.Array) -> jax.Array:
        return jax.random.fold_in(jax.random.key(seed[0]), seed[1])

    def search(seed: int) -> float:
        seconds, calls = 0.0, 0
        while seconds < LIMIT:
            run = common.once(lambda calls=calls: call(np.array([seed, calls])))
            seconds, calls = seconds + run.seconds, calls + 1
            if case.is_best(np.asarray(run.result)):
                return seconds
        return math.inf

    return common.once(lambda: call(np.array([_SEEDS, 0]))).seconds, search


def median(search: Callable[[int], float]) -> float:
    times: list[float] = []
    while len(times) < _SEEDS and times.count(math.inf) <= _SEEDS // 2:
        times.append(search(len(times)))
    return statistics.median(times + [math.inf] * (_SEEDS - len(times)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, metavar="NAME", default=list(CASES))
    names = parser.parse_args().only
    peers = {name: Peers(CASES[name]) for name in names}
    # SHGO forks, so it must run before JAX has started any threads.
    shgo = {name: peers[name].shgo() for name in names}

    common.header()
    rows = []
    for name, peer in peers.items():
        first, search = ours(peer.case)
        times = [*map(median, (search, peer.ipopt, peer.slsqp, peer.evolution)), shgo[name]]
        cells = [f"{1e3 * t:,.1f}" if t <= LIMIT else "not reached" for t in times]
        rows.append([name, len(peer.case.lower), f"{peer.case.best:.7g}", f"{first:.1f}", *cells])
    solvers = "augpdg-jax", "IPOPT loop", "SLSQP loop", "`differential_evolution`", "`shgo`"
    columns = "problem", "variables", "best known", "our first call, s"
    common.table([*columns, *(f"{solver}, ms" for solver in solvers)], rows)


if __name__ == "__main__":
    main()
