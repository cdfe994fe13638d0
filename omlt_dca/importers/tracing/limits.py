"""How large a network may be. Each limit is tested from shapes, before anything is allocated."""

import math
from collections.abc import Iterable

MAX_ELEMENTS = 5_000_000  # in one tensor that depends on the inputs; each can become a variable
MAX_WEIGHTS = 50_000_000  # in all, with small convolutions unrolled; 600 MB as sparse matrices
MAX_PRODUCTS = 20_000_000_000  # in one forward pass, which then takes a second or two
MAX_STEPS = 10_000  # of one loop or recurrent layer; each step adds its own layers


def check_elements(shape: Iterable[int], what: str = "a tensor") -> None:
    _check(shape, MAX_ELEMENTS, what, "elements")


def check_weights(shape: Iterable[int], what: str = "the network") -> None:
    _check(shape, MAX_WEIGHTS, what, "weights")


def check_steps(count: int) -> None:
    if count > MAX_STEPS:
        raise ValueError(
            f"it is too long: it takes {count:,} steps or more, and the size limit is "
            f"{MAX_STEPS:,}. Export it with a shorter sequence"
        )


def check_products(shape: Iterable[int]) -> None:
    _check(shape, MAX_PRODUCTS, "the network", "multiplications")


def _check(shape: Iterable[int], limit: int, what: str, unit: str) -> None:
    count = math.prod(int(length) for length in shape)
    if count > limit:
        raise ValueError(
            f"{what} is too large: it needs {count:,} {unit}, and the size limit is {limit:,}. "
            "Use a smaller network, or a batch of 1"
        )
