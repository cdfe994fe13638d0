"""The tuning of the bounds on one box. None of it can make a bound invalid."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StepSizes:
    """Adam's first steps, which shrink geometrically to `last` times these."""

    steps: int
    alpha: float
    beta: float  # as a share of the multiplier's scale
    mu: float  # likewise
    last: float


@dataclass(frozen=True)
class RelaxationSettings:
    # Variables times problems in one pass: enough to pay for Python's work, yet near the cache.
    pass_entries: int = 2**18
    least_batch: int = 8
    most_batch: int = 256
    # The same for a pass over many boxes, which has few variables.
    plane_entries: int = 2**16
    least_planes: int = 32
    # Folding stops at a matrix of this many entries (400 MB). The layers then stay as they are.
    most_entries: int = 50_000_000
    # The allowance for rounding grows with each layer that is folded. Once it is this share of most
    # neurons' ranges, one layer stays as it is, and the allowance starts afresh.
    most_error: float = 1e-5
    # With more inputs times weights than this, a reduction takes several seconds.
    slow_reduction: float = 1e10
    # The cost of a multiplication, beside one in a dense product: in a convolution, and with one
    # or two sparse factors.
    convolution: float = 4
    one_sparse: float = 12
    two_sparse: float = 120
    # Adam's decay of its two moments. Both are short, since there are few steps.
    momentum: float = 0.7
    memory: float = 0.95
    neurons: StepSizes = StepSizes(10, alpha=0.4, beta=0, mu=0.3, last=0.2)
    root: StepSizes = StepSizes(50, alpha=0.3, beta=0, mu=0.3, last=0.05)


RELAXATION = RelaxationSettings()
