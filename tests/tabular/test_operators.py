"""Integer inputs, tables and trees in ONNX graphs that are written by hand."""

import json
import warnings

import numpy as np
import onnx
import pyomo.environ as pyo
import pytest
from omlt.neuralnet import ReluBigMFormulation
from onnx import helper, numpy_helper

from omlt_dca import check_solution, load_onnx
from omlt_dca.cli.main import main
from omlt_dca.importers.tracing import limits
from tests.importers.graphs import Graph, session
from tests.support.tabular import around, point, solve

RANDOM = np.random.default_rng(0)


def with_input(kind, shape):
    g = Graph()
    g.inputs.append(helper.make_tensor_value_info("x", kind, shape))
    return g


def embedded(kind=onnx.TensorProto.INT64):
    """Three tokens of five, through an embedding and a ReLU layer."""
    g = with_input(kind, [1, 3])
    index = g.Cast("x", to=onnx.TensorProto.INT64)
    flat = g.Flatten(g.Gather(np.random.default_rng(1).normal(size=(5, 2)), index))
    weights = np.random.default_rng(2).normal(size=(7, 6))
    return g.model(g.MatMul(g.Relu(g.MatMul(flat, weights[:6])), weights[6:].T))


def stump(mode="BRANCH_LEQ", threshold=0.5, **changes):
    """1 where the test holds, and 2 elsewhere."""
    g = Graph()
    attributes = {
        "n_targets": 1,
        "nodes_treeids": [0, 0, 0],
        "nodes_nodeids": [0, 1, 2],
        "nodes_featureids": [0, 0, 0],
        "nodes_modes": [mode, "LEAF", "LEAF"],
        "nodes_values": [threshold, 0.0, 0.0],
        "nodes_truenodeids": [1, 0, 0],
        "nodes_falsenodeids": [2, 0, 0],
        "target_treeids": [0, 0],
        "target_nodeids": [1, 2],
        "target_ids": [0, 0],
        "target_weights": [1.0, 2.0],
    }
    x = g.input([1, 1])
    return g.model(g.TreeEnsembleRegressor(x, domain="ai.onnx.ml", **attributes | changes))


@pytest.mark.parametrize("kind", [onnx.TensorProto.INT32, onnx.TensorProto.FLOAT])
def test_the_solver_chooses_the_best_tokens(kind):
    graph, dtype = embedded(kind), helper.tensor_dtype_to_np_dtype(kind)
    run = session(graph).run
    values = {t: run(None, {"x": np.array([t], dtype)})[0].item() for t in np.ndindex(5, 5, 5)}
    model = around(load_onnx(graph))
    assert all(x.is_integer() and x.bounds == (0, 4) for x in model.nn.inputs.values())
    assert len(model.nn.category) == 15
    model.nn.inputs[1].fix(3)
    model.cost = pyo.Objective(expr=model.nn.outputs[0])
    solve(model)
    assert tuple(point(model.nn)[0]) == min((t for t in values if t[1] == 3), key=values.get)
    assert model.nn.category["x[1]", 3].value == 1
    check_solution(model.nn)


def test_an_integer_input_without_a_table_needs_no_binaries():
    g = with_input(onnx.TensorProto.UINT8, [1])
    model = around(load_onnx(g.model(g.Abs(g.Sub(g.Cast("x", to=onnx.TensorProto.FLOAT), [2.4])))))
    model.cost = pyo.Objective(expr=model.nn.outputs[0])
    assert solve(model).incumbent_objective == pytest.approx(0.4)
    assert model.nn.inputs[0].bounds == (0, 255) and model.nn.component("category") is None


def test_the_label_encoders_node_cases():
    """Each string that is a key gives the case's value. Those that are not can't be chosen."""
    with warnings.catch_warnings(action="ignore"):
        from onnx.backend.test.case import node
        from onnx.backend.test.case.node.ai_onnx_ml import label_encoder  # noqa: F401
    cases = [case for case in node._NodeTestCases if "label_encoder" in case.name]
    assert len(cases) >= 4
    for case in cases:
        (words,), (expected,) = case.data_sets[0]
        words = numpy_helper.to_array(words) if isinstance(words, onnx.TensorProto) else words
        network = load_onnx(case.model)
        codes = [
            table.get(w, -1) for w, table in zip(words, network.categories.values(), strict=True)
        ]
        known = np.array(codes) >= 0
        assert known.any() and (network.network.forward(codes)[known] == expected[known]).all()


@pytest.mark.parametrize("threshold", [0.0, 0.1, 3.0, -1e6])
@pytest.mark.parametrize("mode", ["LEQ", "LT", "GTE", "GT", "EQ", "NEQ"])
def test_each_test_falls_as_in_float32(mode, threshold):
    graph, single = stump(f"BRANCH_{mode}", threshold), np.float32(threshold)
    step = float(abs(np.spacing(single)))
    points = np.r_[
        threshold, float(single) + step * np.array([-2, -1, -0.6, -0.5, -0.2, 0, 0.5, 0.6, 1])
    ]
    run = session(graph).run
    expected = [run(None, {"x0": np.float32([[x]])})[0].item() for x in points]
    if mode in ("EQ", "NEQ") and threshold % 1 == 0:  # the codes of categories are integers
        points = threshold + np.arange(-1.0, 2)
        expected = [1 + ((x == threshold) != (mode == "EQ")) for x in points]
    assert load_onnx(graph).network.forward(points[None])[0].tolist() == expected


