"""Convolution and pooling in any rank, on tensors laid out as (batch, channel, *space)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from omlt_dca.importers.tracing.limits import check_elements, check_products, check_weights
from omlt_dca.importers.tracing.piecewise import group_maximum
from omlt_dca.importers.tracing.tensor import Tensor, finite
from omlt_dca.network.convolution import Convolution, FilterBank
from omlt_dca.network.graph import Array

# A convolution with up to this many weights is quicker as a sparse matrix. Pooling always is.
MOST_UNROLLED = 2**18


@dataclass(frozen=True)
class Axis:
    """How a window slides along one axis of `length` elements, with padding on both ends."""

    length: int
    kernel: int
    stride: int = 1
    dilation: int = 1
    before: int = 0
    after: int = 0
    round_up: bool = False  # keep a last window that overhangs the padding

    def __post_init__(self) -> None:
        if min(self.kernel, self.stride, self.dilation) < 1:
            raise ValueError("its kernel, strides and dilations must be positive. Mend the network")

    @property
    def span(self) -> int:
        return self.dilation * (self.kernel - 1) + 1

    @property
    def steps(self) -> int:
        room = self.length + self.before + self.after - self.span
        last = -(-room // self.stride) if self.round_up else room // self.stride
        if self.round_up and last * self.stride >= self.length + self.before:
            last -= 1  # no window starts in the padding at the end
        if last < 0:
            raise ValueError(f"its window of {self.span} does not fit an axis of {self.length}")
        return last + 1

    @property
    def spread_length(self) -> int:
        """The output's length in a transposed convolution, where padding crops."""
        return self.stride * (self.length - 1) + self.span - self.before - self.after

    @property
    def same_padding(self) -> int:
        """The total padding that gives ceil(length / stride) steps."""
        return max(0, (self.length - 1) // self.stride * self.stride + self.span - self.length)

    def reads(self) -> Array:
        """For each step and tap, the place that it reads, which may lie in the padding."""
        starts = np.arange(self.steps) * self.stride - self.before
        return starts[:, None] + np.arange(self.kernel) * self.dilation

    def spreads(self) -> Array:
        """`reads` for a transposed convolution, with -1 where a tap falls between two inputs."""
        taps = np.arange(self.kernel) * self.dilation
        place, rest = divmod(
            np.arange(self.spread_length)[:, None] + self.before - taps, self.stride
        )
        return np.where(rest == 0, place, -1)


def convolve(x: Tensor, kernel: Array, axes: Sequence[Axis], groups: int = 1) -> Tensor:
    """`kernel` is (out channels, in channels / groups, *window)."""
    _check_filter(x, kernel, [axis.steps for axis in axes])
    return _filtered(x, finite(kernel), _places(axes, [axis.reads() for axis in axes]), groups)


def convolve_transposed(x: Tensor, kernel: Array, axes: Sequence[Axis], groups: int = 1) -> Tensor:
    """`kernel` is (in channels, out channels / groups, *window)."""
    window = kernel.shape[2:]
    turned = finite(kernel).reshape(groups, -1, *kernel.shape[1:]).swapaxes(1, 2)
    turned = turned.reshape(-1, len(kernel) // groups, *window)
    _check_filter(x, turned, [axis.spread_length for axis in axes])
    return _filtered(x, turned, _places(axes, [axis.spreads() for axis in axes]), groups)


def max_pool(x: Tensor, axes: Sequence[Axis]) -> Tensor:
    return group_maximum(x, _pool_members(x, axes))


def average_pool(x: Tensor, axes: Sequence[Axis], count: Literal["inside", "padded"]) -> Tensor:
    members = _pool_members(x, axes)
    divisor = np.ones(())
    for axis in axes:
        low, high = (-axis.before, axis.after) if count == "padded" else (0, 0)
        counted = (axis.reads() >= low) & (axis.reads() < axis.length + high)
        divisor = np.multiply.outer(divisor, counted.sum(axis=1))
    if not divisor.all():
        raise ValueError("one of its windows holds only padding. Use less padding")
    return x.combine(members, 1 / divisor[..., None])


def _check_filter(x: Tensor, kernel: Array, steps: Sequence[int]) -> None:
    check_elements([x.shape[0], len(kernel), *steps])
    check_products([x.shape[0], *steps, *kernel.shape])
    check_weights([x.shape[0], *kernel.shape])
    for places in steps, x.shape[2:]:  # the table of what each tap reads, and its transpose
        check_weights([*places, *kernel.shape[2:]])


def _check_size(shape: Sequence[int], window: Sequence[int]) -> None:
    check_elements(shape)
    check_weights([*shape, *window])


def _places(axes: Sequence[Axis], reads: Sequence[Array]) -> Array:
    """(*steps, taps): the flat place within one channel that each tap reads, or -1."""
    rank = len(axes)
    place, inside = np.zeros((), np.int32), np.ones((), bool)
    for k, (axis, read) in enumerate(zip(axes, reads, strict=True)):
        read = np.expand_dims(read, [d for d in range(2 * rank) if d not in (k, rank + k)])
        place = place * axis.length + read.astype(np.int32)
        inside = inside & (read >= 0) & (read < axis.length)
    return np.where(inside, place, -1).reshape(*place.shape[:rank], -1)


def _in_channels(x: Tensor, places: Array) -> Array:
    """(batch, channel, *places.shape): positions in `x`."""
    starts = np.arange(math.prod(x.shape[:2]), dtype=np.int32) * math.prod(x.shape[2:])
    return np.where(places >= 0, np.add.outer(starts.reshape(x.shape[:2]), places), -1)


def _pool_members(x: Tensor, axes: Sequence[Axis]) -> Array:
    _check_size([*x.shape[:2], *(axis.steps for axis in axes)], [axis.kernel for axis in axes])
    return _in_channels(x, _places(axes, [axis.reads() for axis in axes]))


def _filtered(x: Tensor, kernel: Array, places: Array, groups: int) -> Tensor:
    batch, channels = x.shape[:2]
    if channels != kernel.shape[1] * groups or len(kernel) % groups:
        raise ValueError(
            f"its kernel {kernel.shape} in {groups} group(s) does not fit {channels} channels"
        )
    length, taps = math.prod(x.shape[2:]), places.shape[-1]
    # Each item of the batch is filtered alone, as further groups would be.
    weights = np.tile(kernel.reshape(groups, -1, kernel.shape[1], taps), (batch, 1, 1, 1))
    reads = np.where(places < 0, length, places).reshape(-1, taps).T.astype(np.intp, order="C")
    matrix = Convolution.of(FilterBank(weights, reads, length))
    filtered = x.mapped(matrix if matrix.size > MOST_UNROLLED else matrix.tocsr())
    return filtered.reshape((batch, len(kernel), *places.shape[:-1]))
