"""A block's neurons are made only when something reads them, and nobody can tell."""

import gc
import io
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from omlt import OffsetScaling, OmltBlock
from omlt.neuralnet import ReluBigMFormulation
from pyomo.core.base.var import VarData
from pyomo.mpec import Complementarity

from omlt_dca import ComplementarityReluFormulation, load_onnx
from omlt_dca.solver.read.reading import Reading
from omlt_dca.solver.read.survey import survey
from tests.models import arrays, dense, small, solve, values
from tests.support.generated import definition, exact_optimum, forward
from tests.support.problems import box_model, mlp
from tests.test_formulation import assert_rows_hold

LAYERS = dense([3, 8, 8, 1])
COPIES = [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))]


def n_variables_alive():
    gc.collect()
    return sum(type(thing) is VarData for thing in gc.get_objects())


def many(networks):
    m = pyo.ConcreteModel()
    m.nn = OmltBlock(range(len(networks)))
    for block, network in zip(m.nn.values(), networks, strict=True):
        block.build_formulation(ComplementarityReluFormulation(network))
    m.cost = pyo.Objective(expr=sum(block.outputs[0] for block in m.nn.values()))
    return m


def test_building_copying_solving_and_loading_make_no_neuron():
    before = n_variables_alive()
    model = small(dense([3, 200, 1]))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    twins = [copy(model) for copy in COPIES]
    pyo.SolverFactory("dca").solve(model, options={"starts": 1})
    solve(twins[1], starts=1)
    assert n_variables_alive() - before <= 3 * 8  # each model's inputs and outputs, in two units
    for solved in model, twins[1]:
        assert_rows_hold(solved)
    assert not twins[1].nn.layer[0].y[0].stale


@pytest.mark.parametrize("read", ["never", "one layer", "everything"])
def test_neurons_hold_the_answer_whenever_they_are_read(read):
    model = small(LAYERS, 0.5)
    if read == "one layer":
        assert model.nn.layer[1].v[2].value >= 0
    if read == "everything":
        model.pprint(io.StringIO())
    results = solve(model, starts=8)
    (weights, bias), x = LAYERS[0], values(model.nn.inputs)
    np.testing.assert_allclose(values(model.nn.layer[0].y), np.maximum(weights @ x + bias, 0))
    assert_rows_hold(model)
    assert len(results.solution_loader.get_vars()) == 8 + 2 * 16


@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize(
    "touch",
    [
        lambda nn: None,
        lambda nn: nn.layer[1].affine[3],
        lambda nn: nn.layer[1].affine[3].body,
        lambda nn: nn.layer[0].pair[0],
        lambda nn: nn.output_affine[0],
        lambda nn: nn.needs_complementarity.body,
    ],
)
def test_a_copy_of_a_half_read_block_is_whole_and_its_own(copy, touch):
    model = small(LAYERS)
    touch(model.nn)
    twin, texts = copy(model), [io.StringIO(), io.StringIO()]
    for each, text in zip((twin, model), texts, strict=True):
        each.pprint(text)
    assert texts[0].getvalue() == texts[1].getvalue()
    own = set(map(id, twin.component_data_objects(pyo.Var)))
    for row in twin.component_data_objects(pyo.Constraint):
        assert own >= set(map(id, pyo.expr.identify_variables(row.body))), row.name
    assert len(list(twin.component_data_objects(Complementarity))) == 16
    assert Reading(survey(twin)).model.n_variables == 3


def test_a_row_on_a_neuron_of_one_of_many_blocks():
    model = many([definition(LAYERS, -1, 1)] * 3)
    model.quiet = pyo.Constraint(expr=sum(model.nn[1].layer[0].v.values()) <= 2)
    solve(model)
    assert_rows_hold(model)
    free = exact_optimum(small(LAYERS, formulation=ReluBigMFormulation))
    outputs = [forward(LAYERS, values(block.inputs))[0] for block in model.nn.values()]
    assert outputs[0] == pytest.approx(free) == outputs[2] and outputs[1] > free + 1e-3


def test_equal_networks_in_equal_units_are_one_object():
    def loaded(layers, factor):
        scaling = OffsetScaling([1, 2, 3], [factor] * 3, [0], [5])
        return load_onnx(mlp(layers), lower=0, upper=1, scaling_object=scaling)

    stock, other = definition(LAYERS, -1, 1), dense([3, 8, 8, 1], 1)
    scaled = [loaded(LAYERS, 2), loaded(LAYERS, 2), loaded(LAYERS, 4), loaded(other, 2)]
    model = many([stock, stock, definition(LAYERS, 0, 2), *scaled])
    model.nn[1].inputs[0].fix(0.3)
    networks = [placement.network for placement in Reading(survey(model)).model.placements]
    assert [networks.index(network) for network in networks] == [0, 0, 0, 3, 3, 5, 6]


def test_a_definition_that_was_edited_is_converted_again():
    network = definition(dense([3, 8, 1]), -1, 1)
    first = box_model(network)
    list(network.layers)[-1].biases[0] += 10
    network.scaled_input_bounds[0] = (0, 0.5)
    second = box_model(network)
    assert [m.nn.inputs[0].bounds for m in (first, second)] == [(-1, 1), (0, 0.5)]
    optimum = exact_optimum(box_model(network, formulation=ReluBigMFormulation))
    assert solve(second).incumbent_objective == pytest.approx(optimum)
    assert solve(first).incumbent_objective < optimum - 9


def test_a_scaling_follows_its_mutable_param():
    m = pyo.ConcreteModel()
    m.shift, m.nn = pyo.Param(initialize=0, mutable=True), OmltBlock()
    scaling = OffsetScaling([0] * 3, [1] * 3, [m.shift], [1])
    network = load_onnx(mlp(LAYERS), lower=-1, upper=1, scaling_object=scaling)
    m.nn.build_formulation(ComplementarityReluFormulation(network))
    m.cost = pyo.Objective(expr=m.nn.outputs[0])
    before = solve(m).incumbent_objective
    m.shift = 7
    assert solve(m).incumbent_objective == pytest.approx(before + 7)


def test_neurons_follow_each_solution_that_is_loaded():
    model = small(arrays(([[1], [-1]], [0, 0]), ([[-1, -1.001]], [0])))  # about -|x|
    loader = solve(model, starts=64).solution_loader
    assert loader.get_number_of_solutions() > 1
    for number in 1, 0, 1:
        loader.solution(number).load_vars()
        assert_rows_hold(model)
