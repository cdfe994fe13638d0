"""Change a handwritten digit as little as it takes for a classifier to read another one."""

import numpy as np
import onnxruntime
import pyomo.environ as pyo
from omlt import OmltBlock
from skl2onnx import to_onnx
from sklearn.datasets import load_digits
from sklearn.neural_network import MLPClassifier

from omlt_dca import ComplementarityReluFormulation, load_onnx

SOURCE, TARGET, MARGIN = 3, 8, 0.1

# Alpaydin and Kaynak's optical digits, from the UCI repository, as scikit-learn ships them.
images, labels = load_digits(return_X_y=True)
images = (images / 16).astype(np.float32)
classifier = MLPClassifier((40, 20), learning_rate_init=0.01, alpha=0.1, random_state=0)
exported = to_onnx(classifier.fit(images, labels), images[:1])
image = images[labels == SOURCE][0].astype(float)

# Cut the classifier before its Softmax: the logits rank the classes just as well.
logits = next(node.input[0] for node in exported.graph.node if node.op_type == "Softmax")
model = pyo.ConcreteModel()
model.nn = OmltBlock()
model.nn.build_formulation(
    ComplementarityReluFormulation(load_onnx(exported, lower=0, upper=1, outputs=[logits]))
)
model.change = pyo.Var(domain=pyo.NonNegativeReals)
model.rows = pyo.ConstraintList()
for pixel, value in zip(model.nn.inputs.values(), image, strict=True):
    model.rows.add(pixel - value <= model.change)
    model.rows.add(value - pixel <= model.change)
for digit in set(range(10)) - {TARGET}:
    model.rows.add(model.nn.outputs[TARGET] >= model.nn.outputs[digit] + MARGIN)
model.least = pyo.Objective(expr=model.change)
pyo.assert_optimal_termination(pyo.SolverFactory("dca").solve(model))

forged = np.array([pixel.value for pixel in model.nn.inputs.values()])
session = onnxruntime.InferenceSession(exported.SerializeToString())
before, after = session.run(None, {"X": np.float32([image, forged])})[0]
for rows in zip(image.reshape(8, 8), forged.reshape(8, 8), strict=True):
    print("    ".join("".join(2 * " .:-=+*#%@"[round(9 * v)] for v in row) for row in rows))
print(
    f"onnxruntime reads {before}, then {after}. No pixel moved more than {model.change.value:.3f}."
)
