"""A tape's values and sparse derivatives, against JAX's own."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from internals import choice_for, model_of
from jax import lax
from jax.experimental import sparse
from jax.scipy import special

import augpdg_jax as ap
from augpdg_jax._compiler.tape import linear
from augpdg_jax._core.lanes import split
from augpdg_jax._kkt import structure
from augpdg_jax._plan.plan import Route

LANES = 8  # Each lane takes one column of a matrix, so that one call gives them all.
X = np.array([0.3, -1.2, 0.8, 1.7, -0.4, 2.1])
WEIGHT = 0.7
BANDED = np.diag(np.arange(1.0, 7)) + np.diag(np.arange(2.0, 7), 1)
COO, CSR = sparse.BCOO.fromdense(BANDED), sparse.BCSR.fromdense(BANDED)
PARAMS = {"a": np.array([1.5, -0.5, 2.0, 0.25, -1.0, 0.75]), "i": np.array([4, -1, 0, 9])}
INDICES = np.array([5, -2, 0, 0, 7, -9])

quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def _problem(function):
    def rows(x, params):
        return jnp.concatenate([jnp.ravel(a) for a in jax.tree.leaves(function(x, params))])

    return (lambda x, params: jnp.sum(x[1:] * x[:-1])), rows


def _analysed(objective, rows, x=X, params=PARAMS):
    model = model_of(ap.Problem(objective, equality=rows), x, params)
    return model, choice_for(model)


def _evaluate(system, x, y, weight, v, w):
    # The system is run twice, so that the second run starts from the memory that the first has
    # left.
    matrices, _ = system.evaluate(system.blank(), x + 1, y + 1, weight + 1)
    matrices, values = system.evaluate(matrices, x, y, weight)
    products = system.jacobian(matrices, v), system.hessian(matrices, v)
    return values, *products, system.transposed(matrices, w)


def _check(objective, rows, x=X, params=PARAMS, tested=None):
    """Compares the tape's results with JAX's. If `tested` is given, the tape records those rows."""
    model, (backend, route, reason, *_) = _analysed(objective, tested or rows, x, params)
    assert route is Route.NATIVE, reason
    n, m = len(x), model.program.rows.size
    y = np.cos(np.arange(backend.structure.rows)) * (np.arange(backend.structure.rows) < m)

    def lagrangian(x, params):
        return WEIGHT * objective(x, params) + y[:m] @ rows(x, params)

    def expected(x, params):
        value, gradient = jax.value_and_grad(objective)(x, params)
        hessian = jax.jacrev(jax.grad(lagrangian))(x, params)
        return value, gradient, rows(x, params), jax.jacrev(rows)(x, params), hessian

    def found():
        point = (np.tile(np.reshape(a, (-1, 1)), LANES) for a in (x, y, WEIGHT))
        directions = np.eye(n, LANES), np.eye(len(y), LANES)
        return backend.system(*split(model, False), LANES, True).call(
            _evaluate, (), *point, *directions
        )

    value, gradient, c, jacobian, hessian = jax.device_get(quick_jit(expected)(x, params))
    values, columns, curvature, transposed = jax.device_get(quick_jit(found)())
    close = functools.partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-10)
    close(values.objective[0, -1], value)
    close(values.rows[:m, -1], c)
    close(values.gradient[:, -1], gradient)
    close(values.residual[:, -1], WEIGHT * gradient + y[:m] @ jacobian)
    close(values.diagonal[:, -1], np.diag(hessian))
    close(columns[:m, :n], jacobian)
    close(transposed[:, :m], jacobian.T[:, :LANES])
    close(curvature[:, :n], hessian)


@jax.custom_jvp
def _steep(x):
    return jnp.sin(x)


# These rules are not the true derivatives, so a result shows whether they were used.
_steep.defjvp(lambda x, t: (_steep(*x), 3 * x[0] ** 2 * t[0]))


@jax.custom_vjp
def _shallow(x):
    return jnp.exp(x)


_shallow.defvjp(lambda x: (jnp.exp(x), x), lambda x, t: (jnp.sin(x) * t,))


def _where(x):
    """Indices that depend on the point: 0, -3, 1, 3, -1, 4."""
    return jnp.floor(2 * x).astype(jnp.int32)


def _square(x):
    return jnp.outer(x[:3], x[3:]) + jnp.diag(x[:3]) + np.eye(3)[::-1]


def _definite(x):
    return jnp.outer(x[:3], x[:3]) + jnp.diag(1 + x[3:] ** 2)


OPERATIONS = {
    "slices": lambda x, p: (x[::2] * x[1::2], x[::-1] * x, x[4:1:-2] ** 3, x[:0]),
    "pad": lambda x, p: (
        jnp.pad(x, (1, 2), constant_values=2.0) ** 2,
        jnp.pad(x, 2, "reflect") ** 3,
        lax.pad(x, x[0], [(-1, 2, 1)]) ** 2,
    ),
    "joins": lambda x, p: (
        jnp.stack([x, jnp.roll(x, 2)], 1) * jnp.flip(x)[:, None],
        jnp.concatenate(jnp.split(x, [1, 4])[::-1]) * x,
        jnp.tile(x, 2) * jnp.repeat(x, 2),
        jnp.unstack(x.reshape(2, 3).T)[1] ** 2,
    ),
    "diagonals": lambda x, p: (jnp.diag(_square(x)), jnp.trace(_square(x)), jnp.tril(_square(x))),
    "gather": lambda x, p: (
        x[INDICES[:4]] * x[:4],
        x.at[INDICES].get(mode="clip") * x,
        x.at[INDICES].get(mode="fill", fill_value=2.0) * x,
        x.reshape(2, 3)[np.array([1, 0, -1]), np.array([2, 2, 0])] ** 3,
        jnp.take_along_axis(x.reshape(2, 3), np.array([[2, 0], [1, 1]]), 1) ** 2,
    ),
    "gather by params": lambda x, p: (x[p["i"][:3]] ** 3, p["a"][p["i"]] * x[:4], x[p["i"][0]] * x),
    "gather by x": lambda x, p: (
        x[_where(x)] * x,
        x.at[3 * _where(x)].get(mode="fill", fill_value=2.0) * x,
        x.reshape(2, 3)[_where(x)[2], _where(x)[:3]] ** 2,
    ),
    "dynamic slices": lambda x, p: (
        lax.dynamic_slice(x, [p["i"][3]], [2]) ** 3,
        lax.dynamic_update_slice(x, x[:2] ** 2, [_where(x)[3]]) * x,
    ),
    "scatter add": lambda x, p: (
        x.at[INDICES].add(x**2) * x,
        x.at[INDICES].subtract(x**2, mode="clip") * x,
        x.at[p["i"]].add(x[:4] ** 3),
        x.at[_where(x)].add(x**2),
    ),
    "scatter set": lambda x, p: (x.at[np.array([4, -1, 9])].set(x[:3] ** 2) * x, x.at[1:3].set(2)),
    "scatter set by params": lambda x, p: x.at[p["i"]].set(x[:4] ** 2) * x,
    "scatter set by x": lambda x, p: x.at[_where(x)[:3]].set(x[3:] ** 2, unique_indices=True) * x,
    "scatter extremes": lambda x, p: (x.at[INDICES].max(x**2) * x, x.at[p["i"]].min(-(x[:4] ** 2))),
    "scatter apply": lambda x, p: jnp.asarray(p["a"]).at[np.array([1, 2])].apply(jnp.exp) * x,
    "segment_sum": lambda x, p: jax.ops.segment_sum(x**2, np.array([0, 2, 2, 0, 5, -1]), 3) ** 2,
    "BCOO": lambda x, p: ((COO @ x) ** 2, (x @ COO) ** 2, COO.T @ jnp.stack([x, x**2], 1)),
    "BCSR": lambda x, p: ((CSR @ x) ** 2, CSR @ jnp.stack([x, x**2], 1)),
    "products": lambda x, p: (
        (BANDED @ x) * (x @ BANDED),
        jnp.einsum("bi,bj,j->ib", x.reshape(2, 3), x.reshape(2, 3), x[:3]),
        jnp.einsum("ij,kj->ki", x.reshape(3, 2), x.reshape(3, 2) ** 2),
        jnp.cross(x[:3], x[3:]),
    ),
    "truth values": lambda x, p: (
        jnp.dot(x > 0, x > 0.5) * x,
        (((x > 0) & (x < 1)) | ~(x > -1) ^ (x >= 2)) * x**2,
        jnp.any(x > 2) * x + jnp.all(x > 0) * x**2 + jnp.sum(x > 0) * x**3,
    ),
    "where": lambda x, p: (
        jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), x**3),
        jnp.where(p["a"] > 0, x**2, 0),
        lax.select_n(jnp.clip(_where(x), 0, 2), x, x**2, x**3),
    ),
    "kinks": lambda x, p: (
        jnp.maximum(x, p["a"]) ** 2 + jnp.minimum(x, 0.3) ** 3,
        jnp.clip(x, -1, 1) * jnp.abs(x) + lax.clamp(-0.5, x, 1.0) ** 2,
        jax.nn.relu(x) ** 2 * jnp.sign(x),
    ),
    "rounding": lambda x, p: (
        x * (jnp.round(5 * x) + lax.round(5 * x) + jnp.ceil(x)),
        (x % 0.7) ** 2,
        x * (_where(x).astype(jnp.uint32) - 2).astype(jnp.int32),
        x * (_where(x) // 2 + 10 * (_where(x) % 3)),
    ),
    "reductions": lambda x, p: (
        x.reshape(2, 3).prod(0),
        x.reshape(2, 3).max(1) ** 2,
        x.min() * x.mean() * x.var() + x.prod() + x[:0].sum(),
    ),
    "cumulative": lambda x, p: (
        jnp.cumsum(x) ** 2,
        lax.cumsum(x.reshape(2, 3), 1, reverse=True) ** 2,
        jnp.cumprod(x) + lax.cummax(x) ** 2,
    ),
    "argmax": lambda x, p: (x[jnp.argmax(x)] * x, jnp.argmin(x.reshape(2, 3), 1) * x[:2]),
    "sort": lambda x, p: (jnp.sort(x) * x, x[jnp.argsort(-jnp.round(x))] * x),
    "NaN in order": lambda x, p: (
        jnp.argmax(jnp.where(x < 0, np.nan, x)) * x,
        jnp.argsort(jnp.where(x < 0, np.nan, x)) * x,
    ),
    "interp": lambda x, p: jnp.interp(x, np.linspace(-1, 2, 6), p["a"]) * x,
    "exponentials": lambda x, p: (
        jnp.exp(x) + jnp.expm1(x) + jnp.exp2(x),
        jnp.log(x**2) + jnp.log1p(x**2),
        jnp.tanh(x) + jnp.sinh(x) * jnp.cosh(x) + jnp.arcsinh(x) + jnp.arccosh(x + 3),
        special.erf(x) + 2 * special.erfc(x) + jax.nn.sigmoid(x),
    ),
    "angles": lambda x, p: (
        jnp.sin(x) * jnp.cos(x[::-1]) + jnp.tan(x),
        jnp.arcsin(x / 3) * jnp.arccos(x / 3) + jnp.arctan(x) + jnp.arctanh(x / 3),
        jnp.arctan2(x, x[::-1]),
    ),
    "softmax": lambda x, p: (special.logsumexp(x), jax.nn.softplus(x), jax.nn.softmax(x)),
    "gammaln": lambda x, p: special.gammaln(x),
    "normal distribution": lambda x, p: (
        special.ndtr(3 * x) + special.log_ndtr(9 * x),
        special.ndtri(jax.nn.sigmoid(4 * x)),
    ),
    "polynomials": lambda x, p: (jnp.polyval(p["a"], x), jnp.polyval(x, x), jnp.sinc(x)),
    "fresnel": lambda x, p: special.fresnel(2 * x),
    "other logarithms": lambda x, p: (jnp.log2(x**2), jnp.log10(x**2), special.kl_div(x**2, 2)),
    "digamma": lambda x, p: special.digamma(x),
    "powers": lambda x, p: (
        (x**2) ** x + 2.0**x + (x**2) ** p["a"],
        x**-3 + x**5 + x**2.0 + x**0,
        jnp.sqrt(x**2 + 1) + lax.rsqrt(x**2) + jnp.cbrt(x),
    ),
    "norms": lambda x, p: (jnp.linalg.norm(x), jnp.linalg.norm(x, 1), jnp.hypot(x, x[::-1])),
    "xlogy": lambda x, p: (special.xlogy(x, x[::-1] ** 2), special.entr(x**2)),
    "vmap": lambda x, p: jax.vmap(lambda row, i: row[i] * row)(x.reshape(2, 3), p["i"][1:3]),
    "scan": lambda x, p: (
        lax.scan(lambda c, a: (jnp.sin(c) * a, c * x[0]), 1.0, x),
        lax.scan(lambda c, a: (c * a[0] + a[1], c), x[1], (x, p["a"]), reverse=True),
    ),
    "fori_loop": lambda x, p: lax.fori_loop(1, 5, lambda i, z: z.at[i].add(z[i - 1] * x[i]), x),
    "cond": lambda x, p: (
        lax.cond(x[1] > 0, jnp.log, jnp.square, x),
        lax.switch(_where(x)[2], [jnp.sin, jnp.exp, jnp.cos], x),
        lax.cond(p["a"][0] > 0, jnp.exp, jnp.sqrt, x),
    ),
    "checkpoint": lambda x, p: jax.checkpoint(lambda x: jnp.sin(x * x[::-1]))(x) ** 2,
    "custom rules": lambda x, p: (_steep(x) * x, _shallow(x) * x, lax.stop_gradient(x) * x**2),
    "solve": lambda x, p: jnp.linalg.solve(_square(x), x[:3]),
    "inv": lambda x, p: jnp.linalg.inv(_square(x)),
    "det": lambda x, p: (jnp.linalg.det(_square(x)), jnp.linalg.slogdet(_square(x))[1]),
    "cholesky": lambda x, p: jax.scipy.linalg.cho_solve(
        (jnp.linalg.cholesky(_definite(x)), True), x[3:]
    ),
    "eigh of params": lambda x, p: jnp.linalg.eigvalsh(_definite(p["a"])) * x[:3] ** 2,
    "eigh of constants": lambda x, p: jnp.linalg.eigvalsh(jnp.eye(3) + 1) * x[:3] ** 2,
    "fft of params": lambda x, p: jnp.abs(jnp.fft.fft(p["a"]) + 1j) * x**2,
    "random numbers": lambda x, p: jax.random.normal(jax.random.key(p["i"][0]), (6,)) * x**2,
    "params taken from x": lambda x, p: jnp.sort(jnp.concatenate([x, p["a"]])[6:]) * x**2,
    "overflow of params": lambda x, p: (
        (p["i"].astype(jnp.int32) * 1103515245 + 12345) % 7 * x[:4],
        (p["i"] * 50).astype(jnp.int8) * x[:4],
    ),
    "overflow of constants": lambda x, p: (
        (jnp.arange(6, dtype=jnp.int32) * 1103515245) % 7 * x,
        (jnp.arange(6) * 6364136223846793005) % 7 * x,
    ),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_has_the_derivatives_that_jax_gives(name):
    _check(*_problem(OPERATIONS[name]))


def test_an_index_out_of_range_has_the_derivatives_of_the_entry_that_it_reads():
    """JAX's reverse mode drops such an index, unless it is told to clip."""
    objective, rows = _problem(lambda x, p: x.at[p["i"]].get(mode="clip") ** 3)
    _check(objective, rows, tested=lambda x, p: x[p["i"]] ** 3)


