"""Compare our forward pass with the original model's, to within the model's own precision."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from omlt_dca.network.graph import Array, Network
from omlt_dca.network.steps import SteppedNetwork

Outcome = TypeVar("Outcome")

ROUNDOFF = {"bfloat16": 2.0**-8, "float16": 2.0**-11, "float32": 2.0**-24, "float64": 2.0**-53}

N_POINTS = 4
STEP_VARIANTS = 4  # of each, since one point sees one leaf of a tree and one row of a table
OPEN_SIDE = 1e15  # a bound beyond this stands for none, and points out there would overflow
N_NOISY_RUNS = 4
# A runtime rounds several times where we have merged steps into one layer, and the largest of a
# few noisy runs can fall short of the typical error.
NOISE_MARGIN = 16
# Runtimes compute these through numbers near 1, so a small result keeps an absolute error.
_ROUNDED_NEAR_ONE = ("sigmoid", "tanh", "erf", "softplus", "elu", "gelu", "gelu_tanh", "silu")


class Evaluation(NamedTuple):
    """What one runtime gave. `points` are as rounded to the inputs' types, one in each column."""

    runtime: str
    roundoff: float  # of the least precise type that it computed in
    points: Array
    outputs: Array


class Oracle(ABC):
    """The original model in its own runtime."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "Oracle":
        return self  # clones of a model share it, as they share the weights

    @abstractmethod
    def evaluations(self, points: Array) -> Iterator[Evaluation]:
        """One evaluation, or several from stand-ins if the model's own runtime cannot run it."""

    def confirm(self, points: Array, compare: Callable[[Evaluation], Outcome]) -> Outcome:
        """What `compare` returns for the first evaluation on which it raises no ValueError."""
        mismatches = []
        for evaluation in self.evaluations(points):
            try:
                return compare(evaluation)
            except ValueError as mismatch:
                mismatches.append(mismatch)
        raise mismatches[0]


def as_columns(runs: Iterable[Iterable[Any]]) -> Array:
    """One flat float64 column for each run's tensors."""
    flat = [np.concatenate([np.asarray(t, dtype=float).ravel() for t in run]) for run in runs]
    return np.array(flat).T


def check_agreement(network: Network, oracle: Oracle, lower: Array, upper: Array) -> None:
    """Refuse a network that differs from its oracle at a few points between the bounds."""
    points = _sample(lower, upper)
    if isinstance(network, SteppedNetwork):
        points = network.valid_points(np.tile(points, STEP_VARIANTS), lower, upper)
    oracle.confirm(points, partial(_compare, network))


def _compare(network: Network, evaluation: Evaluation) -> None:
    runtime, roundoff, points, expected = evaluation
    if len(expected) != network.n_outputs:
        raise ValueError(
            f"{runtime} gives {len(expected)} outputs where we read {network.n_outputs}. "
            "It is refused rather than misread. Try another export, and please report it"
        )
    with np.errstate(all="ignore"):
        found = network.forward(points)
        allowed = rounding_error(network, points, roundoff)
        # Where the original overflows or leaves a function's domain, it says nothing.
        known = np.isfinite(expected) & np.isfinite(points).all(axis=0)
        # The simulated noise is that of our rewriting, which huge constants can inflate though the
        # original is sound. So a quarter of the digits must agree, whatever it says.
        cap = roundoff**0.25 * np.abs(expected[known]).max(initial=1)
        wrong = known & ~(np.abs(found - expected) <= np.fmin(allowed, cap))
    if wrong.any():
        place = tuple(np.argwhere(wrong)[0])
        raise ValueError(
            f"our forward pass gives {found[place]:.9g} for output {place[0]} where {runtime} "
            f"gives {expected[place]:.9g}, which rounding does not explain. "
            "It is refused rather than misread. Try another export, and please report it"
        )


def rounding_error(network: Network, points: Array, roundoff: float) -> Array:
    """How far a runtime with this unit roundoff may be from each output at each point.

    A worst-case bound grows exponentially with depth and would excuse real mistakes. So we run the
    network with random errors of the size of each sum's rounding, and see what reaches the output.
    """
    if not network.piecewise_linear:  # runtimes approximate erf and tanh in single precision
        roundoff = max(roundoff, ROUNDOFF["float32"])
    random = np.random.default_rng(0)
    values = [np.tile(points, N_NOISY_RUNS)]
    if isinstance(network, SteppedNetwork):
        values = [network.core_inputs(values[0])]
        values[0] += roundoff * network.summed[:, None] * random.standard_normal(values[0].shape)
    for layer in network.layers:
        before = layer.affine(values)
        size = np.abs(layer.bias)[:, None] + sum(abs(m) @ abs(values[s]) for s, m in layer.terms)
        size += roundoff  # stands for underflow
        before = before + roundoff * size * random.standard_normal(before.shape)
        after = layer.function.evaluate(*layer.arguments(before, values))
        if layer.activation in _ROUNDED_NEAR_ONE:
            after = after + roundoff * random.standard_normal(after.shape)
        values.append(after)
    exact = network.forward(points)
    noise = np.abs(values[-1].reshape(len(exact), N_NOISY_RUNS, -1) - exact[:, None]).max(axis=1)
    # Merging can hide a cancellation, so agreement on half of the digits is always enough.
    scale = np.abs(np.where(np.isfinite(exact), exact, 0)).max()
    return NOISE_MARGIN * noise + np.sqrt(roundoff) / 4 * scale


def _sample(lower: Array, upper: Array) -> Array:
    """Points spread over the box, and near the origin or the one finite side where it is open."""
    anchor = np.clip(0, lower, upper)
    low = np.where(lower > -OPEN_SIDE, lower, anchor - 1)[:, None]
    high = np.where(upper < OPEN_SIDE, upper, anchor + 1)[:, None]
    share = np.random.default_rng(0).random((len(low), N_POINTS))
    return low * (1 - share) + high * share
