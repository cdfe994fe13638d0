"""The one argument that every stage takes."""

from dataclasses import dataclass, field, replace

from omlt_dca.engine.runtime.events import EventLog
from omlt_dca.engine.runtime.limits import Limits


@dataclass(frozen=True)
class Context:
    """When to stop, and where to report. ``Context()`` has no limit, and a log of its own."""

    limits: Limits = field(default_factory=Limits)
    log: EventLog = field(default_factory=EventLog)

    def share(self, fraction: float) -> "Context":
        """For a stage that may use this fraction of the time that is left."""
        return replace(self, limits=self.limits.share(fraction))

    def aside(self) -> "Context":
        """For work whose points and iterations must not count as the solve's."""
        log = EventLog()
        log.failures = self.log.failures
        return replace(self, log=log)
