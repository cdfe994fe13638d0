"""Train a surrogate of the charge on a history. It needs the 'keras' extra."""

import argparse

from omlt_dca.cli.command import Report
from omlt_dca.cli.grid_options import integers
from omlt_dca.cli.options import WHOLE, add_decimal, add_seed
from omlt_dca.cli.outputs import Destination, Output

EXAMPLE = "omlt-dca train history.csv --output surrogate.onnx"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("history", help="a table of MW per site, with the charge or a price per site")
    add("--output", required=True, type=Destination, metavar="FILE.onnx", help="for the surrogate")
    add(
        "--fit",
        choices=["log", "plain"],
        help="log (default) discounts price spikes; plain is the paper's squared error",
    )
    add("--hidden", type=integers, metavar="N,...", help="layer widths (default: 64,64,64)")
    add("--members", type=WHOLE, help="networks in the ensemble (default: 3)")
    add("--steps", type=WHOLE, help="batches to train on (default: 30000)")
    add_seed(parser)
    add_decimal(parser)


def run(arguments: argparse.Namespace) -> Report:
    from omlt_dca.datacenter import read_history, train

    history = read_history(arguments.history, decimal=arguments.decimal)
    given = {name: getattr(arguments, name) for name in ("fit", "hidden", "members", "steps")}
    options = {name: value for name, value in given.items() if value is not None}
    surrogate = train(history, seed=arguments.seed, **options)
    record = surrogate.record
    return Report(
        {"output": arguments.output, "sites": surrogate.sites, **record},
        f"Sites: {', '.join(surrogate.sites)}.\n"
        f"On {record['held_out']:,} held-out samples of {record['samples']:,}, with a median "
        f"charge of ${record['median_charge']:,.2f}, the error is ${record['median_error']:,.2f} "
        f"in the median and under ${record['p90_error']:,.2f} for 9 in 10.",
        outputs=(Output(arguments.output, surrogate.save, f"Wrote {arguments.output}."),),
    )
