"""A function on the tape means what JAX computes, in any mix of dtypes, or the tape refuses it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from internals import choice_for
from jax import lax
from support import assert_solved

import augpdg_jax as ap
from augpdg_jax._calls import inputs
from augpdg_jax._core.lanes import split
from augpdg_jax._plan.plan import Route

FLOATS = "float32", "float64"
INTEGERS = "int8", "uint8", "int16", "int32", "uint32", "int64", "uint64"
X = np.array([0.3, -1.2, 0.8, 1.7])
Y = np.arange(10.0)


def _rows(system, x, y, weight):
    return system.evaluate(system.blank(), x, y, weight)[1].rows


@jax.jit
def _on_tape(backend, model, x):
    dtype = backend.dtype(model)
    point = x[:, None], jnp.zeros((backend.structure.rows, 1)), jnp.ones((1, 1))
    system = backend.system(*split(model, False), 1, True)
    return system.call(_rows, (), *(a.astype(dtype) for a in point))[:, 0]


def _is_taken(function, x, params):
    """Whether the tape takes the function. If it does, its values must be JAX's."""

    def rows(x, p):
        parts = jax.tree.leaves(function(x, p))
        return jnp.concatenate([jnp.ravel(a).astype(x.dtype) for a in parts])

    model = inputs.prepare(ap.Problem(lambda x, p: x @ x, equality=rows), x, params, None)[0]
    backend, route, *_ = choice_for(model)
    if route is not Route.NATIVE:
        return False
    expected, tolerance = jax.jit(rows)(x, params), 100 * np.finfo(x.dtype).eps
    found = _on_tape(backend, model, x)[: len(expected)]
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
    return True


def _in_scan(function):
    """The same function of a scan's constants, slices and carry, where it is harder to hoist."""

    def scanned(x, p):
        def step(carry, entry):
            x, a = carry
            return (x + 0.25, a[::-1]), function(x, {"a": a, "b": entry})

        return lax.scan(step, (x, p["a"]), jnp.stack([p["b"], p["b"][::-1]]))[1]

    return scanned


def _in_branch(function):
    return lambda x, p: lax.cond(x[0] > 0, function, lambda x, p: function(-x, p), x, p)


CONTEXTS = [lambda f: f, _in_scan, _in_branch, jax.checkpoint, lambda f: _in_scan(_in_branch(f))]


def _of_integer_data(x, p):
    a, b = p["a"], p["b"]
    masks = a < b, a == b, a >= a[1], a + b > a, a.max() == b, (a & 1) == 0
    numbers = a - b, a * b % 7, a // (b | 1), jnp.cumsum(a) % 5, a.astype("int8"), jnp.argsort(a)
    return [jnp.where(mask, x, -x) for mask in masks], [n.astype(x.dtype) * x for n in numbers]


