import numpy as np

from omlt_dca import load_onnx
from tests.support.problems import box_model, mlp

# y = |x0 - 0.25| + 2 |x1 - 0.5|. With x0 + x1 = 1 its least value is 0.25, at (0.5, 0.5).
LAYERS = [
    (np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]), np.array([-0.25, 0.25, -0.5, 0.5])),
    (np.array([[1, 1, 2, 2]]), np.zeros(1)),
]


def valley(formulation, total=1.0, **keywords):
    network = load_onnx(mlp(LAYERS), **{"lower": 0, "upper": 1} | keywords)
    return box_model(network, total, formulation=formulation)
