"""How reading a model can fail."""

from pyomo.contrib.solver.common.util import IncompatibleModelError


class Unsupported(IncompatibleModelError, ValueError):
    """The model has a part that dca refuses. The message names it, and the remedy."""


class Nonlinear(Exception):
    """The fast path cannot take the model. The argument says which component is why."""