def test_a_sparse_matrix_may_be_in_params():
    _check(*_problem(lambda x, p: ((p @ x) ** 2, x @ p)), params=COO)


LACKING = {
    "eigh": (lambda x, p: jnp.linalg.eigvalsh(_definite(x)), "eigh"),
    "fft": (lambda x, p: jnp.abs(jnp.fft.fft(x)), "complex"),
    "bits": (lambda x, p: (_where(x) & 5) * x, "bits"),
    "long sort": (lambda x, p: jnp.sort(jnp.outer(x, x).ravel()), "sorts"),
    "half precision": (lambda x, p: lax.reduce_precision(x, 5, 10), "precision"),
    "narrow integers": (lambda x, p: (_where(x).astype(jnp.int8) * 100) * x, "overflow"),
    "large integers": (lambda x, p: (_where(x) * 1103515245) % 7 * x, "overflow"),
}


@pytest.mark.parametrize("name", LACKING)
def test_an_operation_that_a_tape_lacks_is_refused_with_the_reason(name):
    function, reason = LACKING[name]
    choice = _analysed(*_problem(function))[1]
    assert choice.route is Route.RELAY and reason in choice.reason


def _pattern(matrix, shape):
    found = np.zeros(shape, bool)
    starts = np.asarray(matrix.starts)
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    found[rows, np.asarray(matrix.entries)[: 2 * starts[-1] : 2]] = True
    return found


