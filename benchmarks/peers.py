"""Compare dca with its peers on every problem:  python -m benchmarks.peers

dca, projected gradient and the paper's method run for 4 s each.

Each result is kept under build/peers, so a run can be resumed, and "--peers dca --fresh" runs dca
again beside the others' earlier results. The docs are written only when every result is there, with
the default limit and without --only.
"""

import argparse
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import peer_report
from benchmarks.data import parser_with_data
from benchmarks.peer_report import SEARCHES
from benchmarks.report import publish
from omlt_dca import compare
from omlt_dca.compare.results import Entry
from tests.support.peer_problems import PROBLEMS

SECONDS, BUILD_SECONDS = 4.0, 60.0
CACHE = Path(__file__).resolve().parents[1] / "build" / "peers"


def parse() -> argparse.Namespace:
    parser = parser_with_data(__doc__, required=False)
    add = parser.add_argument
    add("--seconds", type=float, default=SECONDS, help="of solving, for each peer")
    add("--only", nargs="+", choices=PROBLEMS, metavar="PROBLEM", help=", ".join(PROBLEMS))
    add("--peers", nargs="+", choices=SEARCHES, default=SEARCHES, help="the peers to run")
    add("--jobs", type=int, default=1, help="how many single-threaded peers run at once")
    add("--fresh", action="store_true", help="run these peers even if their results are kept")
    add("--no-publish", action="store_true", help="leave the docs as they are")
    return parser.parse_args()


def run(problem: str, peer: str, path: Path, seconds: float) -> None:
    build = PROBLEMS[problem].prepare()
    comparison = compare(build, peers=[peer], time_limit=seconds, build_limit=BUILD_SECONDS)
    comparison.save(path)
    entry = comparison[peer]
    print(f"{problem}, {peer}: {entry.status} {entry.objective}. {entry.detail}", file=sys.stderr)


def kept(paths: dict[tuple[str, str], Path]) -> peer_report.Results:
    results: peer_report.Results = {}
    for (problem, peer), path in paths.items():
        if path.exists():
            (facts,) = json.loads(path.read_text())["peers"]
            results.setdefault(problem, {})[peer] = Entry.from_facts(peer, facts)
    return results


def main() -> None:
    arguments = parse()
    seconds = arguments.seconds
    folder = CACHE / f"{seconds:g}s"
    folder.mkdir(parents=True, exist_ok=True)
    paths = {
        (problem, peer): folder / f"{problem}.{peer}.json"
        for problem in arguments.only or PROBLEMS
        for peer in SEARCHES
    }
    due = [
        (problem, peer, path)
        for (problem, peer), path in paths.items()
        if peer in arguments.peers and (arguments.fresh or not path.exists())
    ]
    with ThreadPoolExecutor(arguments.jobs) as pool:  # each thread only watches a peer's process
        list(pool.map(lambda task: run(*task, seconds), due))

    results = kept(paths)
    complete = not arguments.only and all(path.exists() for path in paths.values())
    markdown = peer_report.searches(results, seconds)
    peer_report.figure(results, seconds, folder / "peers.png")
    if complete and seconds == SECONDS and not arguments.no_publish:
        details, summary = markdown.split("\n\n")
        print(details, f"The results are in {folder}.", sep="\n\n")
        publish("peers", summary)
    else:
        print(markdown, f"The docs are unchanged. The results are in {folder}.", sep="\n\n")


if __name__ == "__main__":
    main()
