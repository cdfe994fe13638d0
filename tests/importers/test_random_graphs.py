import numpy as np
import pytest

from omlt_dca.importers.onnx.reader import load_onnx
from omlt_dca.network.chain import as_chain
from tests.importers.graphs import assert_matches, retyped
from tests.importers.random_graphs import RandomGraph


@pytest.mark.parametrize("seed", range(150))
def test_a_random_graph_matches_onnxruntime_and_its_chain(seed):
    model = RandomGraph(seed).model()
    loaded = load_onnx(model, lower=-1, upper=1)
    assert_matches(model, loaded)

    network, random = loaded.network, np.random.default_rng(seed)
    assert network.piecewise_linear
    chain = as_chain(network, random.choice([-1, -np.inf], network.n_inputs))
    assert [[s for s, _ in layer.terms] for layer in chain.layers] == [
        [k] for k in range(len(chain.layers))
    ]
    points = random.uniform(-1, 1, (network.n_inputs, 5))
    np.testing.assert_allclose(chain.forward(points), network.forward(points), atol=1e-10)


@pytest.mark.parametrize("seed", range(45))
@pytest.mark.parametrize("dtype", ["float64", "float16"])
def test_a_random_graph_loads_in_other_precisions(seed, dtype):
    """onnxruntime has no float64 kernels for many operators, so stand-ins make the check."""
    model = retyped(RandomGraph(seed, scikit_learn=False).model(), dtype)
    assert_matches(retyped(model, "float32"), load_onnx(model, lower=-1, upper=1))
