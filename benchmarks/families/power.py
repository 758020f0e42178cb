"""AC optimal power flow in polar form, on PYPOWER's networks."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import augpdg_jax as ap

from .family import Family


def ac_power_flow(count: int, case: str = "case14") -> Family:
    """The cheapest generation that meets each lane's loads. Lines have no thermal limits."""
    from pypower import api  # PYPOWER is imported here, so that the other families do not need it.
    from pypower.idx_bus import BUS_TYPE, PD, QD, REF, VMAX, VMIN
    from pypower.idx_cost import COST
    from pypower.idx_gen import GEN_BUS, PMAX, PMIN, QMAX, QMIN

    network = api.ext2int(getattr(api, case)())
    mva, buses, generators = network["baseMVA"], network["bus"], network["gen"]
    y = api.makeYbus(mva, buses, network["branch"])[0].tocoo()
    n, sites = len(buses), generators[:, GEN_BUS].astype(int)
    prices = network["gencost"][:, COST : COST + 2].T

    # `x` holds the buses' angles and magnitudes, then the generators' real and reactive powers.
    def cost(x: Array, _: Array) -> Array:
        megawatts = mva * x[2 * n : 2 * n + len(sites)]
        return jnp.dot(prices[0] * megawatts + prices[1], megawatts)

    def mismatch(x: Array, demand: Array) -> Array:
        (theta, v), made = x[: 2 * n].reshape(2, n), x[2 * n :].reshape(2, -1)
        across, product = theta[y.row] - theta[y.col], v[y.row] * v[y.col]
        c, s = product * jnp.cos(across), product * jnp.sin(across)
        flows = y.data.real * c + y.data.imag * s, y.data.real * s - y.data.imag * c
        net = [
            jax.ops.segment_sum(flow, y.row, n) - jax.ops.segment_sum(power, sites, n)
            for flow, power in zip(flows, made, strict=True)
        ]
        return jnp.concatenate(net) + demand

    angles = np.where(buses[:, BUS_TYPE] == REF, 0.0, np.inf)
    least, most = generators[:, [PMIN, QMIN]].T / mva, generators[:, [PMAX, QMAX]].T / mva
    problem = ap.Problem(
        cost,
        equality=mismatch,
        lower=np.hstack([-angles, buses[:, VMIN], *least]),
        upper=np.hstack([angles, buses[:, VMAX], *most]),
    )
    flat_start = np.hstack([np.zeros(n), np.ones(n), (least[0] + most[0]) / 2, 0 * sites])
    factors = np.random.default_rng(9).uniform(0.8, 1.1, (count, 1, n))
    demands = (factors * buses[:, [PD, QD]].T / mva).reshape(count, 2 * n)
    return Family(problem, np.tile(flat_start, (count, 1)), demands, "nonconvex")
