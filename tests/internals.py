"""Reaches the stages of a call that come before its run."""

import augpdg_jax as ap
from augpdg_jax._calls import inputs
from augpdg_jax._plan import analysis, placement, planner
from augpdg_jax._run import solving
from augpdg_jax._run.call import Call


def model_of(problem, x0, params=None):
    return inputs.prepare(problem, x0, params, None)[0]


def choice_for(model, **need):
    """The evaluator that a CPU gets, with the reason."""
    return analysis.choose(model, [False] * len(model.numbers()), analysis.Need(**need))


def call_of(problem, x0, params=None, method=None):
    """The call for the problem as it is written."""
    model, start = inputs.prepare(problem, x0, params, None)
    given = model, start, *inputs.settled(model, method or ap.Auto(), None, None)
    use = planner.Use(placement.of_one(given), repeated=solving.is_for_later(given))
    return Call(*given, planner.plan(model, given[2], use))


def plan_of(problem, x0, params=None, method=None):
    return call_of(problem, x0, params, method).plan