SPARSE = {
    "differences": lambda x, p: jnp.diff(x) ** 3,
    "closed-over zeros": lambda x, p: (BANDED @ x) ** 3,
    "BCOO": lambda x, p: (x @ COO) ** 3,
    "BCSR": lambda x, p: (CSR @ x) ** 3,
    "gather": lambda x, p: x[np.array([3, 3, 0, 1, 5, -2])] * jnp.exp(x),
    "scan": lambda x, p: lax.scan(lambda c, a: (a, c * jnp.exp(a)), 1.0, x)[1],
    "dense linear row": lambda x, p: (x.sum(), x**3),
}


@pytest.mark.parametrize("name", SPARSE)
def test_the_pattern_has_only_the_nonzeros(name):
    rows = _problem(SPARSE[name])[1]
    tables = _analysed(lambda x, p: x[0], rows)[1].backend.tables
    jacobian, hessians = quick_jit(lambda x: (jax.jacrev(rows)(x, 0), jax.hessian(rows)(x, 0)))(X)
    np.testing.assert_array_equal(_pattern(tables.jacobian, jacobian.shape), jacobian != 0)
    np.testing.assert_array_equal(_pattern(tables.hessian, (6, 6)), np.any(hessians, axis=0))


TALL = np.random.default_rng(0).normal(size=(100, 6))


