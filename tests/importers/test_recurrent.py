"""Recurrent operators and loops, against onnxruntime."""

import numpy as np
import onnx
import pyomo.environ as pyo
import pytest
from omlt import OmltBlock
from onnx import helper

from omlt_dca import ComplementarityReluFormulation, check_solution, load_onnx
from tests.importers.graphs import Graph, assert_matches, run

GATES = {"RNN": 1, "GRU": 3, "LSTM": 4}
UNITS, FEATURES = 3, 2


def recurrent(g, kind, x, extras=(), features=FEATURES, units=UNITS, **attributes):
    random, width = np.random.default_rng(len(g.nodes)), GATES[kind] * units
    count = 1 + (attributes.get("direction") == "bidirectional")
    shapes = (count, width, features), (count, width, units), (count, 2 * width)
    weights = [random.normal(size=shape) / 1.5 for shape in shapes]
    outputs = 2 + (kind == "LSTM")
    return g.node(kind, x, *weights, *extras, n_outputs=outputs, hidden_size=units, **attributes)


def check(g, *outputs):
    model = g.model(*outputs)
    assert_matches(model, loaded := load_onnx(model, lower=-1, upper=1))
    return loaded.network


@pytest.mark.parametrize("direction", ["forward", "reverse", "bidirectional"])
@pytest.mark.parametrize("kind", GATES)
def test_variable_initial_states_and_unequal_lengths(kind, direction):
    g = Graph()
    x, count = g.input([4, 2, FEATURES]), 1 + (direction == "bidirectional")
    states = [g.input([count, 2, UNITS]) for _ in range(1 + (kind == "LSTM"))]
    check(g, *recurrent(g, kind, x, [np.array([4, 2], "int32"), *states], direction=direction))


@pytest.mark.parametrize(
    ("kind", "attributes"),
    [
        ("RNN", {"activations": ["LeakyRelu"], "activation_alpha": [0.3]}),
        ("RNN", {"clip": 0.4}),
        ("GRU", {"linear_before_reset": 1}),
        ("GRU", {"clip": 0.4, "activations": ["Sigmoid", "Softsign"]}),
        ("LSTM", {"input_forget": 1}),
        ("LSTM", {"clip": 0.4}),
        (
            "LSTM",
            {
                "activations": ["HardSigmoid", "Relu", "ScaledTanh"],
                "activation_alpha": [0.3, 1.5],
                "activation_beta": [0.4, 0.7],
            },
        ),
    ],
)
def test_attributes(kind, attributes):
    g = Graph()
    check(g, *recurrent(g, kind, g.input([3, 1, FEATURES]), **attributes))


def test_peepholes():
    g = Graph()
    peepholes = np.random.default_rng(0).normal(size=(1, 3 * UNITS))
    check(g, *recurrent(g, "LSTM", g.input([3, 1, FEATURES]), ["", "", "", peepholes]))


def test_a_decoder_whose_only_variable_is_its_initial_state():
    g = Graph()
    check(g, *recurrent(g, "GRU", np.ones((3, 1, FEATURES)), ["", g.input([1, 1, UNITS])]))


def test_stacked_layers():
    g = Graph()
    first = recurrent(g, "LSTM", g.input([4, 1, FEATURES]), direction="bidirectional")[0]
    merged = g.Reshape(g.Transpose(first, perm=[0, 2, 1, 3]), [4, 1, -1])
    check(g, recurrent(g, "GRU", merged, features=2 * UNITS)[1])


@pytest.mark.parametrize(("kind", "per_step"), [("RNN", 1), ("GRU", 5), ("LSTM", 5)])
def test_steps_take_few_layers_and_share_their_weights(kind, per_step):
    stored = []
    for steps in 4, 12:
        g = Graph()
        network = check(g, recurrent(g, kind, g.input([steps, 1, FEATURES]), units=8)[1])
        assert len(network.layers) <= per_step * steps + 1
        matrices = {id(m): m for layer in network.layers for source, m in layer.terms if source}
        stored.append(sum(matrix.size for matrix in matrices.values()))
    assert stored[0] == stored[1]


def test_the_bounds_give_a_dynamic_sequence_its_length():
    g = Graph()
    model = g.model(recurrent(g, "GRU", g.input(["time", "n", FEATURES]))[1])
    with pytest.raises(ValueError, match=r"axis 0 .* no fixed length.*give lower as an array"):
        load_onnx(model, lower=-1, upper=1)
    loaded = load_onnx(model, lower=-np.ones((5, 1, FEATURES)), upper=1)
    for dim, length in zip(model.graph.input[0].type.tensor_type.shape.dim, (5, 1), strict=False):
        dim.dim_value = length
    assert_matches(model, loaded)


