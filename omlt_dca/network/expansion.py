"""A network to second order around one point: outputs, Jacobian, adjoint and Hessian.

With J_k the Jacobian of an activation's k-th argument, and delta the adjoint of its output,

    Jacobian of h = sum_k diag(df/dk) J_k,    Hessian = sum_layers sum_jk J_j' diag(delta f_jk) J_k

Jacobians have one column for each input, and are all dense or all sparse.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from omlt_dca.network.activation import Activation
from omlt_dca.network.graph import Array, Layer, Matrix, Network
from omlt_dca.network.matrices import scale_rows, to_dense

# Stands for an infinite slope at the edge of a domain, such as a square root's at 0.
STEEPEST = 1e6


class Expansion:
    """Each part is computed when it is first asked for. Outside a domain, values are NaN."""

    def __init__(self, network: Network, x: Array, dense: bool) -> None:
        self.network, self.x, self.dense = network, x, dense
        with np.errstate(all="ignore"):
            self.before, self.after = network.trace(x)
        self.outputs = self.after[-1]

    @property
    def jacobian(self) -> Matrix:
        """(outputs, inputs)."""
        return self._jacobians[1][-1]

    def adjoints(self, seed: Array) -> list[Array]:
        """For each source, the gradient of ``seed' outputs`` by it."""
        pulled = [np.zeros(size) for size in self.network.sizes[:-1]] + [seed]
        for source in range(len(self.network.layers), 0, -1):
            layer, delta = self.network.layers[source - 1], pulled[source]
            if slopes := self._slopes[source]:
                for operand, slope in zip(layer.operands, slopes[1:], strict=True):
                    pulled[operand] += delta * slope
                delta = delta * slopes[0]
            for earlier, matrix in layer.terms:
                pulled[earlier] += delta @ matrix
        return pulled

    def hessian(self, seed: Array) -> Matrix:
        """Of ``seed' outputs``: (inputs, inputs)."""
        (before, after), adjoints, lefts, rights = self._jacobians, self.adjoints(seed), [], []
        for source, layer in enumerate(self.network.layers, 1):
            arguments = layer.arguments(before[source], after)
            with np.errstate(all="ignore"):
                curvatures = layer.function.curvatures(*self._point(source))
            for (i, j), curvature in curvatures.items():
                weights = adjoints[source] * np.where(np.isinf(curvature), 0, curvature)
                lefts.append(arguments[i])
                rights.append(scale_rows(arguments[j], weights / 2 if i == j else weights))
        n = len(self.x)
        if self.dense:
            half = sum((a.T @ b for a, b in zip(lefts, rights, strict=True)), np.zeros((n, n)))
        elif lefts:
            half = sparse.vstack(lefts, format="csr").T @ sparse.vstack(rights, format="csr")
        else:
            half = sparse.csr_array((n, n))
        return half + half.T

    def _point(self, source: int) -> list[Array]:
        """A layer's output, then the arguments of its activation."""
        layer = self.network.layers[source - 1]
        return [self.after[source], *layer.arguments(self.before[source], self.after)]

    @cached_property
    def _slopes(self) -> list[list[Array]]:
        """For each source, by each argument. A linear layer has none."""
        slopes: list[list[Array]] = [[]]
        with np.errstate(all="ignore"):
            for source, layer in enumerate(self.network.layers, 1):
                linear = layer.activation == "linear"
                own = () if linear else layer.function.slopes(*self._point(source))
                slopes.append([np.where(np.isinf(s), np.sign(s) * STEEPEST, s) for s in own])
        return slopes

    @cached_property
    def _jacobians(self) -> tuple[list[Matrix], list[Matrix]]:
        """Of each source, before and after its activation. The inputs' own is left out."""
        before: list[Matrix] = [None]
        after: list[Matrix] = [None]
        for layer, slopes in zip(self.network.layers, self._slopes[1:], strict=True):
            before.append(self._affine_jacobian(layer, after))
            parts = list(map(scale_rows, layer.arguments(before[-1], after), slopes))
            after.append(sum(parts[1:], parts[0]) if parts else before[-1])
        return before, after

    def _affine_jacobian(self, layer: Layer, earlier: list[Matrix]) -> Matrix:
        shape = layer.size, len(self.x)
        if self.dense:
            parts = [m @ earlier[s] if s else to_dense(m) for s, m in layer.terms]
            return sum(parts[1:], parts[0]) if parts else np.zeros(shape)
        matrices = [(s, m if sparse.issparse(m) else sparse.csr_array(m)) for s, m in layer.terms]
        parts = [m @ earlier[s] if s else m for s, m in matrices]
        return sum(parts[1:], parts[0]) if parts else sparse.csr_array(shape)


def dependence(network: Network, dense: bool) -> Expansion:
    """An expansion whose derivatives are non-zero wherever the network's can be, at any point."""
    layers = tuple(
        replace(
            layer,
            terms=tuple((source, (matrix != 0) * 1.0) for source, matrix in layer.terms),
            activation=_Dependence(layer.function) if layer.smooth else "linear",
        )
        for layer in network.layers
    )
    return Expansion(Network(network.n_inputs, layers), np.ones(network.n_inputs), dense)


class _Dependence(Activation):
    """Has a derivative of 1 wherever `function` has any."""

    def __init__(self, function: Activation) -> None:
        self.function = function

    def evaluate(self, a: Any, *operands: Any) -> Any:
        return np.ones_like(a)

    def slopes(self, h: Any, a: Any, *operands: Any) -> tuple[Any, ...]:
        return (h,) * (1 + len(operands))

    def curvatures(self, h: Any, a: Any, *operands: Any) -> dict[tuple[int, int], Any]:
        return dict.fromkeys(self.function.curvatures(*[a[:0]] * (2 + len(operands))), h)
