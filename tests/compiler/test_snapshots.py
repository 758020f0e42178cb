"""A trace is spared only if nothing that the functions can read has changed."""

import collections
import functools
import math
import os
import types
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_solved

import augpdg_jax as ap
from augpdg_jax._compiler.tracing.memo import remembered
from augpdg_jax._compiler.tracing.snapshot import snapshot
from augpdg_jax._problem import program

CENTRE = 1.0
settings = types.ModuleType("settings")


class Pair(NamedTuple):
    first: float
    second: float


class WithMethod(NamedTuple):
    share: float

    def centre(self):
        return self.share * CENTRE


def centre():
    return CENTRE


def set_global(patch):
    return lambda value: patch.setitem(globals(), "CENTRE", value)


# Each of these returns a function that reads a number, and a function that sets it.
def a_global(patch):
    return lambda: CENTRE, set_global(patch)


def a_helper_s_global(patch):
    return lambda: sum(centre() for _ in range(1)), set_global(patch)


def a_method_s_global(patch):
    holder = WithMethod(1.0)
    return lambda: holder.centre(), set_global(patch)


def an_import(patch):
    def read():
        import sys

        return sys.modules[__name__].CENTRE

    return read, set_global(patch)


def a_replaced_helper(patch):
    return lambda: centre(), lambda value: patch.setitem(globals(), "centre", lambda: value)


def a_shadowed_builtin(patch):
    def write(value):
        if value != 1:
            patch.setitem(globals(), "abs", lambda _: value)

    return lambda: abs(-1.0), write


def a_passed_module(patch):
    def read(module):
        return module.centre

    return lambda: read(settings), lambda value: patch.setitem(vars(settings), "centre", value)


def a_module_s_hook(patch):
    module, held = types.ModuleType("lazy"), [0]
    module.__getattr__ = lambda _: held[0]
    return lambda: module.centre, functools.partial(held.__setitem__, 0)


def a_cell(_):
    held = None

    def write(value):
        nonlocal held
        held = value

    return lambda: held, write


def nested_containers(_):
    held = {"a": [Pair(0, [0])]}
    return lambda: held["a"][0].second[0], functools.partial(held["a"][0].second.__setitem__, 0)


def an_array_in_place(_):
    held = np.zeros(3)
    return lambda: np.sum(held) / 3, held.fill


def a_large_array(_):
    held = np.zeros(200_000)
    return lambda: float(held[777]), functools.partial(held.__setitem__, 777)


def an_array_s_base(_):
    view = np.zeros(3)[:1]
    return lambda: view.base[2], functools.partial(view.base.__setitem__, 2)


def an_array_of_objects(_):
    held = np.array([{}])
    return lambda: held[0]["c"], functools.partial(held[0].__setitem__, "c")


def an_object_in_a_record(_):
    held = np.array([({}, 0.0)], [("table", object), ("number", float)])
    return lambda: held["table"][0]["c"], functools.partial(held["table"][0].__setitem__, "c")


def a_jax_array(_):
    held = [None]
    return lambda: held[0], lambda value: held.__setitem__(0, jnp.asarray(value))


def a_default(_):
    def read(*, value=None):
        return value

    return read, functools.partial(read.__kwdefaults__.__setitem__, "value")


def a_function_s_attribute(_):
    def read():
        return read.value

    return read, functools.partial(setattr, read, "value")


def a_partial(_):
    read = functools.partial(lambda value: value, value=0)
    return read, functools.partial(read.keywords.__setitem__, "value")


def a_mapped_closure(_):
    held = [0]
    mapped = jax.vmap(lambda a: a * held[0])
    return lambda: mapped(jnp.ones(1))[0], functools.partial(held.__setitem__, 0)


def an_instance(_):
    held = collections.UserList([0])
    return lambda: held[0], functools.partial(held.__setitem__, 0)


def the_environment(patch):
    return lambda: float(os.getenv("CENTRE")), lambda value: patch.setenv("CENTRE", str(value))


