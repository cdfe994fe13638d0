"""Keep cuts clear of the values that integer variables can give a continuous feature.

XGBoost puts its thresholds on the data's own values. With  x == n  or  x == sum of price * binary,
the feature then sits on a border: a margin would lose that point, and a solver's tolerance would
let it take either side. So such a cut moves a little, away from the value.
"""

from dataclasses import replace

import numpy as np

from omlt_dca.engine.problem.model import Model
from omlt_dca.network.graph import Array
from omlt_dca.network.trees import Ensemble

CLEARANCE = 8  # margins


def clear_of_ties(ensemble: Ensemble, host: Model) -> Ensemble:
    if not host.integer.any():
        return ensemble
    cut, matrix = ensemble.cut.copy(), host.rows.matrix
    for row in np.flatnonzero(host.host_rows & (host.row_lower == host.row_upper)):
        span = slice(*matrix.indptr[row : row + 2])
        columns, weights = matrix.indices[span], matrix.data[span]
        whole = host.integer[columns]
        if (~whole).sum() != 1 or not whole.any() or columns[~whole][0] not in ensemble.cuts:
            continue
        feature, pivot = columns[~whole][0], weights[~whole][0]
        nodes, base = ensemble.feature == feature, (host.row_lower - host.rows.offset)[row] / pivot
        value = base + _nearest_multiple(cut[nodes] - base, -weights[whole] / pivot)
        gap, clearance = cut[nodes] - value, CLEARANCE * ensemble.margin[feature]
        moved = value + np.where(gap >= 0, clearance, -clearance)
        cut[nodes] = np.where(abs(gap) < clearance, moved, cut[nodes])
    return replace(ensemble, cut=cut)


def _nearest_multiple(targets: Array, steps: Array) -> Array:
    """For each target, the nearest whole multiple of any one of the steps."""
    multiples = np.rint(targets[:, None] / steps) * steps
    return multiples[np.arange(len(targets)), abs(multiples - targets[:, None]).argmin(axis=1)]
