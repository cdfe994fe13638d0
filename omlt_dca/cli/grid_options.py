"""Arguments that the data-center commands share."""

import argparse
import re


def numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not numbers with commas between") from None


def integers(text: str) -> list[int]:
    if not all(part.strip().isdecimal() for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} is not whole numbers with commas between")
    return [int(part) for part in text.split(",")]


def names(text: str) -> list[str]:
    """A comma inside brackets is part of its name, as in "Wind (MW, forecast)"."""
    parts = [part.strip() for part in re.split(r",(?![^(\[]*[)\]])", text)]
    if not all(parts):
        raise argparse.ArgumentTypeError(f"{text!r} is not names with commas between")
    return parts


def named_numbers(text: str) -> dict[str, float]:
    try:
        pairs = [part.rsplit("=", 1) for part in names(text)]
        return {name.strip(): float(value) for name, value in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like gas=1.2,wind=0.4") from None


def add_case(parser: argparse.ArgumentParser, *, required: bool) -> None:
    add, each = parser.add_argument, "MW at a site: one number for all, or one for each"
    add("--case", required=required, help="pjm5, ieee118, or a MATPOWER case, .m or .mat")
    add("--buses", type=integers, metavar="N,...", help="the buses that have a site")
    add("--lower", type=numbers, metavar="MW,...", help=f"the least {each}")
    add("--upper", type=numbers, metavar="MW,...", help=f"the most {each}")
