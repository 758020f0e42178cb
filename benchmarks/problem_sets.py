"""Reads the CUTEst and Maros-Meszaros samples. `references/` has their names and optimal values."""

import csv
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.sparse
import sif
from families import Conic
from jax.experimental.sparse import BCOO
from jax.flatten_util import ravel_pytree
from peers import Quadratic

import augpdg_jax as ap

_INFINITE = 9e19  # The .mat files write infinity as 1e20.


@dataclass(frozen=True)
class Entry:
    name: str
    convex: bool  # This is false unless the problem is known to be convex.
    optimum: float
    problem: ap.Problem
    x0: np.ndarray
    conic: Conic | None = None
    quadratic: Quadratic | None = None
    # The violations of the inequalities, and then of the equalities, are divided by these units.
    row_units: Any = 1.0

    def evaluate(self, x: Any, _params: Any = None) -> list[jax.Array]:
        """Returns the objective, the inequalities and the equalities, each as a vector."""
        functions = self.problem.objective, self.problem.inequality, self.problem.equality
        return [jnp.ravel(f(x)) if f else jnp.zeros(0) for f in functions]


def references(collection: str) -> dict[str, dict[str, str]]:
    text = (Path(__file__).parent / "references" / f"{collection}.csv").read_text()
    return {row["name"]: row for row in csv.DictReader(text.splitlines())}


def cutest(row: dict[str, str]) -> Entry:
    """Builds the problem that a row of `references` names, as sif2jax implements it.

    sif2jax documents its inequalities as `g >= 0`. Some problems have the other sign, so a row may
    give the factors that lead to `g <= 0`.
    """

    def vector(tree: Any) -> Any:
        return ravel_pytree(tree)[0].astype(float)

    source = sif.problem(row["name"])
    start, args, bounds = source.y0, source.args, getattr(source, "bounds", None)
    signs = np.array([float(sign) for sign in row.get("inequality_sign", "-1").split()])
    equalities = inequalities = None
    if hasattr(source, "constraint"):
        equalities, inequalities = jax.eval_shape(lambda x: source.constraint(x), start)
    problem = ap.Problem(
        lambda x: source.objective(x, args).astype(float),
        None if inequalities is None else lambda x: signs * vector(source.constraint(x)[1]),
        None if equalities is None else lambda x: vector(source.constraint(x)[0]),
        *(map(vector, bounds) if bounds else (-np.inf, np.inf)),
    )
    convex = row.get("convex") == "true"
    return Entry(row["name"], convex, float(row["objective"]), problem, np.asarray(start, float))


def maros_meszaros(folder: Path, names: list[str], sparse: bool = False) -> list[Entry]:
    """All files are read first, so that a bad one stops the run before it starts.

    The functions multiply by BCOO matrices in the `sparse` sample, and by dense ones otherwise.
    """
    table, entries = references("maros_meszaros" + sparse * "_sparse"), []
    for name in names:
        file, optimum = folder / f"{name}.mat", float(table[name]["objective"])
        try:
            entries.append(_from_matlab(name, optimum, scipy.io.loadmat(file), sparse))
        except Exception as error:  # SciPy raises many kinds of error for a damaged file.
            raise ValueError(f"cannot read {file} as a quadratic program: {error!r}") from error
    return entries


def _from_matlab(name: str, optimum: float, data: dict[str, Any], sparse: bool) -> Entry:
    """The file's problem is `x'Px/2 + q'x + r` with `l <= Ax <= u`, and `A` ends in an identity."""
    hessian, rows = data["P"].astype(float).tocsc(), data["A"].astype(float).tocsr()
    linear, constant = np.ravel(data["q"]).astype(float), float(data["r"].item())
    limits = np.hstack([data["l"].reshape(-1, 1), data["u"].reshape(-1, 1)]).astype(float)
    limits = np.where(np.abs(limits) > _INFINITE, np.copysign(np.inf, limits), limits)
    general = np.arange(len(limits)) < len(limits) - len(linear)
    if (rows[~general] != scipy.sparse.identity(len(linear))).nnz:
        raise ValueError("the last rows of A are not the variables' bounds")

    def one_sided(chosen: np.ndarray) -> tuple[Any, np.ndarray]:
        sides = np.concatenate([limits[chosen, 1], -limits[chosen, 0]])
        finite = np.isfinite(sides)
        return scipy.sparse.vstack([rows[chosen], -rows[chosen]], "csr")[finite], sides[finite]

    def times(matrix: Any) -> Callable[[Any], Any]:
        if sparse and matrix.shape[0]:
            return BCOO.from_scipy_sparse(matrix).__matmul__
        return partial(jnp.dot, matrix.toarray())

    fixed = general & (np.ptp(limits, axis=1) < 1e-10)
    (g, g_side), (box, box_side) = one_sided(general & ~fixed), one_sided(~general)
    h, h_side, bounds = rows[fixed], limits[fixed, 1], limits[~general].T.copy()
    curvature, inequalities, equalities = map(times, (hessian, g, h))
    problem = ap.Problem(
        lambda x: jnp.dot(x, curvature(x) / 2 + linear) + constant,
        lambda x: inequalities(x) - g_side,
        lambda x: equalities(x) - h_side,
        *bounds,
    )
    cones = [("Zero", len(h_side)), ("Nonnegative", len(g_side) + len(box_side))]
    stacked = scipy.sparse.vstack([h, g, box], "csc")
    conic = hessian, linear, stacked, np.concatenate([h_side, g_side, box_side]), cones
    quadratic = Quadratic(hessian, linear, h.tocsc(), h_side, g.tocsc(), g_side, *bounds)
    units = np.maximum(1, np.abs(np.concatenate([g_side, h_side])))
    x0 = np.clip(0, *bounds)
    return Entry(name, True, optimum, problem, x0, conic, quadratic, units)
