"""Fit the price model in TensorFlow."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from omlt_dca.datacenter.surrogate.fitting import STEPS_PER_CALL, Recipe, load_tensorflow, run_adam
from omlt_dca.datacenter.surrogate.prices.features import CALENDAR_FEATURES, ridge
from omlt_dca.datacenter.surrogate.prices.network import PriceNetwork

HEAD_RATE = 0.3  # the last layer learns this much more slowly
STEPS_PER_SITE = 3  # price steps that one site's price takes alone
SHARED_STEPS = 24  # price steps that all sites take together, as when a line congests
HUBER = 0.3  # in spreads of price. Beyond it the loss is linear
WEIGHT_DECAY = 1e-4  # on the network that reads the conditions
SPARSITY = 1e-4  # on the steps' heights, and on what other sites add to a site's step
BATCH = 96
LEARNING_RATE = 1e-2
CHECKED = 1_000  # hours on which a member is judged, as it learns
UNDATED = 0.1  # the share of samples shown without their time, so that it is optional


@dataclass(frozen=True, eq=False)
class PriceSamples:
    """One row an hour. `prices` has a column for each site, or one: the charge over the total."""

    features: np.ndarray
    loads: np.ndarray
    prices: np.ndarray
    days: np.ndarray
    timed: bool


class TrainablePrices:
    """`PriceNetwork` in TensorFlow, in standard units, and with its signs enforced.

    Only the differences between the sites' prices say where to run, and they may be far smaller
    than the swings of the common level. So the two have their own units and their own losses.
    """

    def __init__(self, samples: PriceSamples, recipe: Recipe, rng: np.random.Generator) -> None:
        self._tf = tf = load_tensorflow()
        self._depth, loads = len(recipe.hidden), samples.loads
        self._sites = sites = loads.shape[1]
        self._centre, spread = loads.mean(axis=0), loads.std(axis=0)
        self._mw = np.maximum(spread, 0.2 * spread.mean() or 1.0)
        level = samples.prices.mean(axis=1, keepdims=True)
        self._level_unit = _spread(level) or 1.0
        self._unit = max(_spread(samples.prices - level), 0.05 * self._level_unit)
        self._has_prices = samples.prices.shape[1] == sites
        self._own = np.repeat(np.eye(sites), STEPS_PER_SITE, axis=1)
        features = samples.features
        undated = features.copy()
        undated[:, features.shape[1] - CALENDAR_FEATURES * samples.timed :] = 0
        terms = np.column_stack([features, np.ones(len(features))])
        # The base starts from a linear fit, which is most of the answer where there are forecasts.
        self._linear = _robust_fit(terms, samples.prices) * np.ones(sites)
        both = np.vstack([features, undated])
        twice = {
            "moved": (loads - self._centre) / self._mw,
            "shares": loads / np.maximum(loads.sum(axis=1, keepdims=True), 1e-9),
            "prices": samples.prices,
        }
        data = {name: np.tile(values, (2, 1)) for name, values in twice.items()}
        data |= {"features": both, "linear": both @ self._linear[:-1] + self._linear[-1]}
        self._data = {name: tf.constant(values, "float32") for name, values in data.items()}
        start = self._start([features.shape[1], *recipe.hidden], recipe.members, rng)
        self.variables = {name: tf.Variable(v, dtype="float32") for name, v in start.items()}

    def _start(self, sizes: list[int], members: int, rng: np.random.Generator) -> dict[str, Any]:
        sites, local, shared = self._sites, self._own.shape[1], SHARED_STEPS
        steps, start = local + shared, {}
        for at, (fan_in, size) in enumerate(pairwise(sizes)):
            start[f"weights{at}"] = rng.normal(0, fan_in**-0.5, (members, fan_in, size))
            start[f"bias{at}"] = rng.normal(0, 0.3, (members, 1, size))
        offsets = rng.uniform(-2, 2, (members, 1, steps))
        return start | {
            "head": np.zeros((members, sizes[-1] + sizes[0], 2 * sites + 2 * steps + 1)),
            "constant": np.concatenate(
                [np.zeros((members, 1, 2 * sites)), offsets, np.zeros((members, 1, steps + 1))], 2
            ),
            "cross": np.zeros((members, sites, local)),
            "shared": rng.normal(0, sites**-0.5, (members, sites, shared)),
            "log_steepness": np.full((members, 1, steps), 0.7),
            "log_height": np.full((members, steps, 1), -2.5),
            "log_slope": np.full((members, 1, sites), -2.5),
        }

    def values(self) -> dict[str, np.ndarray]:
        return {name: variable.numpy() for name, variable in self.variables.items()}

    def _steps(self, v: dict[str, Any]) -> tuple[Any, Any]:
        """W before its steepness, and A. A shared step is the gradient of a convex cost."""
        tf = self._tf
        own = tf.constant(self._own, "float32")
        shared = tf.math.l2_normalize(v["shared"], axis=1)
        into = tf.concat([own + (1 - own) * v["cross"], shared], axis=2)
        per_mw = tf.constant(self._mw.mean() / self._mw[:, None], "float32")
        out = tf.concat([own + 0 * v["cross"], shared * per_mw], axis=2)
        return into, tf.linalg.matrix_transpose(out) * tf.exp(v["log_height"])

    def errors(self, rows: Any) -> Any:
        """Each member's mean loss on its own `rows`, (M, batch)."""
        tf, v, sites = self._tf, self.variables, self._sites
        data = {name: tf.gather(values, rows) for name, values in self._data.items()}
        values, moved = data["features"], data["moved"]
        for at in range(self._depth):
            values = tf.nn.relu(values @ v[f"weights{at}"] + v[f"bias{at}"])
        parts = tf.concat([values, data["features"]], 2) @ (HEAD_RATE * v["head"]) + v["constant"]
        into, out = self._steps(v)
        steps = into.shape[2]
        base, slope, offset, height, level = tf.split(parts, [sites, sites, steps, steps, 1], 2)
        risen = tf.sigmoid((moved @ into + offset) * tf.exp(v["log_steepness"]))
        effect = tf.exp(v["log_slope"]) * tf.nn.softplus(slope) * moved
        effect += (tf.nn.softplus(height) * risen) @ out
        prices = data["linear"] + self._unit * (base + effect) + self._level_unit * level
        if not self._has_prices:
            paid = tf.reduce_sum(prices * data["shares"], 2, keepdims=True)
            return _huber(tf, (paid - data["prices"]) / self._unit)
        misses = prices - data["prices"]
        common = tf.reduce_mean(misses, 2, keepdims=True)
        return _huber(tf, (misses - common) / self._unit) + _huber(tf, common / self._level_unit)

    def loss(self, rows: Any) -> Any:
        tf, v = self._tf, self.variables
        decayed = [v["head"], *(v[f"weights{at}"] for at in range(self._depth))]
        squares = sum(tf.reduce_sum(each**2) for each in decayed)
        sizes = tf.reduce_sum(abs(v["cross"])) + tf.reduce_sum(tf.exp(v["log_height"]))
        penalty = WEIGHT_DECAY * squares + SPARSITY * sizes
        return tf.reduce_sum(self.errors(rows)) + penalty * 5 / max(self._sites, 5)

    def network(self, v: dict[str, np.ndarray]) -> PriceNetwork:
        """The same function, in MW and $/MWh."""
        into, out = (each.numpy().astype(float) for each in self._steps(v))
        v = {name: values.astype(float) for name, values in v.items()}
        sites, steepness = self._sites, np.exp(v["log_steepness"])
        head = np.concatenate([HEAD_RATE * v["head"], v["constant"]], axis=1)
        head, level = head[..., :-1], head[..., -1:]
        head[..., :sites] = self._unit * head[..., :sites] + self._level_unit * level
        head[:, -len(self._linear) :, :sites] += self._linear
        head[..., 2 * sites : 2 * sites + into.shape[2]] *= steepness
        return PriceNetwork(
            centre=self._centre,
            layers=[v[f"{kind}{at}"] for at in range(self._depth) for kind in ("weights", "bias")],
            head=head,
            slope_unit=self._unit * np.exp(v["log_slope"]) / self._mw,
            into=into * steepness / self._mw[:, None],
            out=self._unit * out,
        )


