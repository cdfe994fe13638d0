"""Which of a host's variables lie near one another: in one hour, at one site, in one block."""

import numpy as np
from scipy import sparse

from omlt_dca.engine.local.hosts.settings import OUTER
from omlt_dca.engine.problem.host import Host
from omlt_dca.network.graph import Array


class Proximity:
    """A random walk with restarts, from variable to variable through the rows that they share.

    The inputs and links of a part count as sharing a row too.
    """

    def __init__(self, host: Host) -> None:
        parts = np.concatenate(host.parts)
        members = np.flatnonzero(parts >= 0)
        ties = sparse.csr_array(
            (np.ones(len(members)), (parts[members], members)), (host.n_parts, len(parts))
        )
        self.incidence = sparse.vstack([abs(host.program.rows).sign(), ties], format="csr")
        self.per_row, self.per_variable = (
            1 / np.maximum(self.incidence.sum(axis=axis), 1) for axis in (1, 0)
        )

    def __call__(self, seeds: Array) -> Array:
        """How near each of the host's variables x is to those that have a weight in `seeds`."""
        nearness = seeds
        for _ in range(OUTER.diffusion_steps):
            spread = self.per_variable * (
                (self.per_row * (self.incidence @ nearness)) @ self.incidence
            )
            nearness = (1 - OUTER.diffusion) * seeds + OUTER.diffusion * spread
        return nearness
