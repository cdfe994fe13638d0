"""Each activation's derivatives against finite differences, and its interval against samples."""

import numpy as np
import pytest

from omlt_dca.network.activations import ACTIVATIONS, power

FUNCTIONS = ACTIVATIONS | {f"power {p}": power(p) for p in (3, 4, -2, -3, 0.6, 1.3, -0.5)}
STEP = 1e-6


def arguments(name, rng, count=200):
    """Points inside the domain, and clear of a kink or a pole at 0."""
    low, high = np.clip(getattr(FUNCTIONS[name], "domain", (-4, 4)), -4, 4)
    points = rng.uniform(low + 0.1, high - 0.1, (1 + (name == "product"), count))
    return np.where(abs(points) < 0.1, 0.5, points)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_slopes_and_curvatures_match_finite_differences(name):
    f, x = FUNCTIONS[name], arguments(name, np.random.default_rng(0))

    def slopes(x):
        return np.array(f.slopes(f.evaluate(*x), *x))

    curvatures = f.curvatures(f.evaluate(*x), *x)
    for j, step in enumerate(STEP * np.eye(len(x))[:, :, None]):
        rise = (f.evaluate(*(x + step)) - f.evaluate(*(x - step))) / (2 * STEP)
        np.testing.assert_allclose(slopes(x)[j], rise, rtol=1e-6, atol=1e-7)
        bends = (slopes(x + step) - slopes(x - step)) / (2 * STEP)
        for i in range(j + 1):
            np.testing.assert_allclose(curvatures.get((i, j), 0), bends[i], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_interval_holds_every_value_and_little_more(name):
    f, rng = FUNCTIONS[name], np.random.default_rng(1)
    low, high = np.sort([arguments(name, rng), arguments(name, rng)], axis=0)
    least, most = f.interval(*zip(low, high, strict=True))

    a = np.linspace(low[0], high[0], 2001)
    values = np.vstack([f.evaluate(a, *operands) for operands in (low[1:], high[1:])])
    assert (least <= values).all() and (values <= most).all()
    closed = np.isfinite(least + np.where(np.isinf(most), np.nan, most))
    assert closed.sum() > 50
    np.testing.assert_allclose(least[closed], values.min(axis=0)[closed], atol=1e-4)
    np.testing.assert_allclose(most[closed], values.max(axis=0)[closed], atol=1e-4)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_open_interval_holds_every_value(name):
    f, x = FUNCTIONS[name], arguments(name, np.random.default_rng(2))
    least, most = f.interval(*[(np.array([-np.inf]), np.array([np.inf]))] * len(x))
    assert (least <= f.evaluate(*x)).all() and (f.evaluate(*x) <= most).all()


@pytest.mark.parametrize("name", ["gelu", "gelu_tanh", "silu", "mish"])
def test_a_turning_point_is_flat(name):
    f = ACTIVATIONS[name]
    a = np.array(f.turning_points)
    assert abs(f.slopes(f.evaluate(a), a)[0]) < 1e-12
