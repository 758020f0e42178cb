"""Reaches the stages of a call that come before its run."""

import augpdg_jax as ap
from augpdg_jax._calls import inputs, solve
from augpdg_jax._plan import analysis


def model_of(problem, x0, params=None):
    return inputs.prepare(problem, x0, params, None)[0]


def choice_for(model, **need):
    """The evaluator that a CPU gets, with the reason."""
    return analysis.choose(model, [False] * len(model.numbers()), analysis.Need(**need))


def plan_of(problem, x0, params=None, method=None):
    return solve.single_call(problem, x0, params, None, method or ap.Auto(), None, None).plan
