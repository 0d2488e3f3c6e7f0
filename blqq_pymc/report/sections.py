"""What a section of the page is made of."""

import base64
import io
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure

from blqq_pymc.report.tables import Table

# Text stays text, so that the browser finds glyphs that matplotlib's font lacks. The salt fixes the ids.
SVG_SETTINGS: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "blqq"}
RASTER_DPI = 130


class Image(NamedTuple):
    source: str
    description: str


class Section(NamedTuple):
    anchor: str
    title: str
    paragraphs: Sequence[str]
    image: Image | None = None
    tables: Sequence[Table] = ()


def embedded(figure: Figure, description: str) -> Image:
    drawing = io.BytesIO()
    with matplotlib.rc_context(SVG_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font|Matplotlib currently does not support")
        figure.savefig(drawing, format="svg", dpi=RASTER_DPI, metadata={"Date": None})
    return Image(f"data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}", description)
