"""Simulate a history of data-center loads and prices on a grid."""

import argparse

from omlt_dca._support import whole_file
from omlt_dca.cli.command import Report
from omlt_dca.cli.grid_options import add_case, add_seed, count

EXAMPLE = "omlt-dca simulate --case ieee118 --samples 2500 --output history.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_case(parser, required=True)
    add("--output", required=True, metavar="FILE.csv", help="where to write the history")
    add("--samples", type=count, default=12_500, help="market calls to make (default: 12500)")
    add(
        "--sampling",
        choices=["focused", "uniform"],
        default="focused",
        help="near the cheapest allocations seen (default), or independently as in the paper",
    )
    add(
        "--background",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="vary the grid's own load between these multiples of it",
    )
    add("--price-noise", type=float, default=0.0, metavar="SD", help="added to prices, in $/MWh")
    add_seed(parser)


def run(arguments: argparse.Namespace) -> Report:
    from omlt_dca.datacenter import load_case, simulate

    a = arguments
    case = load_case(a.case, buses=a.buses, lower=a.lower, upper=a.upper)
    with whole_file(a.output) as draft:  # so that a bad path fails before the long run
        simulation = simulate(
            case,
            a.samples,
            sampling=a.sampling,
            background=a.background and tuple(a.background),
            price_noise=a.price_noise,
            seed=a.seed,
        )
        simulation.history.save(draft)
    rows, infeasible = len(simulation.history.charges), simulation.infeasible
    return Report(
        {"output": a.output, "sites": case.sites, "samples": rows, "infeasible": infeasible},
        f"Wrote {rows:,} samples to {a.output}. The grid could not serve {infeasible:,} others.",
    )
