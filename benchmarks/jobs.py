"""The jobs of ../shared/jobs: dca at two time limits, beside each job's strongest peer.

    python -m benchmarks.jobs                          # every job at seeds 0 to 4
    python -m benchmarks.jobs sequence --seeds 0 1     # some of them
    python -m benchmarks.jobs --part 1/2               # and --part 2/2 beside it, on another core
    python -m benchmarks.jobs --report                 # only write the table and the picture

Each run is kept in build/jobs and is not repeated, so the command can be stopped and resumed.
It goes seed by seed, and the table shows whatever has been run.
"""

import argparse
import importlib
import json
import os
import shutil
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
JOBS, RESULTS = ROOT.parent / "shared" / "jobs", ROOT / "build" / "jobs"
LIMITS = {"long": 20, "short": 5, "peer": 20}
# A run that ended by itself within this many seconds would be the same with the short limit.
WELL_WITHIN = 4


def load_jobs() -> ModuleType:
    """The jobs' own runner. Import it before NumPy, since it holds BLAS to one thread."""
    if not JOBS.is_dir():
        sys.exit(f"The jobs are not at {JOBS}.")
    sys.path.insert(0, str(JOBS))
    sys.dont_write_bytecode = True
    runner = importlib.import_module("run")
    RESULTS.mkdir(parents=True, exist_ok=True)
    sys.modules["common"].CACHE = RESULTS / "weights"  # their own folder may be read-only
    return runner


def path_of(job: str, seed: int, kind: str) -> Path:
    return RESULTS / f"{job}.{seed}.{kind}.json"


def stored(job: str, seed: int, kind: str) -> dict[str, Any] | None:
    path = path_of(job, seed, kind)
    return json.loads(path.read_text()) if path.exists() else None


def measure(runner: ModuleType, job: str, seed: int, kind: str) -> dict[str, Any]:
    """One run, in a process of its own. Only the peer finds Ipopt."""
    long = stored(job, seed, "long") if kind == "short" else None
    if long and long["objective"] is not None and seconds(long) < WELL_WITHIN:
        return long
    path = os.environ["PATH"]
    folders = [
        f for f in path.split(os.pathsep) if kind == "peer" or not shutil.which("ipopt", path=f)
    ]
    os.environ["PATH"] = os.pathsep.join(folders)
    try:
        route, run = runner.run_in_child(job, seed, LIMITS[kind], kind == "peer")
    finally:
        os.environ["PATH"] = path
    result = runner.record(job, seed, route, run)
    print(f"seed {seed} {LIMITS[kind]:2} s  {runner.as_text(result)}", flush=True)
    return result


def seconds(result: dict[str, Any]) -> float:
    """Of one solve: for a job that solves again and again, the median."""
    return result.get("median_solve_s", result["solve_s"])


def main() -> None:
    runner = load_jobs()
    from benchmarks.job_report import write_report
    from omlt_dca._support import whole_file

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", metavar="JOB", help="default: all")
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5), metavar="N")
    parser.add_argument("--part", default="1/1", metavar="K/N", help="every Nth job, from the Kth")
    parser.add_argument("--again", action="store_true", help="repeat dca's runs, not the peers'")
    parser.add_argument("--report", action="store_true", help="run nothing")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(runner.JOBS):
        parser.error(f"no job is called {', '.join(sorted(unknown))}")
    first, step = map(int, options.part.split("/"))
    for seed in [] if options.report else options.seeds:
        for job in list(options.jobs or runner.JOBS)[first - 1 :: step]:
            for kind in LIMITS:
                old = stored(job, seed, kind)
                if old is None or old["error"] or (options.again and kind != "peer"):
                    result = measure(runner, job, seed, kind)
                    with whole_file(path_of(job, seed, kind)) as draft:
                        draft.write_text(json.dumps(result))

    runs = {}
    for job in runner.JOBS:
        seeds = sorted({int(path.name.split(".")[1]) for path in RESULTS.glob(f"{job}.*.json")})
        found = [{kind: stored(job, seed, kind) for kind in LIMITS} for seed in seeds]
        runs[job] = [kinds for kinds in found if all(kinds.values())]
    write_report({job: seeds for job, seeds in runs.items() if seeds})


if __name__ == "__main__":
    main()
