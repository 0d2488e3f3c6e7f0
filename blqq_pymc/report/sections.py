"""What a section of the page is made of."""

import base64
from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.figure import Figure

from blqq_pymc.report.drawing import as_svg
from blqq_pymc.report.tables import Table


class Image(NamedTuple):
    source: str
    description: str


class Section(NamedTuple):
    anchor: str
    title: str
    paragraphs: Sequence[str]
    image: Image | None = None
    tables: Sequence[Table] = ()
    is_folded: bool = False  # until the reader opens it


def embedded(figure: Figure, description: str) -> Image:
    drawing = base64.b64encode(as_svg(figure).encode()).decode()
    return Image(f"data:image/svg+xml;base64,{drawing}", description)
