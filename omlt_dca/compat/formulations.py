"""OMLT's base class for formulations, which it keeps private."""

from abc import abstractmethod
from typing import Any

from omlt.formulation import _PyomoFormulation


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
