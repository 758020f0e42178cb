"""A graph that is scheduled and run as a tape gives the values that NumPy gives."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from augpdg_jax._compiler.native import function as native
from augpdg_jax._compiler.tape import schedule
from augpdg_jax._compiler.tape.graph import DATA, POINT, Graph
from augpdg_jax._compiler.tape.operations import CODES
from augpdg_jax._compiler.tape.registers import for_few_registers
from augpdg_jax._compiler.tape.tape import Tape

LANES = 8


def _run(setup, main, slots, like, data, x):
    memory = setup.start(data, len(slots))
    memory, _ = main.run(memory, [x + 1], [len(like)])
    return main.run(memory, [x], [len(like)])[1]


def _run_graph(graph, x, outputs, data, point):
    """The outputs' values. `data` has a row for each of the graph's first nodes."""
    plan = schedule.schedule(graph, x, outputs, guard=False)
    known = np.r_[data[plan.data], np.tile(plan.constants[:, None], LANES)].astype(point.dtype)
    tapes = Tape.of(plan.setup, 0, outputs[:0]), Tape.of(plan.main, len(known), plan.slots[outputs])
    # The arrays have spare room, so that graphs of all sizes share one compiled call.
    tapes = [Tape(*(np.pad(a, (0, 2048 - len(a))) for a in t[:2]), t.results) for t in tapes]
    known = np.pad(known, ((0, 64 - len(known)), (0, 0)))
    slots, like = np.zeros(512, np.int32), np.zeros((len(outputs), LANES), point.dtype)
    return native.call(_run, (), point, *tapes, slots, like, known, point)


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.sampled_from([3, 16, 8192]))
def test_a_schedule_computes_what_was_recorded(seed, window):
    """This covers folding, fused and chained instructions, reordering and the reuse of slots."""
    rng, graph = np.random.default_rng(seed), Graph(10**6)
    data, x = graph.inputs(3, DATA), graph.inputs(4, POINT)
    numbers = rng.uniform(-1, 1, (9, LANES))
    numbers[:2] = [[0], [1]]
    nodes, values = [0, 1, *data, *x], list(numbers)
    folds = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "max": np.maximum}
    folds |= {"neg": lambda a, _: -a, "sin": lambda a, _: np.sin(a)}
    while len(nodes) < 100:
        name = rng.choice(list(folds), p=[0.25, 0.2, 0.35, 0.05, 0.1, 0.05])
        a, b = (-rng.integers(1, rng.choice([3, len(nodes) + 1])) for _ in range(2))
        b = a if name in ("neg", "sin") else b
        value = folds[name](values[a], values[b])
        if np.abs(value).max() < 10:
            nodes.append(graph.node(CODES[name], int(nodes[a]), int(nodes[b])))
            values.append(value)
    chosen = rng.integers(0, len(nodes), 12)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schedule, "_WINDOW", window)
        found = _run_graph(graph, x, np.array(nodes)[chosen], numbers, numbers[5:])
    np.testing.assert_allclose(found, np.array(values)[chosen], atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sine_and_cosine_are_right_to_rounding_at_any_angle(dtype):
    graph, rng = Graph(10**6), np.random.default_rng(0)
    x = graph.inputs(40, POINT)
    outputs = np.concatenate([graph.apply("sin", x), graph.apply("cos", x)])
    batches = [size * rng.uniform(-1, 1, (40, LANES)) for size in (1e-20, 1, 10, 999, 1500, 1e12)]
    for angles in (*batches, np.arange(-160, 160).reshape(40, LANES) * np.pi / 2):
        angles = angles.astype(dtype)
        found = _run_graph(graph, x, outputs, np.zeros((0, LANES)), angles)
        exact, eps = angles.astype(float), np.finfo(dtype).eps
        floor = eps * 1e-2 * min(1, np.abs(exact).max())
        expected = np.r_[np.sin(exact), np.cos(exact)]
        np.testing.assert_allclose(found, expected, rtol=4 * eps, atol=floor)


@pytest.mark.parametrize("name", ["add", "sub", "mul", "div", "max", "neg"])
def test_a_long_array_is_recorded_as_its_entries_would_be(name):
    graph, rng = Graph(10**6), np.random.default_rng(0)
    x = graph.inputs(12, POINT)
    constants = graph.constants(np.array([0.0, 1, 2, 3]))
    pool = np.concatenate([x, graph.inputs(3, DATA), graph.apply("neg", x[:3]), constants])
    operands = rng.choice(pool, (1 + (name != "neg"), 400))
    graph.apply(name, *operands[:, :20])  # Some of the nodes exist already.
    whole, size = graph.apply(name, *operands), len(graph)
    np.testing.assert_array_equal(whole, [graph.apply(name, *pair) for pair in operands.T])
    assert len(graph) == size


def test_straight_line_code_has_independent_functions_side_by_side():
    graph = Graph(10**6)
    powers = graph.apply("exp", graph.inputs(5, POINT))
    outputs = graph.apply("log", graph.apply("add", powers[1:], powers[:-1]))
    rows = for_few_registers(graph, schedule.in_depth_order(graph, outputs, varying=True))
    assert rows[:, 0].tolist() == [CODES["exp"]] * 5 + [CODES["add"], CODES["log"]] * 4
