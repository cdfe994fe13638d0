"""Fit an ensemble of ReLU networks with Keras on TensorFlow."""

import os
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from omlt_dca._support import progress, require

Layers = list[tuple[np.ndarray, np.ndarray]]  # weights (inputs by outputs) and biases

_BATCH = 128
_LEARNING_RATE = 4e-3
_WEIGHT_DECAY = 0.02
_STEPS_PER_CALL = 100  # compiled as one loop, which nearly halves the time of `fit`
_HUBER = 0.1  # beyond this error the loss is linear, so a missed price jump pulls no harder


def fit_ensemble(
    inputs: np.ndarray,
    scores: np.ndarray,
    *,
    hidden: Sequence[int],
    members: int,
    steps: int,
    robust: bool,
    seed: int,
) -> list[Layers]:
    """Train `members` networks side by side, each from its own random weights."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
    tf, keras = require("tensorflow", "keras"), require("keras", "keras")
    rng = np.random.default_rng(seed)
    model = _model(keras, [inputs.shape[1], *hidden, 1], members, rng)
    calls = -(-steps // _STEPS_PER_CALL)
    rate = keras.optimizers.schedules.CosineDecay(_LEARNING_RATE, calls * _STEPS_PER_CALL)
    optimiser = keras.optimizers.AdamW(rate, weight_decay=_WEIGHT_DECAY)
    optimiser.build(model.trainable_variables)
    loss = keras.losses.Huber(_HUBER) if robust else keras.losses.MeanSquaredError()
    x = tf.constant(inputs, "float32")
    y = tf.constant(np.tile(scores[:, None], members), "float32")

    @tf.function(jit_compile=True, autograph=False)
    def descend(batches: Any) -> None:
        def step(at: Any) -> list[Any]:
            with tf.GradientTape() as tape:
                error = loss(tf.gather(y, batches[at]), model(tf.gather(x, batches[at])))
            optimiser.apply(tape.gradient(error, model.trainable_variables))
            return [at + 1]

        tf.while_loop(lambda at: at < _STEPS_PER_CALL, step, [0])

    with progress(calls * _STEPS_PER_CALL, "train", "step") as bar:
        for _ in range(calls):
            descend(rng.integers(len(inputs), size=(_STEPS_PER_CALL, _BATCH), dtype=np.int32))
            bar.update(_STEPS_PER_CALL)
    stacked = [layer.get_weights() for layer in model.layers if layer.weights]
    return [
        [(weights[member].astype(float), bias[member].astype(float)) for weights, bias in stacked]
        for member in range(members)
    ]


def _model(keras: Any, sizes: list[int], members: int, rng: np.random.Generator) -> Any:
    """Each layer holds all members' weights in one tensor, so that a step is a few large ops."""
    layers = [keras.Input((sizes[0],)), keras.layers.RepeatVector(members)]
    for at, (fan_in, size) in enumerate(pairwise(sizes), 2):
        glorot = np.sqrt(6 / (fan_in + size))
        draw = keras.initializers.RandomUniform(-glorot, glorot, int(rng.integers(2**31)))
        activation = "relu" if at < len(sizes) else None
        layers.append(
            keras.layers.EinsumDense(
                "bmi,mio->bmo", (members, size), activation, "mo", kernel_initializer=draw
            )
        )
    return keras.Sequential([*layers, keras.layers.Flatten()])
