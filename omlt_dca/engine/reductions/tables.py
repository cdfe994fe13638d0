"""Replace predictors by affine functions of the variables, where that is exact.

It is for a network without activations. It is also for any response that depends on one two-valued
integer, or on one one-hot group: at most one of those leaves its lower bound, so a table is exact.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from omlt_dca.engine.backends.program import picks, widened
from omlt_dca.engine.problem.host import Host
from omlt_dca.engine.problem.incidence import choices
from omlt_dca.engine.problem.model import Model
from omlt_dca.engine.reductions.reduction import Reduction, relinked, some_links
from omlt_dca.network.derivatives import Affine, linearise
from omlt_dca.network.graph import Array, Matrix


def tabulate(model: Model) -> Reduction | None:
    """Put the affine links into the signals, and tie such a tree's output by a new row."""
    host, n = Host(model), model.n_variables
    slopes, levels, exact = _table(host)
    forms, linked = [Affine(picks(np.arange(n), host.width), np.zeros(n))], []
    for each in host.networks.values():
        own, network = slice(each.links.start - n, each.links.stop - n), each.network
        if exact[own].all():
            forms.append(Affine(slopes[own], levels[own]))
        elif network.piecewise_linear and not (network.n_neurons or network.convolutional):
            form = linearise(network, np.zeros(0), np.zeros(0, dtype=int), dense=False)[1]
            forms.append(Affine(form.matrix @ picks(each.inputs, host.width), form.offset))
        else:
            linked.append(some_links(each))
            forms.append(Affine(picks(linked[-1][1], host.width), np.zeros(network.n_outputs)))
    outputs = host.width - n + np.flatnonzero(exact[host.width - n :])
    if len(linked) == len(model.placements) and not len(outputs):
        return None
    matrix = host.signals.matrix @ sparse.vstack([form.matrix for form in forms], format="csr")
    offset = host.signals(np.concatenate([form.offset for form in forms]))
    rows = picks(host.responses[outputs], host.width) - slopes[outputs]
    signals = Affine(sparse.vstack([matrix, rows], "csr"), np.r_[offset, np.zeros(len(outputs))])
    tabulated = replace(
        relinked(host, linked, signals),
        row_lower=np.r_[model.row_lower, levels[outputs]],
        row_upper=np.r_[model.row_upper, levels[outputs]],
        trees=model.trees and model.trees.defining(~model.mask(host.responses[outputs])),
    )
    return Reduction(tabulated, rows=np.r_[np.arange(len(model.row_lower)), 0 * outputs - 1])


def _table(host: Host) -> tuple[Matrix, Array, Array]:
    """Each response as ``slopes @ x + levels``, and a mask of those for which that is exact."""
    model, n, count = host.model, host.n, len(host.responses)
    two_valued = model.integer & (model.upper - model.lower == 1)
    constant = any(not len(each.inputs) for each in host.networks.values())
    if not (count and (two_valued.any() or constant or model.trees)):
        return sparse.csr_array((count, host.width)), np.zeros(count), np.zeros(count, dtype=bool)
    groups, entries = choices(model)[1], host.reads.tocoo()
    group, turn = groups.shape[0] + np.arange(n), np.zeros(n, dtype=int)
    members = groups.tocoo()
    group[members.col] = members.row
    turn[members.col] = np.arange(members.nnz) - groups.indptr[members.row]
    first = np.zeros(count, dtype=int)
    first[entries.row] = group[entries.col]
    misfit = ~two_valued[entries.col] | (group[entries.col] != first[entries.row])
    exact = np.bincount(entries.row, misfit, count) == 0
    row, column = entries.row[exact[entries.row]], entries.col[exact[entries.row]]
    if not exact.any():
        return sparse.csr_array((count, host.width)), np.zeros(count), exact
    base = np.where(two_valued, model.lower, np.clip(0, model.lower, model.upper))
    points = np.tile(base[:, None], turn[column].max(initial=0) + 2)
    points[column, 1 + turn[column]] = model.upper[column]
    values = host.lifted(points)[host.responses]
    steps = values[row, 1 + turn[column]] - values[row, 0]
    slopes = widened(sparse.csr_array((steps, (row, column)), (count, n)), host.width)
    levels = values[:, 0] - slopes[:, :n] @ base
    return slopes, levels, exact & np.isfinite(values).all(axis=1)
