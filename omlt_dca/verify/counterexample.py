"""Confirm a counterexample by running the ONNX file itself, with no tolerance."""

from dataclasses import dataclass

import numpy as np

from omlt_dca.importers.definition import LoadedNetwork
from omlt_dca.network.graph import Array
from omlt_dca.verify.case import PropertyCase


class Counterexample(Exception):
    """Ends the verification from wherever a point was confirmed."""

    def __init__(self, inputs: Array, outputs: Array, runtime: str) -> None:
        super().__init__(runtime)
        self.inputs, self.outputs, self.runtime = inputs, outputs, runtime


@dataclass(frozen=True)
class Witness:
    """`types` has the NumPy type of each input element."""

    loaded: LoadedNetwork
    types: list[type]

    def check(self, case: PropertyCase, point: Array) -> None:
        """Raises `Counterexample` if the point, in the file's types, meets the case."""
        assert self.loaded.oracle is not None
        inputs = self._representable(point, case.lower, case.upper)
        for reading in self.loaded.oracle.evaluations(inputs[:, None]):
            outputs = reading.outputs[:, 0]
            # A stand-in for onnxruntime has faults of its own, so our forward pass must agree.
            if case.met_at(inputs, outputs) and (
                reading.runtime == "onnxruntime"
                or case.met_at(inputs, self.loaded.network.forward(reading.points[:, 0]))
            ):
                raise Counterexample(inputs, outputs, reading.runtime)

    def _representable(self, point: Array, lower: Array, upper: Array) -> Array:
        """The nearest numbers of the inputs' types in the box.

        Where the box holds no such float, as when an input is pinned to 0.1, the real number
        stays, and the runtime rounds it as it would any user's input.
        """
        result = np.clip(point, lower, upper)
        for kind in set(self.types):
            own = np.array([each is kind for each in self.types])
            value, low, high = result[own], lower[own], upper[own]
            if np.issubdtype(kind, np.integer):
                result[own] = np.clip(np.rint(value), np.ceil(low), np.floor(high))
                continue
            with np.errstate(over="ignore"):
                rounded: Array = value.astype(kind)
            inwards: Array = np.where(rounded < low, np.inf, -np.inf).astype(kind)
            outside = (rounded < low) | (rounded > high)
            exact = np.where(outside, np.nextafter(rounded, inwards), rounded).astype(float)
            result[own] = np.where((low <= exact) & (exact <= high), exact, value)
        return result
