"""Optimise over trained ReLU networks in Pyomo and OMLT. Importing this registers the solver "dca"."""

import importlib
from typing import TYPE_CHECKING, Any

from omlt_dca._version import __version__
from omlt_dca.solver import plugin as _plugin  # noqa: F401

if TYPE_CHECKING:
    from omlt_dca.formulation import ComplementarityReluFormulation
    from omlt_dca.importers.keras_reader import load_keras
    from omlt_dca.importers.onnx_reader import load_onnx
    from omlt_dca.importers.solution_check import check_solution

# Each name is imported when it is first used, so that importing the package costs next to nothing.
_HOMES = {
    "ComplementarityReluFormulation": "formulation",
    "check_solution": "importers.solution_check",
    "load_keras": "importers.keras_reader",
    "load_onnx": "importers.onnx_reader",
}

__all__ = [
    "ComplementarityReluFormulation",
    "__version__",
    "check_solution",
    "load_keras",
    "load_onnx",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
