"""Functions compiled by LLVM, against the same functions run by XLA."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from augpdg_jax._compiler.native import function as native
from augpdg_jax._compiler.native import machine, primitives, translate


def _reduce_in_jax(kinds, arrays):
    rules = {
        "sum": lambda a: a.sum(0),
        "max": lambda a: jnp.maximum(a.max(0), 0),
        "log": lambda a: jnp.log(a).sum(0),
    }
    return [rules[kind](a)[None] for kind, a in zip(kinds, arrays, strict=True)]


# Each program takes two arrays of one length, one of another, and a scalar for each lane.


def arithmetic(_, a, b, c, s):
    smooth = a * b - a / (2 + b**2) + jnp.sqrt(abs(a)) ** s + (2 + b) ** -2 + a**0
    kinked = jnp.clip(c, -0.5, s) * jnp.sign(-c) + jnp.where(jnp.isfinite(1 / (c - c)), 1, c)
    whole = (9 * a).astype(jnp.int32)
    return smooth, kinked, whole // 2 + whole % 3, s**3


def logic(_, a, b, c, s):
    p, q = a > 0, b <= s - 0.5
    masks = p & ~q, p | q, p == q, p != q, p < q, jnp.minimum(p, q), jnp.maximum(p, q)
    return [mask.astype(a.dtype) for mask in masks]


def reductions(reduce, a, b, c, s):
    shared = a * b
    total, most, logs = reduce(["sum", "max", "log"], [shared, c, 1e5 * a**2])
    (rest,) = reduce(["max"], [jnp.where(a > 0.9, jnp.nan, -abs(shared - total))])
    return shared / most, logs, rest, reduce(["log"], [1e-7 * abs(c)])


def swapped_carries(_, a, b, c, s):
    def step(carry):
        i, u, v, w, p, q = carry
        return i + 1, v, u + w * p, u, q, p

    return lax.while_loop(lambda carry: jnp.any(carry[0] < 3), step, (0 * s, a, b, a, s, -s)), a


def aliased_carries(_, a, b, c, s):
    """One array starts two carries, is a constant of the loop, and is needed after it."""
    d, e = a * b, a + b

    def step(carry):
        i, u, v, w = carry
        return i + 1, u * 0.5 + d, w, v - u

    _, u, v, w = lax.while_loop(lambda carry: jnp.any(carry[0] < 4), step, (0 * s, d, e, e))
    return u, v, w + d, u


def nested_loops(reduce, a, b, c, s):
    def shrink(u):
        large = lambda u: reduce(["max"], [abs(u)])[0] > 0.3  # noqa: E731
        return lax.while_loop(
            lambda u: jnp.any(large(u)), lambda u: jnp.where(large(u), u / 2, u), u
        )

    def step(carry):
        i, u, v, w = carry
        small = shrink(u + v)
        return i + 1, small + u, shrink(u) - small, shrink(w * 3) + reduce(["sum"], [small])[0]

    return lax.while_loop(lambda carry: jnp.any(carry[0] < 3), step, (0 * s, a, b, c))


def branches(reduce, a, b, c, s):
    def step(carry):
        i, u, v, t = carry
        lazy = u * v
        cases = [
            lambda u, v: (v, u, t),
            lambda u, v: (lazy, lazy, reduce(["sum"], [lazy])[0]),
            lambda u, v: lax.cond(jnp.any(t > 0), lambda: (v, -u, t), lambda: (u + 1, u, -t)),
            lambda u, v: (u, v, t),
        ]
        which = jnp.sum(i, dtype=jnp.int32) // i.shape[1] % 4
        p, q, t = lax.switch(which, cases, u + 1, v)
        return i + 1, p - lazy / 4, q, t

    first = jnp.zeros_like(s, jnp.int32), a, b, s
    return lax.while_loop(lambda carry: jnp.any(carry[0] < 7), step, first)


def overwritten_operands(reduce, a, b, c, s):
    """Loops write over arrays that they read last, but not over one that a later mask reads."""
    u, v = a * b, a + b
    (total,) = reduce(["sum"], [u * v])
    positive, p, q = u > 0, jnp.where(b > 0, v * total, u), v - u
    (most,) = reduce(["max"], [p * q])
    return (
        jnp.where(positive, p, 0),
        jnp.where(positive, 0, q * most),
        1 / jnp.where(a > 0, -0.0, a),
    )


def a_count_in_a_branch(_, a, b, c, s):
    """A branch is compiled apart, and must still see what was computed across the lanes."""
    count = jnp.sum(s > 0, dtype=a.dtype) / s.shape[1]
    return lax.cond(jnp.any(s < 0), lambda: a - count, lambda: b * count), count * c


def no_passes(_, a, b, c, s):
    return lax.while_loop(lambda v: jnp.any(v[1] < 0), lambda v: (v[0] * 2, v[1] + 1), (c + 1, s))


PROGRAMS = [
    arithmetic,
    logic,
    reductions,
    swapped_carries,
    aliased_carries,
    nested_loops,
    branches,
    overwritten_operands,
    a_count_in_a_branch,
    no_passes,
]


def _arguments(lengths, lanes, dtype):
    rng = np.random.default_rng(0)
    arrays = [rng.uniform(-1, 1, (length, lanes)) for length in lengths]
    return [a.astype(dtype) for a in (*arrays, rng.uniform(0.1, 1, (1, lanes)))]


@pytest.mark.parametrize("program", [branches, a_count_in_a_branch])
def test_a_branch_that_is_compiled_apart_gives_the_same(program, monkeypatch):
    monkeypatch.setattr(translate, "_LONG_BRANCH", 0)
    _compare(lambda *arguments: program(*arguments), _arguments((7, 7, 4), 16, np.float64))


def _compare(program, arguments):
    found = jax.jit(lambda *a: native.call(program, (primitives.reduce,), a[0], *a))(*arguments)
    expected = jax.jit(functools.partial(program, _reduce_in_jax))(*arguments)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    tolerance = 1000 * np.finfo(arguments[0].dtype).eps
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, tolerance, tolerance, strict=True)


@pytest.mark.parametrize(("lanes", "dtype"), [(1, np.float64), (16, np.float32)])
@pytest.mark.parametrize("program", PROGRAMS)
def test_a_program_gives_what_xla_gives(program, lanes, dtype):
    _compare(program, _arguments((7, 7, 4), lanes, dtype))


@pytest.mark.parametrize("vector_bytes", [16, 32, 64])
@pytest.mark.parametrize("program", [logic, reductions])
def test_the_code_for_other_vector_registers_gives_the_same(program, vector_bytes, monkeypatch):
    monkeypatch.setattr(machine, "vector_bytes", lambda: vector_bytes)

    def compiled_anew(*arguments):
        return program(*arguments)

    _compare(compiled_anew, _arguments((7, 7, 4), 16, np.float64))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_sum_of_logarithms_holds_where_the_product_would_not(dtype):
    large = np.finfo(dtype).max ** 0.9
    columns = [[large] * 9, [1 / large] * 9, [large, 1 / large, large] * 3, [1] * 9]
    columns += [[2, odd, *[0.7] * 7] for odd in (0, np.inf, np.nan, -1)]
    terms = np.array(columns, dtype).T
    (found,) = native.call(lambda a: primitives.reduce(["log"], [a]), (), terms, terms)
    with np.errstate(all="ignore"):
        expected = np.log(terms.astype(float)).sum(0)
    np.testing.assert_allclose(found[0], expected, 10 * np.finfo(dtype).eps)


def test_other_lengths_need_no_new_code():
    traces = []

    def program(reduce, *arguments):
        traces.append(reduce)
        return nested_loops(reduce, *arguments)

    for lengths in ((7, 7, 4), (3, 3, 50)):
        _compare(program, _arguments(lengths, 4, np.float64))
    assert traces.count(primitives.reduce) == 1


def test_python_s_switch_interval_is_put_back_after_a_failed_compilation():
    usual = sys.getswitchinterval()
    with pytest.raises(ZeroDivisionError), machine.assembling(False):
        assert sys.getswitchinterval() < usual
        raise ZeroDivisionError
    assert sys.getswitchinterval() == usual
