"""Split a model into parts that share no variable, which can be solved one after another."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from omlt_dca.engine.problem.host import Host, components
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.reductions.reduction import Reduction, relinked, renumbered, some_links
from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array

# A solve has a fixed cost, so more components than this stay together, for `menus` to take at once.
MOST_COMPONENTS = 4


def split_components(model: Model) -> list[Reduction]:
    """The parts, smallest first, or none if there is only one. Their costs add up to the model's.

    Components without a trained predictor form one part.
    """
    host, n = Host(model), model.n_variables
    label = components(sparse.vstack([host.signals.matrix[1:], host.wires], format="csr"))
    formulas = [each.links for each in host.networks.values() if each.placement.formulas]
    trained = np.isin(np.arange(host.width), host.responses)
    for links in formulas:
        trained[links] = False
    own = np.unique(label[: host.width][trained])
    part = np.where(np.isin(label, own), 1 + np.searchsorted(own, label), 0)
    part = part.clip(max=1) if len(own) > MOST_COMPONENTS else part
    sizes = np.bincount(part[:n], minlength=part.max(initial=0) + 1)
    if np.count_nonzero(sizes) < 2 or not sizes[1:].all():
        return []
    order = sorted(np.flatnonzero(sizes), key=lambda k: (k > 0, sizes[k]))
    part[~np.isin(part, order)] = order[-1]  # rows that read nothing
    signals = np.r_[0, part[host.width :][: len(host.signals.offset) - 1]]
    return [_part(host, part[: host.width] == k, signals == k, k == order[-1]) for k in order]


def _part(host: Host, columns: Array, signals: Array, with_constant: bool) -> Reduction:
    """The model of the columns and signals in two masks. Other variables count as 0."""
    model, variables = host.model, columns[: host.n]
    signals[model.layout.cost] = True
    own, rows = host.signals.rows(signals), np.flatnonzero(signals[model.layout.rows])
    own = Affine(own.matrix, np.r_[own.offset[0] * with_constant, own.offset[1:]])
    networks = (each for each in host.networks.values() if columns[each.links].any())
    part = replace(
        relinked(host, [some_links(each, columns[each.links]) for each in networks], own),
        n_residuals=int(signals[model.layout.residuals].sum()),
        row_lower=model.row_lower[rows],
        row_upper=model.row_upper[rows],
        trees=model.trees and model.trees.defining(variables),
    )
    places, zeros = np.where(variables, np.cumsum(variables) - 1, -1), np.zeros(host.n)
    return Reduction(renumbered(part, places, zeros), places, zeros, rows)
