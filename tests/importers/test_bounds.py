import numpy as np
import pytest
from omlt import OffsetScaling

from omlt_dca.importers.onnx.reader import load_onnx
from tests.importers.graphs import Graph, mlp

MLP, MATRIX = mlp([3, 4, 1]), mlp([3, 4, 1], batch=2)
BOX = {0: (0, 1), 1: (-1, 2), 2: (-np.inf, 3)}


@pytest.mark.parametrize(
    "keywords",
    [
        {"lower": [0, -1, -np.inf], "upper": np.array([[1, 2, 3]])},
        {"lower": [0, -1, None], "upper": (1, 2, 3)},
        {"input_bounds": BOX},
        {"input_bounds": [(0, 1), (-1, 2), (None, 3)]},
        {"input_bounds": {(0, k): BOX[k] for k in (2, 0, 1)}},  # as OMLT's reader indexes it
    ],
)
def test_ways_to_give_bounds(keywords):
    assert load_onnx(MLP, **keywords).scaled_input_bounds == BOX


def test_scalars_and_open_sides():
    assert load_onnx(MLP).scaled_input_bounds is None
    assert load_onnx(MLP, upper=2).scaled_input_bounds == dict.fromkeys(range(3), (-np.inf, 2))


def test_huge_bounds_do_not_upset_the_check():
    assert load_onnx(MLP, lower=-1e300, upper=1e300).scaled_input_bounds[0] == (-1e300, 1e300)


def test_a_shaped_array_follows_c_order():
    upper = np.arange(6).reshape(2, 3)
    bounds = load_onnx(MATRIX, lower=-1, upper=upper).scaled_input_bounds
    assert bounds == {key: (-1, value) for key, value in np.ndenumerate(upper)}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"lower": [0, 0]}, "lower has 2 value.*need 6"),
        ({"upper": np.ones((3, 2))}, r"upper has the shape \[3, 2\]"),
        ({"lower": 1, "upper": [1, 1, 1, 1, 0, 1]}, r"input \(1, 1\).*lower <= upper"),
        ({"lower": np.inf}, "no value"),
        ({"lower": np.nan}, "NaN"),
        ({"lower": "low"}, "must be a number"),
        ({"lower": [[0, 0, 0], [0]]}, "must be a number"),
        ({"lower": 0, "input_bounds": BOX}, "not both"),
        ({"input_bounds": (0, 1)}, "one pair"),
        ({"input_bounds": dict.fromkeys(range(1, 7), (0, 1))}, "lacks the key"),
        ({"scaling_object": OffsetScaling([0], [1], [0], [1])}, "does not fit the inputs"),
        ({"outputs": ["absent"]}, "no tensor named 'absent'"),
        ({"outputs": []}, "empty"),
    ],
)
def test_bad_keywords(keywords, message):
    with pytest.raises(ValueError, match=message):
        load_onnx(MATRIX, **keywords)


def test_constants_that_an_exporter_made_into_inputs_are_named():
    g = Graph()
    model = g.model(g.Sub(g.input(["batch", 2]), g.input([1, 2], "net/normalization/Sub/y:0")))
    for keywords in {}, {"lower": 0, "upper": 1}, {"lower": [0, 0], "upper": [1, 1]}:
        with pytest.raises(ValueError, match=r"do not cover 'net/normalization/Sub/y:0'.*exporter"):
            load_onnx(model, **keywords)
    assert load_onnx(model, lower=[0, 0, 5, 5], upper=[1, 1, 5, 5]).input_keys == [0, 1, 2, 3]


def test_scaling_written_for_omlts_reader_is_rekeyed():
    keys = [(0, k) for k in range(3)]
    offsets, factors = dict(zip(keys, [1, 2, 3], strict=True)), dict.fromkeys(keys, 2)
    scaling = load_onnx(
        MLP, scaling_object=OffsetScaling(offsets, factors, [5], [3])
    ).scaling_object
    assert scaling.get_scaled_input_expressions({0: 3, 1: 2, 2: 1}) == {0: 1, 1: 0, 2: -1}
    assert scaling.get_unscaled_input_expressions({0: 1, 1: 0, 2: -1}) == {0: 3, 1: 2, 2: 1}
    assert scaling.get_unscaled_output_expressions({0: 1}) == {0: 8}
    assert scaling.get_scaled_output_expressions({0: 8}) == {0: 1}
