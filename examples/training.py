"""Train a small ReLU network with scikit-learn and export it to ONNX, for the examples."""

import warnings

import numpy as np
import onnx
from skl2onnx import to_onnx
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPRegressor


def fit(inputs: np.ndarray, targets: np.ndarray, layers: tuple[int, ...]) -> onnx.ModelProto:
    network = MLPRegressor(hidden_layer_sizes=layers, solver="lbfgs", max_iter=300, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a good fit is enough here
        network.fit(inputs, targets)
    print(f"Trained {sum(layers)} neurons, with R2 = {network.score(inputs, targets):.4f}")
    return to_onnx(network, inputs[:1].astype(np.float32))
