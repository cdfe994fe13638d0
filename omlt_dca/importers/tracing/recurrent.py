"""Recurrent cells, and their unrolling over a fixed number of steps.

A cell maps an input x (batch, features) and its states, each (batch, units), to the next states.
The first state h is its output. W is (features, gates * units) and R is (units, gates * units).
The solver's time goes with the number of layers, so gates share a layer wherever they can.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from omlt_dca.importers.tracing import linear
from omlt_dca.importers.tracing.layout import concatenated, rearranged
from omlt_dca.importers.tracing.limits import check_steps
from omlt_dca.importers.tracing.tensor import Tensor, Value
from omlt_dca.network.graph import Array

Function = Callable[[Tensor], Tensor]
Cell = Callable[[Tensor, Sequence[Tensor]], list[Tensor]]


def sigmoid(x: Tensor) -> Tensor:
    return x.activate("sigmoid")


def tanh(x: Tensor) -> Tensor:
    return x.activate("tanh")


@dataclass(frozen=True)
class Gates:
    """The weights of a cell's gates, side by side in the order that the cell states."""

    kernel: Array  # W
    recurrent_kernel: Array  # R
    bias: Array

    def of_input(self, x: Tensor, first: int, last: int) -> Tensor:
        """x W + b for the gates `first` to `last`."""
        columns = self.columns(first, last)
        return linear.matmul(x, self.kernel[:, columns]) + self.bias[columns]

    def of_state(self, h: Tensor, first: int, last: int) -> Tensor:
        """h R for those gates."""
        return linear.matmul(h, self.recurrent_kernel[:, self.columns(first, last)])

    def of_both(self, x: Tensor, h: Tensor, first: int, last: int) -> Tensor:
        return self.of_input(x, first, last) + self.of_state(h, first, last)

    def columns(self, first: int, last: int) -> slice:
        units = self.recurrent_kernel.shape[-2]
        return slice(first * units, (last + 1) * units)


@dataclass(frozen=True)
class SimpleCell:
    """h' = f(x W + h R + b)."""

    gates: Gates
    activation: Function

    def __call__(self, x: Tensor, states: Sequence[Tensor]) -> list[Tensor]:
        return [self.activation(self.gates.of_both(x, states[0], 0, 0))]


@dataclass(frozen=True)
class GruCell:
    """h' = n + z (h - n), with the gates z, r = f(x W + h R + b) and the candidate n.

    n = g(x W + b + (r h) R), or with a `reset_bias` c, n = g(x W + b + r (h R + c)).
    """

    gates: Gates  # z, r, n
    gate_activation: Function
    activation: Function
    reset_bias: Array | None

    def __call__(self, x: Tensor, states: Sequence[Tensor]) -> list[Tensor]:
        (h,), gates = states, self.gates
        update, reset = (self.gate_activation(gates.of_both(x, h, k, k)) for k in (0, 1))
        if self.reset_bias is None:
            memory = gates.of_state(h * reset, 2, 2)
        else:
            memory = (gates.of_state(h, 2, 2) + self.reset_bias) * reset
        candidate = self.activation(gates.of_input(x, 2, 2) + memory)
        return [candidate + (h - candidate) * update]


@dataclass(frozen=True)
class LstmCell:
    """c' = i n + f c and h' = o k(c'), with the gates i, f, o and the candidate n.

    Each is its activation of x W + h R + b. A peephole p adds p c to i and f, and p c' to o.
    """

    gates: Gates  # i, f, n, o
    gate_activation: Function
    activation: Function
    output_activation: Function  # k
    peepholes: Array | None = None  # (3, units), for i, f and o
    coupled: bool = False  # f = 1 - i

    def __call__(self, x: Tensor, states: Sequence[Tensor]) -> list[Tensor]:
        h, c = states
        candidate, output_gate = self._candidate_and_output_gate(x, h)
        c = self._memory(x, h, c, candidate)
        if output_gate is None:
            before = self.gates.of_both(x, h, 3, 3)
            before = before if self.peepholes is None else before + c * self.peepholes[2]
            output_gate = self.gate_activation(before)
        return [output_gate * self.output_activation(c), c]

    def _candidate_and_output_gate(self, x: Tensor, h: Tensor) -> tuple[Tensor, Tensor | None]:
        """In the usual cell the two share a layer, as sigmoid(a) = (1 + tanh(a / 2)) / 2."""
        usual = self.gate_activation is sigmoid and self.activation is tanh
        if not usual or self.peepholes is not None:
            return self.activation(self.gates.of_both(x, h, 2, 2)), None
        both = tanh(self.gates.of_both(x, h, 2, 3) * np.repeat([1, 0.5], h.shape[-1]))
        candidate, output_gate = _halves(both)
        return candidate, output_gate / 2 + 0.5

    def _memory(self, x: Tensor, h: Tensor, c: Tensor, candidate: Tensor) -> Tensor:
        n_gates = 1 if self.coupled else 2
        before = self.gates.of_both(x, h, 0, n_gates - 1)
        if self.peepholes is not None:
            before = before + concatenated([c * p for p in self.peepholes[:n_gates]], -1)
        if self.coupled:
            return c + (candidate - c) * self.gate_activation(before)
        added, kept = _halves(concatenated([candidate, c], -1) * self.gate_activation(before))
        return added + kept


def unrolled(
    cell: Cell, x: Tensor, states: Sequence[Value], backwards: bool, mask: Value = None
) -> tuple[list[Tensor], list[Tensor]]:
    """The output after each step of x (steps, batch, features), in x's order, and the last states.

    Where `mask` (steps, batch) is 0 and not 1, the step is skipped: the states stay as they were.
    """
    check_steps(x.shape[0])
    current, outputs = [x.builder.lift(state) for state in states], []
    positions, direction = x.positions(), -1 if backwards else 1
    for step in range(len(positions))[::direction]:
        following = cell(x.take(positions[step]), current)
        if mask is not None:
            taken = rearranged(mask, itemgetter((step, slice(None), *[None] * (x.ndim - 2))))
            pairs = zip(following, current, strict=True)
            following = [old + (new - old) * taken for new, old in pairs]
        current = following
        outputs.append(current[0])
    return outputs[::direction], current


def _halves(x: Tensor) -> list[Tensor]:
    return [x.take(half) for half in np.split(x.positions(), 2, axis=-1)]
