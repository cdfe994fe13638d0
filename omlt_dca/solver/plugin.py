"""The solver "dca" in Pyomo's new interface, and its registration in both factories."""

import time
from typing import Any

from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results

from omlt_dca._version import __version__
from omlt_dca.solver.classic import ClassicInterface
from omlt_dca.solver.options import DcaConfig, configure


class Dca(SolverBase):
    """The difference-of-convex algorithm for models that embed ReLU networks."""

    CONFIG = DcaConfig()

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in __version__.split("."))

    def solve(self, model: Any, **keywords: Any) -> Results:
        began = time.time()
        # The numerical libraries load with the first solve, and not with the package.
        from omlt_dca.solver.run import run

        return run(model, configure(self.config, keywords), self.name, self.version(), began)


class ClassicDca(ClassicInterface, Dca):
    """What ``pyomo.environ.SolverFactory("dca")`` returns."""


SolverFactory.register("dca", doc="DCA for models that embed ReLU networks")(Dca, ClassicDca)