def test_the_outputs_of_a_long_sequence_are_gathered_in_groups():
    g = Graph()
    x = g.input([400, 1, FEATURES])
    network = check(g, recurrent(g, "RNN", x, units=8, activations=["Sigmoid"])[0])
    assert len(network.layers[-1].terms) == 7


@pytest.mark.parametrize("kind", GATES)
def test_a_solution_beats_a_grid_and_passes_the_check(kind):
    g = Graph()
    model = g.model(g.ReduceSum(recurrent(g, kind, g.input([2, 1, 1]), features=1)[1]))
    m = pyo.ConcreteModel()
    m.nn = OmltBlock()
    m.nn.build_formulation(ComplementarityReluFormulation(load_onnx(model, lower=-2, upper=2)))
    m.cost = pyo.Objective(expr=m.nn.outputs[0])
    pyo.SolverFactory("dca").solve(m)
    grid = np.mgrid[-2:2:21j, -2:2:21j].reshape(2, -1)
    assert check_solution(m.nn).outputs[0] <= run(model, grid).min() + 1e-6


def test_a_relu_rnn_is_piecewise_linear():
    g = Graph()
    network = check(g, recurrent(g, "RNN", g.input([5, 1, FEATURES]), activations=["Relu"])[0])
    assert network.piecewise_linear
    assert network.n_neurons == 5 * UNITS


def body(inputs, nodes, outputs):
    """A subgraph from (operator, inputs, output) triples. Two names are not floats."""
    kinds = {"step": onnx.TensorProto.INT64, "go": onnx.TensorProto.BOOL}
    infos = [
        [
            helper.make_tensor_value_info(
                n, kinds.get(n.rstrip("'"), 1), [] if n in kinds else None
            )
            for n in names.split()
        ]
        for names in (inputs, outputs)
    ]
    made = [helper.make_node(kind, reads.split(), [name]) for kind, reads, name in nodes]
    return helper.make_graph(made, "body", *infos)


def test_scan_along_other_axes_and_backwards():
    g = Graph()
    x, w = g.input([2, 4]), g.constant([[0.5, -1.0], [2.0, 0.3]])
    nodes = [("MatMul", f"h {w}", "a"), ("Add", "a u", "b"), ("Relu", "b", "h'"), ("Neg", "b", "y")]
    ways = {"scan_input_axes": [1], "scan_input_directions": [1], "scan_output_axes": [-1]}
    graph = body("h u", nodes, "h' y")
    check(g, *g.Scan(np.ones(2), x, n_outputs=2, body=graph, num_scan_inputs=1, **ways))


def counted_loop(count, condition):
    g = Graph()
    x, stop = g.input([4, 2]), g.constant(2)
    nodes = [("Gather", f"{x} step", "u"), ("Mul", "h u", "a"), ("Tanh", "a", "h'")]
    nodes += [("Identity", "a", "y"), ("Less", f"step {stop}", "go'")]
    graph = body("step go h", nodes, "go' h' y")
    return g, g.Loop(count, condition, np.ones(2), n_outputs=2, body=graph)


@pytest.mark.parametrize(("count", "steps"), [(2, 2), (4, 3), ("", 3)])
def test_a_loop_ends_by_its_count_or_its_condition(count, steps):
    g, outputs = counted_loop(count, True)
    assert check(g, *outputs).n_outputs == 2 + 2 * steps


def test_loops_that_cannot_be_unrolled_are_refused():
    g = Graph()
    nodes = [("Neg", "h", "h'"), ("Less", "h h'", "go'")]
    graph = body("step go h", nodes, "go' h'")
    with pytest.raises(ValueError, match=r"\(Loop\).*steps depends on the inputs"):
        load_onnx(g.model(g.Loop(5, True, g.input([1]), body=graph)))
    g = Graph()
    with pytest.raises(ValueError, match="size limit is 10,000"):
        load_onnx(g.model(g.Loop(10**9, "", g.input([1]), body=graph)))
    g = Graph()
    with pytest.raises(ValueError, match="size limit is 10,000"):
        load_onnx(g.model(recurrent(g, "LSTM", g.input([10**5, 1, FEATURES]))[0]))


def test_a_product_keeps_the_digits_of_its_small_factor():
    g = Graph(dtype="float64")
    model, point = g.model(g.Mul(g.input([1]), g.input([1]))), np.array([[3e9], [1e-9]])
    np.testing.assert_allclose(load_onnx(model).network.forward(point), run(model, point), 1e-14)


@pytest.mark.parametrize("name", ["lstm", "lstm_dynamo", "gru", "rnn_relu"])
def test_pytorch_exports(name, shared):
    path = shared / "cases" / "models" / f"torch_{name}.onnx"
    assert_matches(path, load_onnx(path, lower=-1, upper=1))
