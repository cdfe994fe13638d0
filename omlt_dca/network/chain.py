"""Rewrite a graph as a chain of dense layers, in which each reads only the one before it.

Layers of equal depth are stacked. A value that a later layer needs is carried through the ReLUs
in between: as ``relu(x - floor) + floor`` if it has a known floor, else as ``relu(x) - relu(-x)``.
"""

from typing import Any

import numpy as np
from scipy import sparse

from omlt_dca.network.derivatives import Affine
from omlt_dca.network.graph import Array, Layer, Network
from omlt_dca.network.matrices import to_dense, to_sparse

MAX_CHAIN_WEIGHTS = 50_000_000  # 400 MB dense, and far more than Pyomo can build term by term


def as_chain(network: Network, lower: Array) -> Network:
    """A chain that equals `network` wherever the inputs are at least `lower`."""
    if network.paired:
        raise ValueError(
            "OMLT's formulations cannot multiply two layers. Use ComplementarityReluFormulation."
        )
    if all([s for s, _ in layer.terms] == [k] for k, layer in enumerate(network.layers)):
        steps = [
            (Affine(layer.terms[0][1], layer.bias), layer.activation) for layer in network.layers
        ]
    else:
        steps = _steps(network, lower)
    weights = sum(rows.matrix.shape[0] * rows.matrix.shape[1] for rows, _ in steps)
    if weights > MAX_CHAIN_WEIGHTS:
        raise ValueError(
            f"OMLT's formulations need this network as dense layers with {weights:,} weights, "
            f"and the limit is {MAX_CHAIN_WEIGHTS:,}. Use ComplementarityReluFormulation."
        )
    layers = (
        Layer(((k, to_dense(rows.matrix)),), rows.offset, activation)
        for k, (rows, activation) in enumerate(steps)
    )
    return Network(network.n_inputs, tuple(layers))


def _steps(network: Network, lower: Array) -> list[tuple[Affine, Any]]:
    """Work in one long vector of all the sources' values."""
    rows, depth = _without_linear_layers(network)
    starts = np.cumsum([0, *network.sizes])
    total, output = starts[-1], len(network.layers)
    floor = np.concatenate(
        [lower]
        + [np.full(k.size, 0 if k.activation == "relu" else -np.inf) for k in network.layers]
    )
    last_use = np.zeros(total, int)
    for source in sorted(rows, key=depth.__getitem__):
        last_use[rows[source].matrix.indices] = depth[source]
    born = np.repeat(depth, network.sizes)

    steps = []
    decode = Affine(sparse.eye_array(total, network.n_inputs, format="csr"), np.zeros(total))
    for level in range(1, depth[output]):
        sources = [source for source in rows if depth[source] == level]
        fresh = np.concatenate([np.arange(starts[s], starts[s + 1]) for s in sources])
        carried = np.flatnonzero((born < level) & (last_use > level))
        signed = carried[np.isinf(floor[carried])]
        shift = np.zeros(total)
        shift[carried] = np.where(np.isinf(floor[carried]), 0, floor[carried])
        pick = sparse.eye_array(total, format="csr")
        parts = [rows[source] for source in sources]
        parts += [Affine(pick[carried], -shift[carried]), Affine(-pick[signed], shift[signed])]
        activations = {network.layers[source - 1].activation for source in sources}
        steps.append((_stacked(parts).after(decode), _shared(activations, len(carried) > 0)))
        decode = Affine(sparse.vstack([pick[fresh], pick[carried], -pick[signed]]).T.tocsr(), shift)
    return [*steps, (rows[output].after(decode), "linear")]


def _without_linear_layers(network: Network) -> tuple[dict[int, Affine], list[int]]:
    """The pre-activations of the nonlinear layers and of the output, and each source's depth."""
    starts = np.cumsum([0, *network.sizes])
    pick = sparse.eye_array(starts[-1], format="csr")
    values = [Affine(pick[: network.n_inputs], np.zeros(network.n_inputs))]
    rows, depth = {}, [0]
    for source, layer in enumerate(network.layers, 1):
        total = Affine(sparse.csr_array((layer.size, starts[-1])), layer.bias)
        for earlier, matrix in layer.terms:
            term = Affine(to_sparse(matrix), total.offset).after(values[earlier])
            total = Affine(total.matrix + term.matrix, term.offset)
        depth.append(max((depth[earlier] for earlier, _ in layer.terms), default=0))
        if layer.activation != "linear":
            rows[source] = total
            depth[source] += 1
            total = Affine(pick[starts[source] : starts[source + 1]], np.zeros(layer.size))
        values.append(total)
    rows[len(network.layers)] = values[-1]
    depth[-1] = max(depth) + 1
    return rows, depth


def _stacked(parts: list[Affine]) -> Affine:
    matrix = sparse.vstack([part.matrix for part in parts], format="csr")
    return Affine(matrix, np.concatenate([part.offset for part in parts]))


def _shared(activations: set[Any], carries: bool) -> Any:
    names = activations | {"relu"} if carries else activations
    if len(names) > 1:
        raise ValueError(
            f"OMLT's formulations take only chains, and a branch that runs beside a "
            f"'{min(names - {'relu'})}' layer cannot be made into one. "
            "Use ComplementarityReluFormulation."
        )
    return min(names)
