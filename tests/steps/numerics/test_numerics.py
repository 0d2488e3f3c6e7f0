import platform
import re

import numba
import numpy as np
import pytest
from scipy import stats
from scipy.special import erfcx, log_ndtr

from blqq_pymc.compiler.simd import TILE
from blqq_pymc.steps.chains.latents import draw_signed_normals
from blqq_pymc.steps.collapsed.moments import moments_of
from blqq_pymc.steps.collapsed.rows import BOTH_SEEN, SAMPLED_GIVEN_Y, Rows, chunk_pass
from blqq_pymc.steps.engine.normal import normal_kernel
from blqq_pymc.steps.numerics.link import apply_link, link_table


@pytest.mark.parametrize("mean", [3.0, 0.0, -0.2, -0.31, -2.0, -8.0, -40.0])
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_truncated_normals_are_finite_and_exact_far_out(mean, sign):
    count = 20_000
    draws = np.full(count, 2 * sign * mean)
    draw_signed_normals(draws, np.full(count, 2.0), np.full(count, sign), np.random.default_rng(0))
    assert np.isfinite(draws).all()
    assert (sign * draws > 0).all()
    assert stats.kstest(sign * draws / 2, stats.truncnorm(-mean, np.inf, loc=mean).cdf).pvalue > 1e-4


def tile_of_ones(rates=None):
    segments = np.array([[SAMPLED_GIVEN_Y if rates else BOTH_SEEN, 0, 0, 1, TILE]]).T
    links = np.stack([link_table(), link_table(rates)])
    return Rows(
        np.ones((1, 1, TILE)), *segments, np.arange(1), np.zeros((1, 4)), -1, links, False, 0, np.zeros(0)
    )


def link_at(t, rates=None):
    moments = moments_of(tile_of_ones(rates), np.arange(1), np.full((1, 2, 4), t))
    return moments.values[0] / TILE, moments.gradients[0, 0] / TILE


def test_log_phi_and_its_slope_are_exact_into_both_tails():
    grid = np.r_[np.linspace(-45, 45, 4001), -12 + np.array([-1e-9, 0, 1e-9]), -1e3, -1e7, 1e7]
    values, slopes = np.transpose([link_at(t) for t in grid])
    np.testing.assert_allclose(values, log_ndtr(grid), rtol=1e-14, atol=1e-14)
    np.testing.assert_allclose(slopes, np.sqrt(2 / np.pi) / erfcx(-grid / np.sqrt(2)), rtol=1e-10, atol=1e-11)
    assert np.isnan(link_at(np.nan)[0])


@pytest.mark.parametrize("rates", [(0.07, 1.0), (1.0, 1e-6)])
def test_the_chance_of_being_sampled_is_exact(rates):
    grid = np.linspace(-20, 20, 2001)
    expected = np.logaddexp(np.log(rates[0]) + log_ndtr(-grid), np.log(rates[1]) + log_ndtr(grid))
    np.testing.assert_allclose([link_at(t, rates)[0] for t in grid], expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize(("function", "width"), [(apply_link, 4), (chunk_pass, 16), (normal_kernel, 16)])
def test_the_passes_over_rows_are_vectorised(function, width):
    uncached = numba.njit(function.signature)(function.__wrapped__)  # cached code cannot be inspected
    (signature,) = uncached.signatures
    assert re.search(rf"fmul[a-z ]* <{width} x double>", uncached.inspect_llvm(signature))
    if platform.machine() in ("x86_64", "AMD64"):
        assert len(re.findall(r"(?:fmadd\d+|mul)pd", uncached.inspect_asm(signature))) >= 4
