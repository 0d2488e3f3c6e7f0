"""Warm-up's metric."""

import numpy as np
import pytest

from blqq_pymc.steps.engine.tuning import _widened

pytestmark = pytest.mark.one_stack

# One coefficient and one other coordinate, which the likelihood barely tells apart.
CURVATURE, FREE = np.array([[1.0, 0.95], [0.95, 1.0]]), np.ones(2)
WIDE_DRAWS = 10 * np.random.default_rng(0).standard_normal((200, 2))


@pytest.mark.parametrize("usual_precision", [0.01, 1.0, 100.0])
def test_a_widened_metric_stays_positive_definite_when_the_prior_flattens(usual_precision):
    wider, lengthening = _widened(CURVATURE, np.array([usual_precision]), WIDE_DRAWS, FREE)
    assert lengthening > 1
    assert wider[1, 1] < CURVATURE[1, 1]
    assert np.linalg.eigvalsh(wider).min() > 0
