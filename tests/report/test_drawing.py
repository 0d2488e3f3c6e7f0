import gc
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import pytest
from matplotlib.figure import Figure

from blqq_pymc.report.drawing import SVG_SETTINGS, as_svg, default_style
from blqq_pymc.system.garbage import without_collecting


def figure():
    drawn = Figure((2, 2))
    drawn.text(0, 0.5, "体重 वजन")
    drawn.add_subplot(xticks=[], yticks=[]).plot([1, 2], "o-")
    return drawn


def page_figure(_=None):
    with default_style():
        return as_svg(figure())


@pytest.mark.filterwarnings("error")
def test_text_that_the_font_lacks_stays_text_without_a_warning():
    assert "体重 वजन" in page_figure()


def test_drawing_changes_only_two_svg_settings_and_puts_them_back():
    drawn, seen, before = figure(), [], (dict(matplotlib.rcParams), list(warnings.filters))
    drawn.texts[0].draw = lambda renderer: seen.append((dict(matplotlib.rcParams), list(warnings.filters)))
    with default_style():
        as_svg(drawn)
    assert seen == [(before[0] | SVG_SETTINGS, before[1])]
    assert dict(matplotlib.rcParams) == before[0]


def test_a_users_style_is_set_aside_and_survives_threads():
    plain = page_figure()
    with matplotlib.rc_context({"axes.facecolor": "black", "font.size": 30}):
        styled = dict(matplotlib.rcParams)
        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(page_figure, range(8))) == {plain}
        assert dict(matplotlib.rcParams) == styled
        with default_style():
            matplotlib.rcParams["lines.linewidth"] = 7  # as another thread might
        assert matplotlib.rcParams["lines.linewidth"] == 7


def test_garbage_collection_is_left_as_it_was_found_even_after_an_error():
    with pytest.raises(ZeroDivisionError), without_collecting():
        _ = 1 / gc.isenabled()
    assert gc.isenabled()
    with without_collecting():
        with without_collecting():
            pass
        assert not gc.isenabled()
