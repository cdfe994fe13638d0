"""This process's peak resident memory."""

import re
import resource
import sys
from pathlib import Path

STATUS, CLEAR = Path("/proc/self/status"), Path("/proc/self/clear_refs")


def peak_megabytes() -> float:
    # Linux's ru_maxrss starts from the parent's peak and cannot be reset, so read VmHWM there.
    if STATUS.exists() and (found := re.search(r"VmHWM:\s*(\d+)", STATUS.read_text())):
        return int(found[1]) / 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 1024)


def reset_peak() -> None:
    """Forget the peak so far, which would hide a later and lower one. Only Linux can."""
    if CLEAR.exists():
        CLEAR.write_text("5")
