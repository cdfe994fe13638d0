"""Try to make the solver lie: awkward generated models, against an exact rational solver."""

from collections import Counter

from benchmarks.report import publish, table
from benchmarks.seeds import verdicts
from tests.support.awkward import HONEST, MODES, mode_of, verdict


def main() -> None:
    counts: dict[str, Counter] = {mode: Counter() for mode in MODES}
    for seed, found in verdicts(verdict, __doc__, models=10_000, first=0):
        counts[mode_of(seed)][found if found in HONEST else "fault"] += 1
        if found not in HONEST:
            print(f"seed {seed} ({mode_of(seed)}): {found}", flush=True)
    header = ["Options", "Models", *map(str.capitalize, HONEST), "Crash, hang or false claim"]
    rows = [[m, c.total(), *(c[v] for v in HONEST), c["fault"]] for m, c in counts.items()]
    publish("stress", table(header, rows))
    raise SystemExit(any(c["fault"] for c in counts.values()))


if __name__ == "__main__":
    main()
