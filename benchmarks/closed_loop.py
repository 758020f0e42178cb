"""Flies a quadrotor under predictive control, with and without a limit on each tick's steps."""

import functools
from typing import Any

import common
import jax
import numpy as np
import peers
import symbolic
from families import Family, quadrotor
from families.quadrotor import GOAL, HOVERING, PILLARS, PRICES, RADIUS, STAGES
from peers import Answer, Solver

import augpdg_jax as ap

TICKS, LATE_TICKS = 80, 12
NOISE = np.repeat([0.002, 0, 0.02, 0.05], [3, 4, 3, 3])  # This is added to the state in each tick.
WARM_IPOPT = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-4,
    "warm_start_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
}


def ours(family: Family, limit: int | None) -> Solver:
    """Returns our solver. Its multipliers have IPOPT's layout, but it needs none for bounds."""
    dynamics = STAGES.horizon * STAGES.states

    @jax.jit
    def solve(x0: Any, state: Any, y: Any) -> tuple[jax.Array, ...]:
        rows = (part.reshape(STAGES.horizon, -1) for part in (y[dynamics:], y[:dynamics]))
        got = ap.solve(
            family.problem, x0, state, multipliers=ap.Multipliers(*rows), max_steps=limit
        )
        y = jax.numpy.append(got.multipliers.equality, got.multipliers.inequality)
        return got.x, got.status, got.steps, y

    def solver(x0: np.ndarray, state: np.ndarray, multipliers: tuple[Any, ...] = ()) -> Answer:
        y = multipliers[1] if multipliers else np.zeros(dynamics + STAGES.horizon * len(PILLARS))
        seconds, _, (x, status, steps, y) = common.once(lambda: jax.device_get(solve(x0, state, y)))
        solved, infeasible = status == ap.Status.SOLVED, status == ap.Status.INFEASIBLE
        return Answer(seconds, x, solved, steps, (0 * x, y), infeasible)

    return solver


def shifted(array: np.ndarray) -> np.ndarray:
    """The plan moves on by one stage, and its last stage is repeated."""
    stages = array.reshape(STAGES.horizon, -1)
    return np.vstack([stages[1:], stages[-1]]).ravel()


def fly(family: Family, cold: Solver, warm: Solver) -> list[str]:
    """The first plan is solved to the end. Each later tick starts from the one before it."""
    advance, state, records = jax.jit(quadrotor.advance), family.params[0], []
    answer = cold(family.x0[0], state)
    plan, multipliers = answer.x, answer.multipliers
    for noise in NOISE * np.random.default_rng(0).normal(size=(TICKS, STAGES.states)):
        answer = warm(plan, state, multipliers)
        thrusts = answer.x[: STAGES.controls]
        state = np.asarray(advance(state, thrusts)) + noise
        cost = PRICES @ (np.hstack([thrusts, state]) - GOAL) ** 2
        records.append((answer.seconds, answer.steps, cost, quadrotor.clearance(state)))
        plan, multipliers = shifted(answer.x), answer.multipliers
        if multipliers:
            rows = np.split(multipliers[1], [STAGES.horizon * STAGES.states])
            multipliers = shifted(multipliers[0]), np.hstack(list(map(shifted, rows)))
    seconds, steps, costs, clearances = np.transpose(records)
    figures = 1e3 * np.median(seconds), steps.mean(), costs.sum(), 100 * clearances.min()
    return [f"{figure:,.1f}" for figure in figures]


def too_late(solver: Solver) -> list[str]:
    """Times ticks that begin so near a pillar, and so fast, that no plan can miss the pillar."""
    rng, states = np.random.default_rng(0), np.tile(HOVERING[4:], (LATE_TICKS, 1))
    states[:, :2] = PILLARS[0] - rng.uniform(
        [RADIUS + 0.02, -0.1], [RADIUS + 0.15, 0.1], (LATE_TICKS, 2)
    )
    states[:, 7] = rng.uniform(3, 4, LATE_TICKS)
    answers = list(map(solver, quadrotor.quadrotor(states).x0, states))
    seconds, steps = np.median([a.seconds for a in answers]), np.mean([a.steps for a in answers])
    return [
        f"{1e3 * seconds:.0f}",
        f"{steps:.0f}",
        f"{sum(a.infeasible for a in answers)} of {LATE_TICKS}",
    ]


def main() -> None:
    family = quadrotor.quadrotor(HOVERING[None, 4:])
    program = symbolic.translate(family)
    ipopt = functools.partial(peers.ipopt_solver, family, program)
    fatrop = peers.fatrop_solver(family, program, mu_init=WARM_IPOPT["mu_init"])

    def from_plan(x0: np.ndarray, state: np.ndarray, _: Any = ()) -> Answer:
        """Starts from the plan alone, since CasADi passes no multipliers to fatrop."""
        return fatrop(x0, state)._replace(multipliers=())

    cold, rows = {"augpdg-jax": ours(family, None), "IPOPT": ipopt()}, []
    for limit in (None, 2, 1):
        warm = ours(family, limit), ipopt(max_iter=limit or 3000, **WARM_IPOPT)
        for (name, first), later in zip(cold.items(), warm, strict=True):
            rows.append([limit or "none", name, *fly(family, first, later)])
        if not limit:
            rows.append(["none", "fatrop", *fly(family, from_plan, from_plan)])
    common.header()
    common.table(["limit", "solver", "ms a tick", "steps", "cost", "clearance, cm"], rows)
    rows = [[name, *too_late(solver)] for name, solver in cold.items()]
    common.table(["solver", "ms a tick", "steps", "called infeasible"], rows)


if __name__ == "__main__":
    main()