def _misfit(x, rows=slice(None)):
    return jnp.mean((TALL[rows] @ x - 1) ** 2)


def _curved(x):
    return jnp.sin(BANDED @ x) @ (BANDED @ x) - jnp.sqrt(1 + x @ x)


LEAST_SQUARES = {
    "in the objective": (lambda x, p: _misfit(x) + _curved(x), lambda x, p: x**3),
    "under a root": (lambda x, p: x[0] / jnp.sqrt(_misfit(x)), lambda x, p: x**3),
    "under a constraint's logarithm": (lambda x, p: x[0], lambda x, p: jnp.log(_misfit(x))[None]),
    "in two constraints": (
        lambda x, p: _curved(x),
        lambda x, p: jnp.stack([_misfit(x, slice(50)), _curved(x) - _misfit(x, slice(50, None))]),
    ),
}


def _schedule_of(objective, rows, monkeypatch):
    plans, schedule = [], structure.schedule
    monkeypatch.setattr(
        structure, "schedule", lambda *a, **k: plans.append(schedule(*a, **k)) or plans[-1]
    )
    _check(objective, rows)
    return plans[0]


@pytest.mark.parametrize("name", LEAST_SQUARES)
def test_a_constant_term_of_the_hessian_is_not_computed_in_every_step(name, monkeypatch):
    plan, products = _schedule_of(*LEAST_SQUARES[name], monkeypatch), len(TALL) * 6 * 7 // 2
    assert len(plan.setup) > products
    # A step has up to four products of the matrix and a vector, at two operations for each entry.
    assert len(plan.main) < 8 * TALL.size


