import arviz as az
import numpy as np
import pytest
from fits import quiet_fit
from scipy import signal
from simulator import table

from blqq_pymc.steps.chains.diagnostics import mixing


@pytest.mark.parametrize("shape", [(4, 1000), (2, 334), (3, 20), (2, 6000)])
@pytest.mark.parametrize("memory", [-0.5, 0.0, 0.9, 0.999])
def test_ess_and_rhat_equal_arviz(shape, memory):
    rng = np.random.default_rng(1)
    smooth = signal.lfilter([1], [1, -memory], rng.normal(size=shape))
    for draws in (
        smooth,
        smooth.round(),
        np.exp(smooth / smooth.std() * np.arange(1, shape[0] + 1)[:, None]),
    ):
        expected = az.ess(draws), az.ess(draws, method="tail", prob=(0.05, 0.95)), az.rhat(draws)
        np.testing.assert_allclose(mixing([draws])[0], np.array(expected, dtype=float), rtol=1e-6)


def test_the_documented_arviz_call_gives_the_summarys_tail_ess():
    fit = quiet_fit(table(50), draws=300)
    tail = az.ess(fit.idata, method="tail", prob=(0.05, 0.95))
    for name in ("sigma", "rho"):
        assert fit.summary()["ess_tail"][name] == pytest.approx(float(tail[name]), rel=1e-6)
