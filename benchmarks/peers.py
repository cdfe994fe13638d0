"""Compare dca with its peers on every problem:  python -m benchmarks.peers

Each result is kept under build/peers, and the tables show all that are there. So
"--peers dca --fresh" runs dca again beside the others' earlier results. The docs are written only
when every result is there, with the default limits and without --only.
"""

import argparse
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import peer_report
from benchmarks.report import DOCS, publish
from omlt_dca import compare
from omlt_dca.compare.entry import Entry
from omlt_dca.compare.rules import PEERS
from tests.support.peer_problems import PROBLEMS

SECONDS = BUILD_SECONDS = 60.0
CACHE = Path(__file__).resolve().parents[1] / "build" / "peers"


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--seconds", type=float, default=SECONDS, help="of solving, for each peer")
    add("--build-seconds", type=float, default=BUILD_SECONDS, help="for each peer's build")
    add("--only", nargs="+", choices=PROBLEMS, metavar="PROBLEM", help=", ".join(PROBLEMS))
    add("--peers", nargs="+", choices=PEERS, default=list(PEERS), help="the peers to run")
    add("--jobs", type=int, default=1, help="how many single-threaded peers run at once")
    add("--fresh", action="store_true", help="run these peers even if their results are kept")
    add("--no-publish", action="store_true", help="leave the docs as they are")
    return parser.parse_args()


def run(problem: str, peer: str, path: Path, arguments: argparse.Namespace) -> None:
    limits = {"time_limit": arguments.seconds, "build_limit": arguments.build_seconds}
    comparison = compare(PROBLEMS[problem].prepare(), peers=[peer], **limits)
    comparison.save(path)
    entry = comparison[peer]
    print(f"{problem}, {peer}: {entry.status} {entry.objective}. {entry.detail}", file=sys.stderr)


def main() -> None:
    arguments = parse()
    seconds, build_seconds = arguments.seconds, arguments.build_seconds
    folder = CACHE / f"{seconds:g}s-build-{build_seconds:g}s"
    folder.mkdir(parents=True, exist_ok=True)
    paths = {
        (problem, peer): folder / f"{problem}.{peer}.json"
        for problem in arguments.only or PROBLEMS
        for peer in PEERS
    }
    due = [
        (problem, peer, path)
        for (problem, peer), path in paths.items()
        if peer in arguments.peers and (arguments.fresh or not path.exists())
    ]
    with ThreadPoolExecutor(arguments.jobs) as pool:  # each thread only watches a peer's process
        list(pool.map(lambda task: run(*task, arguments), due))

    results: peer_report.Results = {}
    for (problem, peer), path in paths.items():
        if path.exists():
            (facts,) = json.loads(path.read_text())["peers"]
            results.setdefault(problem, {})[peer] = Entry.from_facts(peer, facts)
    tables = {
        "peers-quality": peer_report.quality(results, seconds),
        "peers": peer_report.values(results, seconds),
        "peers-build": peer_report.builds(results, build_seconds),
    }
    complete = not arguments.only and all(path.exists() for path in paths.values())
    if (
        complete
        and (seconds, build_seconds) == (SECONDS, BUILD_SECONDS)
        and not arguments.no_publish
    ):
        peer_report.figure(results, seconds, DOCS / "figures" / "peers.png")
        for name, markdown in tables.items():
            publish(name, markdown)
    else:
        peer_report.figure(results, seconds, folder / "peers.png")
        print(*tables.values(), f"The docs are unchanged. The figure is in {folder}.", sep="\n\n")


if __name__ == "__main__":
    main()
