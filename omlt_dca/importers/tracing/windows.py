"""Convolution, pooling and resizing in any rank, on tensors as (batch, channel, *space)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from omlt_dca.importers.tracing.layout import check_result
from omlt_dca.importers.tracing.limits import check_elements, check_products, check_weights
from omlt_dca.importers.tracing.piecewise import group_maximum
from omlt_dca.importers.tracing.tensor import Shape, Tensor, finite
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

    def padded_by(self, total: int, more_before: bool = False) -> "Axis":
        """With `total` split between the ends. A negative total all goes to the far end."""
        before = max(0, (total + more_before) // 2)
        return replace(self, before=before, after=total - before)

    def reads(self) -> Array:
        """For each step and tap, the place that it reads, which may lie in the padding."""
        starts = np.arange(self.steps) * self.stride - self.before
        return starts[:, None] + np.arange(self.kernel) * self.dilation

    def spreads(self) -> Array:
        """`reads` for a transposed convolution, with -1 where a tap falls between two inputs."""
        taps = np.arange(self.kernel) * self.dilation
        outputs = np.arange(self.spread_length)[:, None]
        place, rest = divmod(outputs + self.before - taps, self.stride)
        return np.where(rest == 0, place, -1)


def convolve(
    x: Tensor, kernel: Array, axes: Sequence[Axis], groups: int = 1, spreading: bool = False
) -> Tensor:
    """`kernel` is (out channels, in channels / groups, *window).

    With `spreading`, each input spreads over a window, as in a transposed convolution.
    """
    kernel = finite(kernel)
    batch, channels = x.shape[:2]
    steps = [axis.spread_length if spreading else axis.steps for axis in axes]
    check_elements([batch, len(kernel), *steps])
    check_products([batch, *steps, *kernel.shape])
    check_weights([batch, *kernel.shape])
    for lengths in steps, x.shape[2:]:  # the table of what each tap reads, and its transpose
        check_weights([*lengths, *kernel.shape[2:]])
    places = _places(axes, [axis.spreads() if spreading else axis.reads() for axis in axes])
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


def convolve_transposed(x: Tensor, kernel: Array, axes: Sequence[Axis], groups: int = 1) -> Tensor:
    """`kernel` is (in channels, out channels / groups, *window)."""
    turned = kernel.reshape(groups, -1, *kernel.shape[1:]).swapaxes(1, 2)
    turned = turned.reshape(-1, len(kernel) // groups, *kernel.shape[2:])
    return convolve(x, turned, axes, groups, spreading=True)


def max_pool(x: Tensor, axes: Sequence[Axis]) -> Tensor:
    return group_maximum(x, window_members(x.shape, axes))


def average_pool(x: Tensor, axes: Sequence[Axis], count_padding: bool = False) -> Tensor:
    members = window_members(x.shape, axes)
    divisor = np.ones(())
    for axis in axes:
        low, high = (-axis.before, axis.after) if count_padding else (0, 0)
        counted = (axis.reads() >= low) & (axis.reads() < axis.length + high)
        divisor = np.multiply.outer(divisor, counted.sum(axis=1))
    if not divisor.all():
        raise ValueError("one of its windows holds only padding. Use less padding")
    return x.combine(members, 1 / divisor[..., None])


def window_members(shape: Shape, axes: Sequence[Axis]) -> Array:
    """(batch, channel, *steps, taps): the position in a tensor of `shape` that is read, or -1."""
    check_elements(result := [*shape[:2], *(axis.steps for axis in axes)])
    check_weights([*result, *(axis.kernel for axis in axes)])
    places = _places(axes, [axis.reads() for axis in axes])
    starts = np.arange(math.prod(shape[:2]), dtype=np.int32) * math.prod(shape[2:])
    return np.where(places >= 0, np.add.outer(starts.reshape(shape[:2]), places), -1)


def _places(axes: Sequence[Axis], reads: Sequence[Array]) -> Array:
    """(*steps, taps): the flat place within one channel that each tap reads, or -1."""
    rank = len(axes)
    place, inside = np.zeros((), np.int32), np.ones((), bool)
    for k, (axis, read) in enumerate(zip(axes, reads, strict=True)):
        read = np.expand_dims(read, [d for d in range(2 * rank) if d not in (k, rank + k)])
        place = place * axis.length + read.astype(np.int32)
        inside = inside & (read >= 0) & (read < axis.length)
    return np.where(inside, place, -1).reshape(*place.shape[:rank], -1)


def resampled(x: Tensor, axis: int, places: Array) -> Tensor:
    """`x` read at `places` along `axis`: between neighbours, and at the edge beyond them."""
    check_result(x, [x.size // x.shape[axis], len(places)])
    places = np.clip(places, 0, x.shape[axis] - 1)
    sides = np.floor(places).astype(int), np.ceil(places).astype(int)
    index = np.stack([x.positions().take(side, axis) for side in sides], -1)
    weights = np.stack([1 - (places - sides[0]), places - sides[0]], -1)
    return x.combine(index, weights.reshape(-1, *[1] * (x.ndim - 1 - axis % x.ndim), 2))
