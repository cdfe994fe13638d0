"""Simulate a history of data-center loads and prices on a grid.

Ctrl-C keeps the samples so far.
"""

import argparse

from omlt_dca.cli.command import Report, exit_code
from omlt_dca.cli.grid_options import add_case
from omlt_dca.cli.options import WHOLE, add_seed
from omlt_dca.cli.outputs import Destination, Output

EXAMPLE = "omlt-dca simulate --case ieee118 --samples 2500 --output history.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_case(parser, required=True)
    add("--output", required=True, type=Destination, metavar="FILE.csv", help="for the history")
    add("--samples", type=WHOLE, default=12_500, help="market calls to make (default: 12500)")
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
    simulation = simulate(
        case,
        a.samples,
        sampling=a.sampling,
        background=a.background and tuple(a.background),
        price_noise=a.price_noise,
        seed=a.seed,
    )
    rows, infeasible = len(simulation.history.charges), simulation.infeasible
    data = {"output": a.output, "sites": case.sites, "samples": rows, "infeasible": infeasible}
    return Report(
        data | {"interrupted": simulation.interrupted},
        f"The grid served {rows:,} samples, and could not serve {infeasible:,} others."
        + "\nInterrupted: these are the samples so far." * simulation.interrupted,
        exit_code(True, simulation.interrupted),
        (Output(a.output, simulation.history.save, f"Wrote {rows:,} samples to {a.output}."),),
    )
