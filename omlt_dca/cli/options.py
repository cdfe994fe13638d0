"""Types of argument, and the options that commands of every kind share."""

import argparse
import math
from collections.abc import Callable


def number(kind: type, accepts: Callable[[float], bool], wanted: str) -> Callable[[str], float]:
    """An argparse type whose error says what is wanted."""

    def read(text: str) -> float:
        try:
            if accepts(value := kind(text)):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")

    return read


SECONDS = number(float, lambda value: 0 < value < math.inf, "a number of seconds above 0")
COUNT = number(int, lambda value: value > 0, "a whole number above 0")
WHOLE = number(int, lambda value: value >= 0, "a whole number, 0 or more")


def add_seed(parser: argparse._ActionsContainer) -> None:
    about = "of the random draws (default: 0)"
    parser.add_argument("--seed", type=WHOLE, default=0, metavar="N", help=about)


def add_decimal(parser: argparse._ActionsContainer) -> None:
    about = "the table's decimal mark, if it is unclear"
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK", help=about)
