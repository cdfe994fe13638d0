"""Where a history has data, so that a schedule with no market to ask can stay there."""

from dataclasses import dataclass

import numpy as np

from omlt_dca.datacenter.records.history import History

# A direction is thin if the data spreads along it by less than this share of the sites' ranges.
# Independent uniform loads spread by 0.29 in every direction.
_THIN = 0.05
_EDGE = 0.01  # of a range: random samples stop just short of the ends that they were drawn between


@dataclass(frozen=True, eq=False)
class Domain:
    """The range of each input, and of each of `rows` times the inputs.

    The first row is the total. The others are directions in which the data is thin, as when two
    sites always moved together.
    """

    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, history: History) -> "Domain":
        inputs = history.inputs
        lower, upper = inputs.min(axis=0), inputs.max(axis=0)
        varies = upper > lower
        scaled = inputs[:, varies] / (upper - lower)[varies]
        centred = scaled - scaled.mean(axis=0)
        variances, axes = np.linalg.eigh(centred.T @ centred / len(inputs))
        thin = np.zeros((int((variances < _THIN**2).sum()), len(lower)))
        thin[:, varies] = axes.T[: len(thin)] / (upper - lower)[varies]
        thin /= abs(thin).max(axis=1, keepdims=True)  # so that the rows are in MW
        rows = np.vstack([np.arange(len(lower)) < len(history.sites), thin])
        return cls(lower, upper, rows, (inputs @ rows.T).min(axis=0), (inputs @ rows.T).max(axis=0))

    def covers_background(self, levels: np.ndarray) -> bool:
        """`levels` has a row for each hour, and one column or none."""
        first = len(self.lower) - levels.shape[1]
        lower, upper = self.lower[first:], self.upper[first:]
        slack = _EDGE * (upper - lower)
        return bool(((lower - slack <= levels) & (levels <= upper + slack)).all())
