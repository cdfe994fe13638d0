"""OMLT's base classes, whose methods for subclasses are private."""

from abc import abstractmethod
from typing import Any

import numpy as np
from omlt.formulation import _PyomoFormulation
from omlt.neuralnet.layer import DenseLayer


class Formulation(_PyomoFormulation):
    """A subclass gives `build`, and the properties ``input_indexes`` and ``output_indexes``."""

    @abstractmethod
    def build(self, block: Any) -> None:
        """Add components to a block that already has ``inputs`` and ``outputs``."""

    @property
    def pyomo_only(self) -> bool:
        return True

    def _build_formulation(self) -> None:
        self.build(self.block)

    def __getstate__(self) -> dict[str, Any]:
        # OMLT's weak reference to the block can't be pickled, and a clone's would be stale.
        return vars(self) | {"_PyomoFormulation__block": None}


class FlatDenseLayer(DenseLayer):
    """A dense layer that is evaluated on its whole input tensor, flattened."""

    def _eval(self, x: Any) -> Any:
        return np.asarray(x.ravel() @ self.weights + self.biases).reshape(self.output_size)
