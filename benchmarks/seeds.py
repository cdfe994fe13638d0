"""Judge a run of seeds that the command line chooses, in as many processes as it asks for."""

import argparse
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

Verdict = TypeVar("Verdict")


def verdicts(
    verdict: Callable[[int], Verdict], about: str | None, *, models: int, first: int
) -> Iterator[tuple[int, Verdict]]:
    """Each seed with its verdict, in order. `models` and `first` are the flags' defaults."""
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("--models", type=int, default=models)
    parser.add_argument("--first", type=int, default=first, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--minutes", type=float, default=float("inf"), help="stop early after this")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.models)
    deadline = time.monotonic() + 60 * arguments.minutes
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for judged in zip(seeds, pool.map(verdict, seeds, chunksize=10), strict=True):
            yield judged
            if time.monotonic() > deadline:
                pool.shutdown(cancel_futures=True)
                return
