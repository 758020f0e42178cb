"""AC optimal power flow with the lines' limits, on a network in MATPOWER's format."""

import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.ops import segment_sum

import augpdg_jax as ap

from .family import Family

_COLUMNS = {"baseMVA": 1, "bus": 13, "gen": 10, "gencost": 7, "branch": 13}


def read(file: Path) -> dict[str, np.ndarray]:
    """The tables of a case file. Its costs must be quadratic polynomials, as PGLib's are."""
    try:
        text = re.sub(r"%.*", "", file.read_text(encoding="utf-8-sig", errors="replace"))
        tables = {}
        for name, columns in _COLUMNS.items():
            found = re.search(rf"mpc\.{name}\s*=\s*(?:\[([^]]*)]|([^;[]*);)", text)
            if not found:
                raise ValueError(f"it has no table mpc.{name}")
            lines = (found[1] or found[2] or "").replace(";", "\n").replace(",", " ").splitlines()
            tables[name] = np.loadtxt(lines, usecols=range(columns), ndmin=2)
        if (tables["gencost"][:, [0, 3]] != [2, 3]).any():
            raise ValueError("a cost is not a quadratic polynomial")
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot read {file} as a MATPOWER case: {error}") from error
    return tables


def grid(tables: dict[str, np.ndarray]) -> Family:
    """Builds one lane with a flat start. Its `params` are the real and the reactive demands."""
    from pypower import api, idx_brch, idx_bus, idx_gen

    mva = tables["baseMVA"].item()
    network = api.ext2int(tables | {"baseMVA": mva, "version": "2"})
    buses, generators, lines = network["bus"], network["gen"], network["branch"]
    n, sites = len(buses), generators[:, idx_gen.GEN_BUS].astype(int)

    # Each line has two ends. The current into an end depends on the voltages at both ends.
    ends = lines[:, [idx_brch.F_BUS, idx_brch.T_BUS]].astype(int).T
    here, there, each = ends.ravel(), ends[::-1].ravel(), np.arange(2 * len(lines))
    admittance = scipy.sparse.vstack(api.makeYbus(mva, buses, lines)[1:]).tocsr()
    own, across = (np.ravel(admittance[each, side]) for side in (here, there))
    ratings = np.tile(lines[:, idx_brch.RATE_A] / mva, 2)
    angles = np.radians(lines[:, [idx_brch.ANGMIN, idx_brch.ANGMAX]].T)
    shunts = buses[:, [idx_bus.GS, idx_bus.BS]].T / mva * [[1], [-1]]

    # `x` holds the buses' angles and magnitudes, then the generators' real and reactive powers.
    def powers(x: Array) -> tuple[Array, Array]:
        theta, v = x[: 2 * n].reshape(2, n)
        turn, product, square = theta[here] - theta[there], v[here] * v[there], v[here] ** 2
        c, s = product * jnp.cos(turn), product * jnp.sin(turn)
        real = own.real * square + across.real * c + across.imag * s
        return real, across.real * s - across.imag * c - own.imag * square

    def cost(x: Array, _: Array) -> Array:
        megawatts, (a, b, c) = mva * x[2 * n : 2 * n + len(sites)], network["gencost"][:, 4:].T
        return jnp.sum((a * megawatts + b) * megawatts + c)

    def overloads(x: Array, _: Array) -> Array:
        (real, reactive), turn = powers(x), x[ends[0]] - x[ends[1]]
        thermal = (real**2 + reactive**2 - ratings**2)[np.flatnonzero(ratings)]
        return jnp.concatenate([thermal, angles[0] - turn, turn - angles[1]])

    def mismatch(x: Array, demand: Array) -> Array:
        parts = zip(powers(x), x[2 * n :].reshape(2, -1), shunts, strict=True)
        net = [
            segment_sum(flow, here, n) - segment_sum(made, sites, n) + shunt * x[n : 2 * n] ** 2
            for flow, made, shunt in parts
        ]
        return jnp.concatenate(net) + demand

    free = np.where(buses[:, idx_bus.BUS_TYPE] == idx_bus.REF, 0.0, np.inf)
    least = generators[:, [idx_gen.PMIN, idx_gen.QMIN]].T / mva
    most = generators[:, [idx_gen.PMAX, idx_gen.QMAX]].T / mva
    lower = np.hstack([-free, buses[:, idx_bus.VMIN], *least])
    upper = np.hstack([free, buses[:, idx_bus.VMAX], *most])
    x0 = np.clip(np.repeat([0.0, 1, 0], [n, n, 2 * len(sites)]), lower, upper)
    demand = buses[:, [idx_bus.PD, idx_bus.QD]].T.ravel() / mva
    problem = ap.Problem(cost, overloads, mismatch, lower, upper)
    return Family(problem, x0[None], demand[None], "nonconvex")
