"""The block as a Pyomo model in its own right."""

import pickle
import subprocess
import sys

import numpy as np
import onnxruntime
import pyomo.environ as pyo
import pytest
from omlt import OffsetScaling, OmltBlock
from omlt.neuralnet import ReluBigMFormulation
from pyomo.mpec import Complementarity

from omlt_dca import ComplementarityReluFormulation, load_onnx
from tests.models import arrays, dense, small, solve, values
from tests.support.generated import definition, exact_optimum, forward
from tests.support.problems import box_model, mlp


def assert_rows_hold(model, tolerance=1e-9):
    for row in model.component_data_objects(pyo.Constraint, active=True):
        assert min(row.lslack(), row.uslack()) >= -tolerance, row.name


def test_one_pair_for_each_relu_and_no_binaries():
    model = small(dense([3, 8, 5, 1]))
    assert len(list(model.component_data_objects(Complementarity, active=True))) == 13
    assert all(v.is_continuous() for v in model.component_data_objects(pyo.Var))
    assert [(v.value, v.bounds) for v in model.nn.inputs.values()] == [(None, (-1, 1))] * 3


@pytest.mark.parametrize("activations", [["Relu", None, "Relu"], [None, "Relu", None]])
def test_mixed_layers_and_scaling_match_onnxruntime(activations):
    source = mlp(dense([2, 6, 5, 2], 1), activations)
    scaling = OffsetScaling([10, -5], [2, 0.5], [100, 0], [30, 4])
    network = load_onnx(source, scaling_object=scaling, input_bounds={0: (-1, 1), 1: (0, 2)})
    model = box_model(network, sign=-1)
    assert [v.bounds for v in model.nn.inputs.values()] == [(8, 12), (-5, -4)]
    results = solve(model)
    x = (values(model.nn.inputs) - [10, -5]) / [2, 0.5]
    expected = onnxruntime.InferenceSession(source.SerializeToString()).run(None, {"x": x[None]})
    np.testing.assert_allclose(values(model.nn.outputs), expected[0][0] * [30, 4] + [100, 0])
    assert_rows_hold(model)
    optimum = exact_optimum(box_model(network, sign=-1, formulation=ReluBigMFormulation))
    assert results.incumbent_objective == pytest.approx(optimum)


def test_ipopt_solves_the_transformed_block(ipopt):
    layers = dense([3, 8, 8, 1])
    model = small(layers, total=0.5)
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(model)
    pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(model))
    assert pyo.value(model.cost) == pytest.approx(
        forward(layers, values(model.nn.inputs))[0], abs=1e-5
    )
    theirs = pyo.value(model.cost)
    assert solve(model, starts=64).incumbent_objective <= theirs + 1e-5


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_highs_refuses_the_block(name):
    with pytest.raises(Exception, match=r"(?i)degree|linear"):
        pyo.SolverFactory(name).solve(small())


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_can_be_edited_and_solved_alone(copy):
    network = load_onnx(mlp(dense([3, 8, 8, 1])), lower=-1, upper=1)
    model = box_model(network, total=0.5)
    twin = copy(model)
    twin.demand.set_value(sum(twin.nn.inputs.values()) == -1)
    results = solve(twin)
    optimum = exact_optimum(box_model(network, -1, formulation=ReluBigMFormulation))
    assert results.incumbent_objective == pytest.approx(optimum)
    assert results.solver_log.splitlines()[1].startswith("3 variables")  # still on its arrays
    assert_rows_hold(twin)
    assert model.nn.inputs[0].value is None


def test_widened_bounds_cut_off_nothing():
    layers = dense([3, 8, 8, 1], 2)
    model = small(layers)
    narrow = solve(model).incumbent_objective
    for variable in model.nn.inputs.values():
        variable.bounds = (-4, 4)
    wide = exact_optimum(small(layers, None, -4.0, 4.0, ReluBigMFormulation))
    assert solve(model).incumbent_objective == pytest.approx(wide)
    assert wide < narrow - 0.1


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        (lambda part: None, -1.0),
        (lambda part: part.y[0].fix(0.25), -0.25),
        (lambda part: part.y[0].setub(0.5), -0.5),
        (lambda part: (part.y[0].setub(3), part.affine[0].deactivate()), -3.0),
        (lambda part: (part.v[0].setub(1.5), part.pair[0].deactivate()), -2.5),
        (lambda part: part.affine[0].set_value(part.y[0] - part.v[0] == 7), -7.0),
    ],
)
def test_edits_inside_the_block_are_noticed(edit, expected):
    model = small(arrays(([[1], [-1]], [0, 0]), ([[-1, 0]], [0])))  # -relu(x)
    edit(model.nn.layer[0])
    assert solve(model).incumbent_objective == pytest.approx(expected)
    assert model.nn.outputs[0].value == pytest.approx(expected)


def test_a_deactivated_scaling_row_frees_the_output():
    model = small()
    model.nn.scale_output[0].deactivate()
    model.nn.outputs[0].setlb(-50)
    assert solve(model).incumbent_objective == pytest.approx(-50)


def test_one_formulation_serves_many_blocks():
    formulation = ComplementarityReluFormulation(definition(dense([3, 8, 8, 1]), -1, 1))
    model = pyo.ConcreteModel()
    model.nn = OmltBlock([0, 1])
    for block in model.nn.values():
        block.build_formulation(formulation)
    model.cost = pyo.Objective(expr=sum(block.outputs[0] for block in model.nn.values()))
    optimum = exact_optimum(small(formulation=ReluBigMFormulation))
    assert solve(model.clone()).incumbent_objective == pytest.approx(2 * optimum)


def test_an_unknown_activation_is_refused_by_name():
    network = definition(dense([2, 3, 1]), -1, 1)
    list(network.layers)[1].activation = "wobble"
    with pytest.raises(ValueError, match="wobble"):
        ComplementarityReluFormulation(network)


def test_importing_leaves_omlt_as_it_was():
    script = """
import sys, omlt.neuralnet
def state():
    found = {}
    for name, module in list(sys.modules.items()):
        for key, value in vars(module).items() if name.split(".")[0] == "omlt" else ():
            inner = vars(value) if isinstance(value, type) else value
            plain = hasattr(inner, "items") and key != "__builtins__"
            found[name, key] = {k: id(v) for k, v in inner.items()} if plain else id(value)
    return found
before = state()
from omlt_dca import *
after = state()
assert len(before) > 100 and all(after[key] == value for key, value in before.items())
"""
    subprocess.run([sys.executable, "-c", script], check=True)
