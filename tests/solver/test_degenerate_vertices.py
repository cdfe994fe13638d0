"""Vertices at which more kinks meet than there are variables."""

import numpy as np
import pytest
from omlt.neuralnet import ReluBigMFormulation

from tests.models import small, solve, values
from tests.support.generated import exact_optimum


def blank_image(seed, cost_of_ink):
    """Filters with no bias over 60 blank pixels: at 0 every one of them sits on its kink."""
    rng, pixels = np.random.default_rng(seed), 60
    filters = np.zeros((pixels - 2, pixels))
    for k, row in enumerate(filters):
        row[k : k + 3] = rng.normal(size=3)
    gains = -abs(rng.normal(size=len(filters)))
    # What a pixel can gain through the filters, alone or with others, is at most this.
    ink = cost_of_ink * (-gains @ np.maximum(filters, 0)) + 1e-3
    hidden = np.vstack([filters, ink]), np.r_[np.zeros(len(filters)), 1.0]
    return [hidden, (np.r_[gains, 1][None], np.zeros(1))]


@pytest.mark.parametrize("seed", range(3))
def test_a_blank_image_that_is_optimal_is_certified(seed):
    model = small(blank_image(seed, 1.0), lower=0, upper=1e-3)
    results = solve(model, starts=8)
    assert results.solution_status.name == "optimal"
    assert not values(model.nn.inputs).any()


@pytest.mark.parametrize("seed", range(3))
def test_a_blank_image_that_is_not_optimal_is_left(seed):
    layers = blank_image(seed, 0.9)
    model = small(layers, lower=0, upper=1)
    model.nn.inputs.set_values(dict.fromkeys(range(60), 0))
    found = solve(model, starts=1).incumbent_objective
    optimum = exact_optimum(small(layers, lower=0, upper=1, formulation=ReluBigMFormulation))
    assert optimum - 1e-6 <= found < 1 - 0.01
