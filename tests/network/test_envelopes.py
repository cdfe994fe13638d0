"""The lines around every activation, against its values on a fine grid."""

import numpy as np
import pytest

from omlt_dca.network.activations import ACTIVATIONS, power
from omlt_dca.network.relaxation.tangents import envelope_of

CURVES = {name: f for name, f in ACTIVATIONS.items() if name != "product"}
CURVES |= {f"power {p}": power(p) for p in (3, 4, -2, 0.3, 1.5, -0.5)}


def intervals(function, widths):
    rng = np.random.default_rng(0)
    low = np.r_[0, -1, rng.normal(size=len(widths) - 2) * 3].clip(*function.domain)
    high = (low + widths).clip(*function.domain)
    finite = np.isfinite(function.interval((low, high))).all(axis=0)
    return low[finite], high[finite]


@pytest.mark.parametrize("name", CURVES)
def test_the_lines_enclose_it_at_every_parameter(name):
    function, rng = CURVES[name], np.random.default_rng(1)
    low, high = intervals(
        function, np.r_[1, 1, 0, 10 ** rng.uniform(-12, 1.5, 60), np.arange(99) / 9]
    )
    envelope, a = envelope_of(function), np.linspace(low, high, 500)
    table, h = envelope.fit(low, high), function.evaluate(a)
    for p in np.linspace(0, 1, 5):
        for above, sign in (0.0, 1), (1.0, -1):
            slope, offset = envelope.lines(table, above, np.full(len(low), p))
            rounding = 1e-14 * (1 + abs(h).max(axis=0) + abs(slope * a))
            assert (sign * (h - slope * a - offset) >= -rounding).all()


@pytest.mark.parametrize("name", [name for name in CURVES if name != "relu"])
def test_the_gap_is_of_second_order_in_the_width(name):
    function = CURVES[name]
    low, high = intervals(function, np.full(100, 1e-3))
    regular = (abs(low) > 0.05) & (abs(abs(low) - 1) > 0.05)
    low, high = low[regular], high[regular]
    curvature = abs(function.curvatures(function.evaluate(low), low).get((0, 0), 0))
    assert len(low) > 5
    below, above = envelope_of(function).both_lines(low, high)
    gap = (above.slope - below.slope) * (low + high) / 2 + above.offset - below.offset
    assert (gap <= 1e-6 * (curvature + 1e-2)).all()
