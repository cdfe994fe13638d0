"""What every stage shares while it runs: limits, the event log, the incumbents and workers."""