def test_no_products_of_data_are_stored_where_each_row_has_its_own_multiplier(monkeypatch):
    plan = _schedule_of(lambda x, p: x[0], lambda x, p: (TALL @ x) ** 2, monkeypatch)
    assert len(plan.setup) <= TALL.size


def test_a_zero_slope_hides_an_infinite_curvature_in_the_objective():
    """The other term's curvature must survive, in the entries where the contact is not made."""
    x = np.array([-1.0, -2.0, 4.0])
    problem = ap.Problem(lambda x: jnp.sum(jnp.maximum(x, 0) ** 1.5 + x**2))
    model = model_of(problem, x)
    backend = choice_for(model).backend
    y = np.zeros(backend.structure.rows)
    point = [np.tile(np.reshape(a, (-1, 1)), LANES) for a in (x, y, 1.0, x, y)]
    system = functools.partial(backend.system, *split(model, False), LANES, True)
    values = quick_jit(lambda: system().call(_evaluate, (), *point)[0])()
    np.testing.assert_allclose(values.diagonal[:, 0], [2, 2, 2.375])


STEPS = (
    lambda a, b, p: a + b,
    lambda a, b, p: a - b,
    lambda a, b, p: -a * b,
    lambda a, b, p: a / (2 + b**2),
    lambda a, b, p: jnp.sin(a) - p["a"] * b,
    lambda a, b, p: jnp.roll(a, 1) * jnp.tanh(b),
    lambda a, b, p: jnp.where(p["a"] > 0, a, -b),
    lambda a, b, p: a.at[INDICES].add(b) / 2,
    lambda a, b, p: BANDED @ a / 9 - b,
    lambda a, b, p: jnp.cumsum(a) / 3 + jnp.mean(b),
    lambda a, b, p: jnp.pad(a[:3], (1, 2)) * b[::-1],
    lambda a, b, p: a / jnp.sqrt(1 + b @ b),
    lambda a, b, p: jnp.cos(jnp.sum(a * p["a"])) * (BANDED @ b) / 9,
)
_EARLIER = st.integers(1, 4)


@settings(max_examples=8)
@given(
    st.lists(st.tuples(st.sampled_from(STEPS), _EARLIER, _EARLIER), min_size=4, max_size=9),
    st.sampled_from([2, 5, 999]),
)
def test_a_random_program_has_the_derivatives_that_jax_gives(steps, hub_uses):
    def arrays(x, params):
        made = [x[::-1], jnp.asarray(params["a"]), x**2, x]
        for step, a, b in steps:
            made.append(step(made[-a], made[-b], params))
        return made

    # These programs are too small to have hubs, unless the limits are changed.
    with mock.patch.multiple(linear, _HUB_USES=hub_uses, _MOST_HUBS=999, _COLUMNS_A_HUB=0.01):
        _check(lambda x, p: arrays(x, p)[-2] @ x, lambda x, p: arrays(x, p)[-1] + x)