def test_a_negative_factor_turns_the_tests_round():
    graph = stump("BRANCH_LT", 3.0)
    graph.graph.node[0].input[0] = "negated"
    graph.graph.node.insert(0, helper.make_node("Neg", ["x0"], ["negated"]))
    found = load_onnx(graph).network.forward([[-4, -3, -2.999]])
    assert found.tolist() == [[2, 2, 1]]


@pytest.mark.parametrize("how", ["fix", "row", "integer"])
@pytest.mark.parametrize(("mode", "value"), [("BRANCH_LEQ", 1), ("BRANCH_LT", 2)])
def test_an_input_that_is_held_on_a_threshold_cannot_take_the_other_side(mode, value, how):
    for sense in pyo.minimize, pyo.maximize:
        model = around(load_onnx(stump(mode, 3.0), lower=0, upper=5))
        x, model.n = model.nn.inputs[0], pyo.Var(domain=pyo.Integers, bounds=(0, 5))
        if how == "fix":
            x.fix(3)
        else:
            model.tie = pyo.Constraint(expr=x == (3 if how == "row" else model.n))
        pull = 10 * (model.n - 3) ** 2 * int(how == "integer")
        model.cost = pyo.Objective(expr=sense * model.nn.outputs[0] + pull)
        assert solve(model).incumbent_objective == pytest.approx(sense * value)
        assert x.value == pytest.approx(3, abs=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"nodes_truenodeids": [0, 0, 0]}, "cycle"),
        ({"nodes_truenodeids": [7, 0, 0]}, "lacks one of its nodes"),
        ({"nodes_featureids": [4, 0, 0]}, "beyond the 1 given"),
        ({"nodes_featureids": [-1, 0, 0]}, "negative feature"),
        ({"nodes_values": [np.nan, 0.0, 0.0]}, "NaN"),
        ({"nodes_values": [0.0]}, "differ in length"),
        ({"nodes_modes": ["BRANCH_ODD", "LEAF", "LEAF"]}, "do not fit"),
        ({"target_nodeids": [1, 9]}, "no tree has"),
        ({"target_weights": [np.inf, 1.0]}, "infinite"),
        ({"aggregate_function": "MAX"}, "sum or their average"),
        ({"post_transform": "PROBIT"}, "raw scores"),
        ({"n_targets": 10**9}, "too large"),
    ],
)
def test_broken_trees(changes, message):
    with pytest.raises(ValueError, match=message):
        load_onnx(stump(**changes))


def test_tables_and_trees_obey_the_size_limits(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ELEMENTS", 2)
    with pytest.raises(ValueError, match="the ensemble is too large"):
        load_onnx(stump())
    monkeypatch.setattr(limits, "MAX_ELEMENTS", 12)
    with pytest.raises(ValueError, match="too large"):
        load_onnx(embedded())


def test_what_categories_refuse():
    with pytest.raises(ValueError, match=r"input 'x\[0\]' hold none of its categories"):
        load_onnx(embedded(), lower=7, upper=9)
    with pytest.raises(ValueError, match="Use ComplementarityReluFormulation"):
        ReluBigMFormulation(load_onnx(embedded()))
    g = with_input(onnx.TensorProto.INT64, [2])
    with pytest.raises(ValueError, match="several inputs"):
        load_onnx(g.model(g.Gather(RANDOM.normal(size=9), g.ReduceSum("x"))))
    with pytest.raises(ValueError, match="divides integers"):
        load_onnx(g.model(g.Div("x", [2])))


def test_a_file_that_ends_in_a_label_loads_as_its_scores():
    g = Graph()
    chances = g.Softmax(g.input([1, 3]))
    label = g.Cast(g.ArgMax(chances, axis=1), to=onnx.TensorProto.INT32)
    found = load_onnx(g.model(label)).network.forward(np.log([1, 2, 5]))
    assert found == pytest.approx([1 / 8, 2 / 8, 5 / 8])
    with pytest.raises(ValueError, match=rf"label.*outputs=\['{chances}'\]"):
        load_onnx(g.model(label), outputs=label)


def test_inspect(tmp_path, capsys):
    onnx.save(stump(), tmp_path / "tree.onnx")
    assert main(["inspect", str(tmp_path / "tree.onnx"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["trees"] == 1
    onnx.save(embedded(), tmp_path / "tokens.onnx")
    assert main(["inspect", str(tmp_path / "tokens.onnx")]) == 0
    assert "x[2]  5 values: 0, 1, 2, 3, 4" in capsys.readouterr().out
