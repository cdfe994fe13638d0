"""Arguments that the data-center commands share."""

import argparse


def numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not numbers with commas between") from None


def integers(text: str) -> list[int]:
    if not all(part.strip().isdecimal() for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} is not whole numbers with commas between")
    return [int(part) for part in text.split(",")]


def count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


def add_case(parser: argparse.ArgumentParser, *, required: bool) -> None:
    add, each = parser.add_argument, "MW at a site: one number for all, or one for each"
    add("--case", required=required, help="pjm5, ieee118, or a MATPOWER or PGLib .m file")
    add("--buses", type=integers, metavar="N,...", help="the buses that have a site")
    add("--lower", type=numbers, metavar="MW,...", help=f"the least {each}")
    add("--upper", type=numbers, metavar="MW,...", help=f"the most {each}")


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=count, default=0, help="of the random draws (default: 0)")


def add_decimal(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the table's decimal mark, if unclear"
    )
