"""How reading a model can fail."""

from pyomo.contrib.solver.common.util import IncompatibleModelError


class Unsupported(IncompatibleModelError, ValueError):
    """The model has a part that dca refuses. The message names it, and the remedy."""
