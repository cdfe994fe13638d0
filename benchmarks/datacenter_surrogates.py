"""Tabulate the shipped surrogates. Those that are named are first rebuilt from market samples.

python -m benchmarks.datacenter_surrogates [pjm5] [ieee118] [ieee118-day]
"""

import sys

from benchmarks.report import publish, table
from omlt_dca.datacenter import load_case, load_surrogate, simulate, train
from omlt_dca.datacenter.market.cases import DATA

# The paper's numbers of samples. Those that the grid cannot serve count too.
RECIPES = {
    "ieee118": {"case": "ieee118", "samples": 12_500, "background": None, "steps": 60_000},
    "pjm5": {"case": "pjm5", "samples": 10_000, "background": None, "steps": 15_000},
    "ieee118-day": {"case": "ieee118", "samples": 12_500, "background": (0.7, 1), "steps": 40_000},
}


def rebuild(
    name: str, case: str, samples: int, background: tuple[float, float] | None, steps: int
) -> None:
    history = simulate(load_case(case), samples, background=background).history
    train(history, steps=steps).save(DATA / f"{name}.onnx")


def main(names: list[str]) -> None:
    for name in names:
        rebuild(name, **RECIPES[name])
    rows = []
    for name, recipe in RECIPES.items():
        record = load_surrogate(name).record
        dollars = [f"${record[key]:,.0f}" for key in ("median_charge", "median_error", "p90_error")]
        rows.append([f"`{name}`", f"{recipe['samples']:,}", f"{record['steps']:,}", *dollars])
    header = [
        "Surrogate",
        "Market calls",
        "Steps",
        "Median charge",
        "Held-out error, median",
        "90%",
    ]
    publish("datacenter-surrogates", table(header, rows))


if __name__ == "__main__":
    main(sys.argv[1:])
