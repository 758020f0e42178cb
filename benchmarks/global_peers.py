"""Other ways to search for a global minimum. Each stops once it reaches the best known value.

SciPy's solvers get exact derivatives from CasADi, through buffers that cost a few microseconds a
call.
"""

import itertools
import math
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import casadi
import numpy as np
import scipy.optimize
from global_problems import Case
from scipy.stats import qmc

LIMIT = 2.0  # A search may take this many seconds.
_GENERATIONS = 10  # Differential evolution polishes its best member after this many generations.
# Differential evolution may miss an equality by this much, since a population cannot meet one
# exactly.
_RELAXED = 1e-4


class _Stop(BaseException):
    """Stops a search. It is a `BaseException`, so that SciPy's handlers do not catch it."""


class Peers:
    """Each search returns the seconds that it took to reach the best known value, or infinity."""

    def __init__(self, case: Case) -> None:
        self.case, self.bounds = case, scipy.optimize.Bounds(case.lower, case.upper)
        x = casadi.SX.sym("x", len(case.lower))
        f, g, h = case.functions(casadi.vertsplit(x), casadi)
        self.floor = np.repeat([-np.inf, 0], [len(g), len(h)])
        self.value, self.gradient = _fast(x, f), _fast(x, casadi.gradient(f, x))
        self.constraints = [
            {"type": kind, "fun": _fast(x, c), "jac": _fast(x, casadi.jacobian(c, x), matrix=True)}
            for kind, c in (("ineq", -casadi.vertcat(*g)), ("eq", casadi.vertcat(*h)))
            if c.numel()
        ]
        quiet = {"print_time": False, "record_time": True, "show_eval_warnings": False}
        settings = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0, "max_iter": 300}
        nlp = {"x": x, "f": f, "g": casadi.vertcat(*g, *h)}
        self.solver = casadi.nlpsol("ipopt", "ipopt", nlp, quiet | {"ipopt": settings})
        self.deadline = math.inf

    def ipopt(self, seed: int) -> float:
        """Runs IPOPT from one Sobol start after another, timed by IPOPT's own timer."""
        seconds, starts = 0.0, self._starts(seed)
        while seconds < LIMIT:
            found = self.solver(
                x0=next(starts), lbx=self.case.lower, ubx=self.case.upper, lbg=self.floor, ubg=0
            )
            seconds += self.solver.stats()["t_wall_total"]
            if self.case.is_best(found["x"].full().ravel()):
                return seconds
        return math.inf

    def slsqp(self, seed: int) -> float:
        """Runs SLSQP from the same Sobol starts as IPOPT."""
        starts = self._starts(seed)
        return self._timed(lambda: [self._polish(start) for start in starts])

    def evolution(self, seed: int) -> float:
        """Runs differential evolution, with NumPy evaluating a whole generation at once."""

        def objective(x: np.ndarray) -> np.ndarray:
            return self.case.functions(x, np)[0]

        def constraints(x: np.ndarray) -> np.ndarray:
            _, g, h = self.case.functions(x, np)
            return np.array([*g, *(abs(a) - _RELAXED for a in h)])

        def polish(intermediate_result: Any) -> None:
            if intermediate_result.nit % _GENERATIONS == 1:
                self._polish(intermediate_result.x)

        def search() -> None:
            rng = np.random.default_rng(seed)
            while True:
                found = scipy.optimize.differential_evolution(
                    objective,
                    self.bounds,
                    constraints=scipy.optimize.NonlinearConstraint(constraints, -np.inf, 0),
                    seed=rng,
                    callback=polish,
                    polish=False,
                    updating="deferred",
                    vectorized=True,
                )
                self._polish(found.x)

        return self._timed(search)

    def shgo(self) -> float:
        """Runs SHGO with two ways of sampling, and returns the quicker one's seconds.

        Each run has a forked process, since a triangulation cannot be interrupted.
        """
        context, times = multiprocessing.get_context("fork"), []
        for sampling in ("simplicial", "sobol"):
            seconds = context.Value("d", math.inf, lock=False)
            child = context.Process(target=self._shgo, args=(sampling, seconds))
            child.start()
            child.join(min([LIMIT, *times]) + 0.2)
            child.kill()
            child.join()
            if child.exitcode == 1:
                raise RuntimeError(f"shgo failed with {sampling} sampling")
            times.append(seconds.value)
        return min(times)

    def _shgo(self, sampling: str, seconds: Any) -> None:
        local = self._local()

        def search() -> None:
            for level in itertools.count():
                effort = {"n": 32 << level} if sampling == "sobol" else {"iters": level + 1}
                scipy.optimize.shgo(
                    self._objective,
                    self.bounds,
                    constraints=self.constraints,
                    sampling_method=sampling,
                    minimizer_kwargs=local,
                    **effort,
                )

        seconds.value = self._timed(search)

    def _starts(self, seed: int) -> Iterator[np.ndarray]:
        unit = qmc.Sobol(len(self.case.lower), seed=seed).random_base2(14)
        return iter(qmc.scale(unit, self.case.lower, self.case.upper))

    def _local(self) -> dict[str, Any]:
        options = {"ftol": 1e-10, "maxiter": 300}
        problem = {"bounds": self.bounds, "constraints": self.constraints, "jac": self.gradient}
        return problem | {"method": "SLSQP", "options": options}

    def _polish(self, x: np.ndarray) -> None:
        scipy.optimize.minimize(self._objective, x, **self._local())

    def _objective(self, x: np.ndarray) -> float:
        value = self.value(x)[0]
        if time.perf_counter() > self.deadline:
            raise _Stop(False)
        if value <= self.case.target and self.case.is_best(x):
            raise _Stop(True)
        return value

    def _timed(self, search: Callable[[], Any]) -> float:
        began = time.perf_counter()
        self.deadline = began + LIMIT
        try:
            with warnings.catch_warnings(action="ignore"):
                search()
        except _Stop as stop:
            if stop.args[0]:
                return time.perf_counter() - began
        return math.inf


def _fast(x: casadi.SX, output: casadi.SX, matrix: bool = False) -> Callable[..., np.ndarray]:
    point, result = np.zeros(x.numel()), np.zeros(output.numel())
    function = casadi.Function("f", [x], [casadi.densify(output.T)], {"cse": True})
    buffer, run = function.buffer()
    buffer.set_arg(0, memoryview(point))
    buffer.set_res(0, memoryview(result))
    shape = output.shape if matrix else -1

    def call(at: np.ndarray, _alive: Any = (function, buffer)) -> np.ndarray:
        point[:] = at
        run()
        return result.reshape(shape).copy()

    return call