WAYS = [a_global, a_helper_s_global, a_method_s_global, an_import, a_replaced_helper]
WAYS += [a_shadowed_builtin, a_passed_module, a_module_s_hook, a_cell, nested_containers]
WAYS += [an_array_in_place, a_large_array, an_array_s_base, an_array_of_objects, a_jax_array]
WAYS += [a_default, a_function_s_attribute, a_partial, a_mapped_closure, an_instance]
WAYS += [an_object_in_a_record, the_environment]


@pytest.mark.parametrize("way", WAYS)
def test_a_change_is_seen(way, monkeypatch):
    read, write = way(monkeypatch)
    problem = ap.Problem(lambda x: (x - read()) ** 2)
    for value in (1.0, 1.0, 3.0, 3.0, 5.0):
        write(value)
        assert_solved(ap.solve(problem, 0.0), value)


@pytest.mark.parametrize("load", [np.load, jnp.load, lambda path: np.load(path)])
def test_a_file_is_read_again(load, tmp_path):
    path = str(tmp_path / "centre.npy")
    problem = ap.Problem(lambda x: (x - load(path)) ** 2)
    for value in (1.0, 2.0):
        np.save(path, value)
        assert_solved(ap.solve(problem, 0.0), value)


def test_random_numbers_are_drawn_again():
    problem = ap.Problem(lambda x: (x - np.random.normal()) ** 2)
    assert len({float(ap.solve(problem, 0.0).x) for _ in range(3)}) == 3


def test_a_method_of_params_is_read_again(monkeypatch):
    problem = ap.Problem(lambda x, holder: (x - holder.centre()) ** 2)
    for value in (2.0, 3.0):
        monkeypatch.setitem(globals(), "CENTRE", value)
        assert_solved(ap.solve(problem, 0.0, WithMethod(1.0)), value)


def test_a_function_that_changes_something_runs_in_every_call():
    calls = []
    problem = ap.Problem(lambda x: calls.append(1) or x**2)
    for _ in range(3):
        calls.clear()
        ap.solve(problem, 1.0)
        assert calls == [1]


def test_an_equal_array_does_not_inherit_the_memory_of_the_old_one():
    held = [np.ones(2)]
    problem, old = ap.Problem(lambda x: jnp.sum((x - held[0]) ** 2)), held[0]
    ap.solve(problem, np.zeros(2))
    held[0] = old.copy()
    old[:] = 9
    assert_solved(ap.solve(problem, np.zeros(2)), [1, 1])


@pytest.mark.parametrize("pair", [(0.0, -0.0), (1, 1.0), (1, True), ("1", 1), ([1], (1,))], ids=str)
def test_values_that_python_calls_equal_or_alike_differ(pair):
    assert snapshot(pair[0]) != snapshot(pair[1])


def test_new_settings_call_for_a_new_trace():
    first = remembered("inputs", object)
    assert remembered("inputs", object) is first
    with jax.numpy_rank_promotion("warn"):
        assert remembered("inputs", object) is not first
    with jax.enable_x64(not jax.enable_x64.value):
        assert remembered("inputs", object) is not first


def test_ordinary_functions_are_traced_once(monkeypatch):
    matrix, weights, traces = np.eye(2), {"fit": jnp.ones(2), "scale": math.pi}, []

    def cost(x: jax.Array, pair):
        last = jax.lax.scan(lambda total, a: (total + a, None), 0.0, jnp.r_[x, pair.first])[0]
        fit = optax.l2_loss(np.linalg.inv(matrix) @ x, weights["fit"]).sum()
        return fit + math.sin(weights["scale"]) * jax.nn.sigmoid(last)

    original = program.capture
    monkeypatch.setattr(program, "capture", lambda *a: traces.append(1) or original(*a))
    for value in (1.0, 2.0, 3.0):
        problem = ap.Problem(cost, lambda x, pair: x - pair.second / 4)
        assert_solved(ap.solve(problem, np.zeros(2), Pair(0.0, value)), [value / 4] * 2)
    assert len(traces) == 2
