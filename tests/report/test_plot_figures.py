import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import blqq_pymc as bq
from blqq_pymc import plots


def titles(figure):
    return [axes.get_title() for axes in figure.axes]


@pytest.fixture(scope="module")
def wide_fit(model_rows, quick_fit):
    rows = model_rows(300, seed=10)
    rows[[f"noise{j}" for j in range(17)]] = np.random.default_rng(11).standard_normal((300, 17))
    rows["a long question " * 6 + "end"] = 1e6 * rows.pop("w")
    return quick_fit(rows, "z ~ x", "y ~ .", draws=100)


@pytest.mark.parametrize("name", plots.__all__)
def test_plots_draw_names_literally_and_leave_no_trace(name, awkward_fit):
    settings, open_figures = dict(matplotlib.rcParams), plt.get_fignums()
    chosen = {"parameters": "beta_binary"} if name in ("trace", "rank", "autocorrelation") else {}
    figure = getattr(plots, name)(awkward_fit, **chosen)
    assert isinstance(figure, Figure)
    assert figure._repr_png_().startswith(b"\x89PNG")  # as mathtext, the names would not parse
    assert any("$" in text.get_text() for text in figure.findobj(Text))
    assert (dict(matplotlib.rcParams), plt.get_fignums()) == (settings, open_figures)


@pytest.mark.parametrize("standardize", [True, False])
def test_forest_draws_slopes_per_standard_deviation(standardize, model_rows, quick_fit):
    rows = model_rows(200, seed=12).eval("w = 1000 * w")
    fit = quick_fit(rows, standardize=standardize, draws=50)
    slopes = fit.select().query("response == 'continuous'")["mean"].to_numpy()[1:]
    for scaled, spreads in ((True, rows[["x", "w"]].std()), (False, 1)):
        points = plots.forest(fit, scaled=scaled).axes[1].collections[1].get_offsets()
        np.testing.assert_allclose(points[:, 0], slopes * spreads)


def test_forest_keeps_the_clearest_terms_and_its_text_inside(wide_fit):
    figure = plots.forest(wide_fit, max_terms=2)
    names = [text.get_text() for text in figure.axes[1].texts[::2]]
    assert names[0] == "x"
    assert names[1].endswith("question end")
    assert "y (the clearest 2 of 19 terms)" in [text.get_text() for text in figure.texts]
    drawn = figure.get_tightbbox()
    assert 0 <= drawn.x0 < drawn.x1 <= figure.get_figwidth()


def test_default_panels_are_rho_sigma_and_the_worst_mixed(wide_fit):
    shown = titles(plots.trace(wide_fit))
    worst = wide_fit.summary()[["ess_bulk", "ess_tail"]].min(axis=1).idxmin()
    assert len(shown) == 12
    assert {"rho", "sigma", worst} <= set(shown)


def test_parameters_can_be_named(sound_fit):
    assert titles(plots.rank(sound_fit, ["rho", "r"])) == ["rho", "r[binary]", "r[continuous]"]
    with pytest.raises(bq.InputError, match="Did you mean 'sigma'"):
        plots.trace(sound_fit, "sigm")
    with pytest.raises(bq.InputError, match="parameters is empty"):
        plots.trace(sound_fit, [])


def test_chain_plots_show_the_draws(sound_fit):
    draws = sound_fit.record.posterior.variables["rho"]
    np.testing.assert_array_equal(plots.trace(sound_fit, "rho").axes[0].lines[1].get_ydata(), draws[1])

    centred = draws[0] - draws[0].mean()
    direct = [centred[lag:] @ centred[: len(centred) - lag] / (centred @ centred) for lag in range(6)]
    drawn = plots.autocorrelation(sound_fit, "rho", max_lag=5).axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, direct)

    heights, _, floor = plots.rank(sound_fit, "rho").axes[0].patches[0].get_data()
    lowest_share = np.mean(draws[0] < np.quantile(draws, 0.05))
    assert (heights[0] - floor) / (heights - floor).sum() == pytest.approx(lowest_share)
