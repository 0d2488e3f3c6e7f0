"""Drawing the page's figures with the least disturbance to settings that all threads share."""

import io
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.backends.backend_mixed import MixedModeRenderer
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.figure import Figure
from matplotlib.textpath import text_to_path

RASTER_DPI = 130
POINTS_PER_INCH = 72
# The groups of settings that change how the page's figures look.
STYLE = re.compile(
    r"(axes|errorbar|font|grid|hatch|image|legend|lines|markers|mathtext|patch|path|scatter|text|[xy]tick)\."
    r"|figure\.(facecolor|edgecolor|frameon|title|label|subplot)|svg\.image_inline"
)
# Text stays text, so that the browser finds glyphs that matplotlib's font lacks; and ids are repeatable.
SVG_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "blqq"}
_ONE_PAGE_AT_A_TIME = threading.RLock()


@contextmanager
def default_style() -> Iterator[None]:
    """Set aside the user's own style, if there is one. Matplotlib has no way to do so for a single figure.

    `rc_context` would put back every setting, and so undo what other threads had set meanwhile.
    """
    current: Any = matplotlib.rcParams
    default: Any = matplotlib.rcParamsDefault
    wanted = {key: default[key] for key in default if STYLE.match(key)} | SVG_SETTINGS
    with _ONE_PAGE_AT_A_TIME:
        own = {key: current[key] for key in wanted if current[key] != wanted[key]}
        try:
            current.update({key: wanted[key] for key in own})
            yield
        finally:
            current.update({key: value for key, value in own.items() if current[key] == wanted[key]})


def as_svg(figure: Figure) -> str:
    """What `savefig` would write, without its warnings of missing glyphs."""
    drawing, inches = io.StringIO(), figure.get_size_inches()
    figure.set_dpi(POINTS_PER_INCH)
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if not axis.get_label_text():
            axis.set_label_coords(0, 0)  # or every tick would be measured, to place a label that is empty
    width, height = inches * POINTS_PER_INCH
    vector = _PageRenderer(width, height, drawing, image_dpi=RASTER_DPI, metadata={"Date": None})
    renderer: Any = MixedModeRenderer(figure, inches[0], inches[1], RASTER_DPI, vector)
    figure.draw(renderer)
    renderer.finalize()
    return drawing.getvalue()


class _PageRenderer(RendererSVG):
    def get_text_width_height_descent(self, s: str, prop: Any, ismath: Any) -> tuple[float, float, float]:
        return _extent(s, prop.copy(), ismath)


@lru_cache(maxsize=1024)  # the figures share most of their text
def _extent(text: str, prop: Any, ismath: Any) -> tuple[float, float, float]:
    font = font_manager.get_font(font_manager.findfont(prop))
    measured = "".join(letter if font.get_char_index(ord(letter)) else "W" for letter in text)
    return text_to_path.get_text_width_height_descent(measured, prop, ismath)
