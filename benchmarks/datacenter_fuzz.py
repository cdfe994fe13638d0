"""Fuzz the readers of tables and cases, and print each kind of fault with its first seed.

python -m benchmarks.datacenter_fuzz [CPU_SECONDS_FOR_EACH] [FIRST_SEED]
"""

import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

from tests.support.datacenter_fuzz import FUZZERS


def main(seconds: float | str = 20, first: int | str = 0) -> int:
    warnings.simplefilter("ignore")
    faults = set()
    with tempfile.TemporaryDirectory() as folder:
        for fuzz in FUZZERS:
            seed, end = int(first), time.process_time() + float(seconds)
            while time.process_time() < end:
                try:
                    fuzz(seed, Path(folder, "sample"))
                except Exception as error:
                    frame = traceback.extract_tb((error.__context__ or error).__traceback__)[-1]
                    if (place := f"{frame.filename}:{frame.lineno}") not in faults:
                        print(f"{fuzz.__name__}({seed}): {error!r} at {place}", flush=True)
                    faults.add(place)
                seed += 1
            print(f"{fuzz.__name__}: {seed - int(first):,} files", flush=True)
    return len(faults)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
