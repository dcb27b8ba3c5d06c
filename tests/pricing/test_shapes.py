"""The shape types are enforced while the tests run."""

import numpy as np
import pytest
from jaxtyping import TypeCheckError

from marketron_bayes.dynamics.simulation import paths
from marketron_bayes.pricing import accurate, black, valuation


def test_a_wrong_shape_is_caught(truth):
    with pytest.raises(TypeCheckError, match="shocks"):
        paths(truth, np.linspace(0, 1, 5), np.zeros((5, 2, 3)))
    with pytest.raises(TypeCheckError, match="payoff"):
        valuation.risk_premiums(truth, np.zeros((3, 2)), 0.5, 0.0, 0.0, 1.0)
    with pytest.raises(TypeCheckError, match="'k'"):
        accurate.smile(truth, 0.5, np.zeros((2, 3)), 0.0, 0.0, None)
    with pytest.raises(TypeCheckError, match="'s'"):
        black.vega(np.zeros(3), np.ones(2))
