"""A network's derivatives against finite differences."""

import numpy as np
import pytest

from omlt_dca.network.expansion import Expansion, dependence
from omlt_dca.network.matrices import to_dense
from tests.support.networks import finite_differences, mixed_network


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_jacobian_adjoint_and_hessian(seed, dense):
    network, rng = mixed_network(seed), np.random.default_rng(seed)
    x, weights = rng.normal(size=3), rng.normal(size=2)
    point = Expansion(network, x, dense)
    jacobian = finite_differences(network.forward, x)
    hessian = finite_differences(lambda x: Expansion(network, x, dense).adjoints(weights)[0], x)
    assert abs(hessian).max() > 1e-4
    np.testing.assert_allclose(to_dense(point.jacobian), jacobian, atol=1e-7)
    np.testing.assert_allclose(point.adjoints(weights)[0], weights @ jacobian, atol=1e-7)
    np.testing.assert_allclose(to_dense(point.hessian(weights)), hessian, atol=1e-7)
    pattern = dependence(network, dense)
    assert to_dense(pattern.jacobian)[jacobian != 0].all()
    assert to_dense(pattern.hessian(np.ones(2)))[hessian != 0].all()