def _spread(values: np.ndarray) -> float:
    """A standard deviation that a few spikes do not move."""
    return float(np.clip(values, *np.quantile(values, [0.05, 0.95])).std())


def _robust_fit(terms: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Ridge regression, fitted again with its largest errors clipped."""
    centre = np.median(targets, axis=0)
    clipped = targets = targets - centre
    for _ in range(6):
        weights = ridge(terms, clipped, 1 / len(terms))
        errors = targets - terms @ weights
        most = 3 * np.median(abs(errors), axis=0)
        clipped = terms @ weights + np.clip(errors, -most, most)
    weights[-1] += centre
    return weights


def _huber(tf: Any, errors: Any) -> Any:
    """The mean for each member. It grows as the square up to a point, and linearly beyond."""
    inner = tf.minimum(abs(errors), HUBER)
    return tf.reduce_mean(inner * (abs(errors) - inner / 2), [1, 2]) / HUBER


def fit_prices(samples: PriceSamples, recipe: Recipe) -> PriceNetwork:
    """Each member leaves out its own share of the days, and keeps its best weights on those."""
    tf, rng, members = load_tensorflow(), np.random.default_rng(recipe.seed), recipe.members
    model = TrainablePrices(samples, recipe, rng)
    days = np.unique(samples.days, return_inverse=True)[1]
    folds = max(members, 5)
    fold = rng.permutation(days.max() + 1)[days] % folds
    learned = [np.flatnonzero(fold != member % (fold.max() + 1)) for member in range(members)]
    judged = [np.flatnonzero(fold == member % (fold.max() + 1)) for member in range(members)]
    checks = np.array([np.resize(rng.permutation(rows), CHECKED) for rows in judged])
    error = tf.function(lambda: model.errors(checks), jit_compile=True, autograph=False)
    hours = len(samples.loads)

    def batches() -> np.ndarray:
        size = STEPS_PER_CALL, BATCH
        rows = np.stack([rng.choice(each, size) for each in learned], axis=1)
        return rows + hours * (rng.random(rows.shape) < UNDATED)

    least, best = np.full(members, np.inf), model.values()
    variables = list(model.variables.values())
    for _ in run_adam(model.loss, variables, batches, recipe.steps, LEARNING_RATE):
        errors = error().numpy()
        better = errors < least
        least[better] = errors[better]
        for name, values in model.values().items():
            best[name][better] = values[better]
    return model.network(best)
