"""VNN-LIB 2: tensors, hidden nodes, typed numbers, and its form of a counterexample."""

import itertools
import random

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

from omlt_dca.verify.vnnlib import read_property
from tests.cli.test_readers import condition, mangled

VERSION = "(vnnlib-version <2.0>)\n"
TENSORS = """(declare-input A float32 [2, 2]) (declare-input B real [])
    (declare-input W float32 [2,1] initialized)
    (declare-hidden H float32 [2,1] "sum; (before)") (declare-output Y float32 [2,1])"""
BOX = "".join(f"(assert (and (>= A[{i},{j}] 0) (<= A [{i}, {j}] 1)))" for i in "01" for j in "01")


@pytest.fixture
def decide(command, folder):
    """Y = relu(H), with H = A (1, -1)' + B. A has a dynamic batch axis."""
    nodes = [
        helper.make_node("MatMul", ["a", "w"], ["product"]),
        helper.make_node("Add", ["product", "b"], ["sum; (before)"]),
        helper.make_node("Relu", ["sum; (before)"], ["y"]),
    ]
    shapes = {"a": ["n", 2], "b": [], "w": [2, 1], "y": ["n", 1]}
    *inputs, output = (helper.make_tensor_value_info(n, 1, shape) for n, shape in shapes.items())
    weights = numpy_helper.from_array(np.float32([[1], [-1]]), "w")
    graph = helper.make_graph(nodes, "net", inputs, [output], [weights])
    opsets = [helper.make_opsetid("", 17)]
    onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=8), folder / "two.onnx")

    def run(text, tensors=TENSORS):
        (folder / "p.vnnlib").write_text(f"{VERSION}(declare-network f {tensors})\n{BOX}{text}")
        return command("solve two.onnx p.vnnlib")

    return run


@pytest.mark.parametrize(
    ("text", "answer"),
    [
        ("(assert (>= Y[1,0] 1.05))", "sat"),
        ("(assert (>= Y[1,0] 1.15))", "unsat"),
        ("(assert (<= H[0,0] -0.85))", "sat"),
        ("(assert (<= H[0,0] -0.95))", "unsat"),
        ("(assert (>= A[1,1] 0.5)) (assert (>= Y[0,0] 1))", "sat"),
        ("(assert (>= A[1,1] 0.5)) (assert (>= Y[1,0] 1))", "unsat"),
        ("(assert (!= Y[0,0] H[0,0]))", "sat"),
    ],
)
def test_answers(decide, text, answer):
    assert decide("(assert (== B 0.1))" + text)[1].splitlines()[0] == answer


def test_the_assignment_has_the_standards_form(decide):
    values = {"A[0,0]": 1, "A[0,1]": 0.25, "A[1,0]": 0.125, "A[1,1]": 1, "B": 0.5}
    corner = "".join(f"(assert (== {name} {value}))" for name, value in values.items())
    expected = """sat|A float32 [2,2]|1.0|0.25|0.125|1.0|B real []|0.5
        |H float32 [2,1]|1.25|-0.375|Y float32 [2,1]|1.25|0.0"""
    assert decide(corner)[1].splitlines() == [each.strip() for each in expected.split("|")]


def test_a_number_has_the_type_of_its_variable(tmp_path):
    tensors = "(declare-input X float32 [1]) (declare-output Y real [])"
    text = f"{VERSION}(declare-network f {tensors}) (assert (<= X[0] 0.1)) (assert (<= Y 0.1))"
    (tmp_path / "p").write_text(text)
    (case,) = read_property(tmp_path / "p").cases
    assert [-each.form.constant for each in case] == [float(np.float32(0.1)), 0.1]


@pytest.mark.parametrize(
    ("text", "tensors", "cause"),
    [
        ("(assert (<= A[2,0] 1))", TENSORS, "A[2,0] is not an element of A float32 [2,2]"),
        ("(assert (<= A[0] 1))", TENSORS, "one index for each axis"),
        ("(assert (<= A[0,-1] 1))", TENSORS, "not an element"),
        ("(assert (<= A[0,0 1))", TENSORS, "'[' is never closed"),
        ("(assert (<= W[0,0] 1))", TENSORS, "initialized"),
        ("(declare-network g (equal-to f))", TENSORS, "second network"),
        ("(declare-const X_0 Real)", TENSORS, "not a statement of VNN-LIB 2"),
        ("", TENSORS.replace("B real", "A real"), "declared twice"),
        ("", TENSORS.replace("B real", "B complex"), "not a type"),
        ("", TENSORS.replace(' "sum; (before)"', ""), "declare-hidden H"),
        ("", TENSORS.replace("sum;", "total;"), "no tensor named"),
        ("", TENSORS.replace("[2, 2]", "[2,3]"), "Use that shape"),
        ("", TENSORS.replace("real []", "real [] initialized"), "no stored value"),
        ("", TENSORS + "(declare-output Z real [])", "2 output tensor(s)"),
        ("", TENSORS + "(declare-input Z real [])", "then the outputs"),
    ],
)
def test_a_bad_property_is_refused(decide, text, tensors, cause):
    code, _, err = decide(text, tensors)
    assert code == 2 and cause in err


def test_fuzz(tmp_path):
    head = "(declare-network f (declare-input X real [2,3]) (declare-output Y real []))"
    path = tmp_path / "sample"
    for seed in range(200):
        rng = random.Random(seed)
        text, holds = condition(rng, 3)
        text = text.replace("X_0", rng.choice(["X[1,1]", "X [ 1 ,\n1 ]"])).replace("Y_0", "Y")
        path.write_text(text := f"{VERSION}{head}(assert {text.replace('(= ', '(== ')})")
        cases = read_property(path).cases
        for x, y in itertools.product([-1, 0, 0.5, 2], repeat=2):
            met = (all(c.met_by(c.form.at({4: x}, [y])) for c in case) for case in cases)
            assert any(met) == holds((x, y))
        path.write_text(mangled(rng, text), encoding="utf-8")
        try:
            assert all(each.form.finite for case in read_property(path).cases for each in case)
        except ValueError as error:
            assert str(error).startswith(str(path))
