"""A method that takes over from another respects how that one ended."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from internals import call_of
from support import status_of

from augpdg_jax import AugPDG, Problem, Status, solve
from augpdg_jax._core.lanes import split
from augpdg_jax._run import queue, stages
from augpdg_jax._run.call import blank_solutions
from augpdg_jax._run.loop import Pausing


def test_a_later_stage_does_not_accept_the_point_that_was_refused(no_factor):
    call = call_of(Problem(lambda x: (x - 1) ** 2), 1.0)
    later = next(stage for stage in call.plan.stages if stage.follows)
    worker = stages.worker(later, 1, Pausing.AT_CHECKS)

    @jax.jit
    def after(status):
        zero = jnp.zeros(())
        ended = replace(
            blank_solutions(call.model, ()), x=zero + 1, status=status, steps=jnp.int32(5)
        )
        return queue.finish(worker, *split(call, False), jnp.bool(True), ended)

    assert status_of(after(jnp.int32(Status.MAX_STEPS))) == Status.SOLVED
    assert status_of(after(jnp.int32(Status.STALLED))) == Status.STALLED


def test_tiny_fixed_steps_are_not_checked_one_by_one():
    """Each step is shorter than `tol`, though the solution is far away."""
    calls = []

    def objective(x):
        jax.debug.callback(lambda: calls.append(1))
        return (x - 1) ** 2

    found = solve(Problem(objective), 0.0, method=AugPDG(1e-10, 1.0), max_steps=1000)
    jax.effects_barrier()
    assert found.steps == 1000 < len(calls) < 1200