@st.composite
def _close_integers(draw):
    """Two arrays anywhere in a dtype's range, some of whose entries differ by very little."""
    dtype = draw(st.sampled_from(INTEGERS))
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    base = draw(st.integers(low, high) | st.sampled_from([low, high, high // 3]))
    near = st.integers(max(low, base - 3), min(high, base + 3))
    entries = st.lists(near | near | st.integers(low, high), min_size=4, max_size=4)
    return {name: np.array(draw(entries), dtype) for name in "ab"}


@settings(max_examples=20)
@given(_close_integers(), st.sampled_from(FLOATS), st.sampled_from(CONTEXTS))
def test_integer_data_is_exact_over_its_whole_range(params, dtype, context):
    assert _is_taken(context(_of_integer_data), X.astype(dtype), params)


def _chosen(x, p):
    return jnp.where(x > 0, p["a"], p["b"])


VARYING_INTEGERS = [
    lambda x, p: _chosen(x, p) == p["b"],
    lambda x, p: _chosen(x, p) - p["b"],
    lambda x, p: _chosen(x, p) + 1 > 0,
    lambda x, p: _chosen(x, p) % 7,
    lambda x, p: _chosen(x, p).astype("int32") % 2,
    lambda x, p: -_chosen(x, p) < 0,
    lambda x, p: jnp.argmax(_chosen(x, p)),
    lambda x, p: x[_chosen(x, p)],
    lambda x, p: p["a"][jnp.argmin(x)] > p["b"],
    lambda x, p: ((1e7 * x).astype(p["a"].dtype) * 7 + 1) % 3,
    lambda x, p: (1e30 * x).astype(p["a"].dtype),
    lambda x, p: jnp.log(x).astype(p["a"].dtype),
    lambda x, p: (x > 0).astype(p["a"].dtype) - 1,
    lambda x, p: lax.div((9 * x).astype("int32"), (x > 0).astype("int32")),
]


def test_integers_that_vary_are_exact_or_refused():
    taken = []

    @settings(max_examples=60)
    @given(_close_integers(), st.sampled_from(FLOATS), st.sampled_from(VARYING_INTEGERS))
    def check(params, dtype, function):
        taken.append(_is_taken(function, X.astype(dtype), params))

    check()
    assert sum(taken) >= 10, "a tape that refused everything would be compared with nothing"


@pytest.mark.parametrize("dtype", FLOATS)
def test_a_table_that_x_indexes_stays_on_the_tape(dtype):
    def look_up(x, p):
        cell = jnp.floor(2 * x).astype(int)
        inside = jnp.clip(cell, 0, 8)
        return p[cell], p[cell + 1], p[inside + 1] - p[3 * inside % 7], jnp.interp(x, p, p**2)

    assert _is_taken(look_up, X.astype(dtype), Y.astype(dtype))


TIMES = 1.7e9 + np.arange(4.0)
SINGLES = np.array([0.1, 0.2, 0.3, 1e-9], "float32")
ZEROS = np.array([[-0.0, 0.0], [0.0, -0.0]])
FLOAT_CASES = {
    "float64 data": lambda x, p: x * (jnp.asarray(TIMES) - TIMES[0]).astype(x.dtype),
    "x promoted": lambda x, p: (x + jnp.asarray(TIMES)) - TIMES[0],
    "x compared with float64": lambda x, p: x + TIMES > TIMES[1],
    "float32 data": lambda x, p: x * ((jnp.asarray(SINGLES) + 1) - 1) * 1e6,
    "float32 constants": lambda x, p: x * ((jnp.arange(4, dtype="float32") + 2**24) % 8),
    "data narrowed": lambda x, p: x * (jnp.asarray(TIMES).astype("float32") - TIMES[0]),
    "x narrowed": lambda x, p: x.astype("float32") * SINGLES,
    "signed zero": lambda x, p: x * jnp.arctan2(-0.0, -1) + jnp.arctan2(-0.0, x),
    "signed zeros of a matrix": lambda x, p: (
        jnp.arctan2(ZEROS, x.reshape(2, 2)),
        jnp.arctan2(-jnp.eye(2), x.reshape(2, 2)),
        jnp.arctan(x.reshape(2, 2) / jnp.asarray(ZEROS)),
    ),
    "signed zero chosen": lambda x, p: jnp.arctan2(jnp.where(x > 0, -0.0, 0 * x), -1),
    "just under a half": lambda x, p: lax.round(
        jnp.sign(x) * np.nextafter(x.dtype.type(0.5), x.dtype.type(0))
    ),
    "failed Cholesky": lambda x, p: jnp.isnan(jnp.linalg.cholesky(jnp.diag(x))),
    "NaN in a search": lambda x, p: jnp.searchsorted(jnp.array([-1, 0, np.nan]), jnp.log(x)),
}


@pytest.mark.parametrize("name", FLOAT_CASES)
@pytest.mark.parametrize("dtype", FLOATS)
def test_floats_are_computed_as_jax_computes_them(name, dtype):
    def both(x, p):
        return FLOAT_CASES[name](x, p), _in_scan(FLOAT_CASES[name])(x, p)

    assert _is_taken(both, X.astype(dtype), {"a": np.arange(4), "b": np.arange(4)})


@settings(max_examples=8)
@given(_close_integers(), st.sampled_from(FLOATS), st.booleans())
def test_an_index_out_of_range_does_what_it_does_in_jax(params, dtype, closed_over):
    def indexed(x, p):
        far = (params if closed_over else p)["a"]
        near = (far % 13).astype("int32") - 6
        return lax.dynamic_slice(x, far[:1].astype("int64"), [2]), [
            (x.at[i].get(mode=mode), x.at[i].add(x, mode=mode))
            for i in (far, near)
            for mode in ("promise_in_bounds", "clip", "fill")
        ]

    assert _is_taken(indexed, X.astype(dtype), params)


@pytest.mark.parametrize(
    ("dtype", "times"),
    [("float32", np.int32(1_700_000_000)), ("float64", np.int64(1_700_000_000_000_000_000))],
)
@pytest.mark.parametrize("scanned", [False, True])
def test_timestamps_compare_exactly(dtype, times, scanned):
    def loss(x, p):
        def term(t, y):
            return jnp.where(t >= p["cut"], (x - y) ** 2, 0)

        if scanned:
            return lax.scan(lambda s, e: (s + term(*e), None), 0 * x, (p["t"], p["y"]))[0]
        return term(p["t"], p["y"]).sum()

    t = times + np.arange(10, dtype=times.dtype)
    solution = ap.solve(ap.Problem(loss), np.zeros((), dtype), {"t": t, "cut": t[5], "y": Y})
    assert_solved(solution, 7, atol=1e-3)


def test_a_float32_fit_to_float64_times():
    times = jnp.asarray(1.7e9 + Y)
    problem = ap.Problem(lambda x, c: jnp.sum((x * (times - times[0]) - c * Y) ** 2))
    solution = ap.solve(problem, np.float32(0), 1.0)
    assert_solved(solution, 1, atol=1e-4)
    assert {a.dtype.name for a in jax.tree.leaves(solution)} == {"float32", "int32"}
    slope = jax.grad(lambda c: ap.solve(problem, np.float32(0), c).x)(np.float32(2))
    np.testing.assert_allclose(slope, 1, rtol=1e-4)


def test_a_scaled_matrix_keeps_its_zeros():
    matrix = jnp.diag(jnp.arange(1.0, 5))
    problem = ap.Problem(jnp.sum, equality=lambda x: (0.1 * -matrix).astype(x.dtype) @ x)
    model = inputs.prepare(problem, X.astype("float32"), None, None)[0]
    structure = choice_for(model).backend.structure
    assert structure.dtype == np.float32 and structure.nonzeros[0] == 4


@pytest.mark.parametrize("method", [ap.Auto(), ap.Adaptive()], ids=str)
def test_an_index_out_of_range_reads_the_last_entry_for_every_method(method):
    problem = ap.Problem(lambda x, i: (x[i] - 3) ** 2 + x @ x)
    assert_solved(ap.solve(problem, np.zeros(2), np.int32(5), method=method), [0, 1.5])
