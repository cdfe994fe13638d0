"""The points within a radius of some row of a table: a union of balls."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from omlt_dca.network.graph import Array

# The unit of a column that must match, as a share of its size. Any real difference is then far.
EXACT_UNIT = 1e-6
# With more columns than this, a matrix product finds neighbours faster than a k-d tree.
TREE_COLUMNS = 8
# The product is then taken for no more rows than this, so that its cost is linear in the rows.
MOST_QUERIES = 10_000


@dataclass(frozen=True, eq=False)
class DataRegion:
    """`rows` is (rows, columns). Distance is Euclidean in `units`. `exact` columns must match."""

    rows: Array
    units: Array
    exact: Array
    radius: float

    def __deepcopy__(self, memo: dict[int, Any]) -> "DataRegion":
        return self  # clones of a model share the rows

    def __call__(self, point: Any) -> float:
        """The distance from a point to its nearest row."""
        return float(self.distances(np.array(point, dtype=float)).min())

    def distances(self, point: Array) -> Array:
        """To each row from one point, or from a point for each row."""
        return np.asarray(np.linalg.norm((self.rows - point) / self.units, axis=1))

    def holds(self, distance: Array, tolerance: float = 1e-6) -> Array:
        """Whether a distance is within the radius, but for rounding."""
        return distance <= self.radius * (1 + tolerance) + 1e-9


def region_around(data: Array, categorical: Array, reach: float) -> DataRegion:
    """The region whose radius is `reach` times the 95th percentile of the gaps between rows.

    A row's gap is to its nearest other row of the same categories. If no two share theirs, it is
    to the nearest of any.
    """
    rows, exact = np.unique(data, axis=0), categorical | (np.ptp(data, axis=0) == 0)
    sizes = np.where(categorical, 1, np.maximum(abs(rows[0]), 1))
    units = np.where(exact, EXACT_UNIT * sizes, data.std(axis=0))
    points = ((rows - rows.mean(axis=0)) / units)[:, ~exact]
    kinds = np.unique(rows[:, exact], axis=0, return_inverse=True)[1].ravel()
    groups = np.split(points[np.argsort(kinds)], np.cumsum(np.bincount(kinds))[:-1])
    groups = [each for each in groups if len(each) > 1] or [np.unique(points, axis=0)]
    gaps = [_gaps(each, MOST_QUERIES / len(rows)) for each in groups if not exact.all()]
    radius = reach * float(np.quantile(np.concatenate(gaps), 0.95)) if gaps else 0.0
    return DataRegion(rows, units, exact, radius)


def _gaps(points: Array, share: float) -> Array:
    """The distances from the points, or from a random share of them, to their nearest others."""
    if points.shape[1] <= TREE_COLUMNS:
        return np.asarray(KDTree(points).query(points, 2)[0][:, 1])
    asked = np.random.default_rng(0).permutation(len(points))[: int(share * len(points)) + 1]
    # |p - q|^2 is least where p'q - |q|^2 / 2 is greatest.
    others, gaps = np.c_[points, -np.square(points).sum(axis=1) / 2].T.copy(), []
    for part in np.array_split(asked, len(asked) // 64 + 1):
        scores = np.c_[points[part], np.ones(len(part))] @ others
        scores[np.arange(len(part)), part] = -np.inf
        gaps.append(np.linalg.norm(points[part] - points[scores.argmax(axis=1)], axis=1))
    return np.concatenate(gaps)
