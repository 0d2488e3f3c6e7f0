"""What all the plots share: the figure, the colours, and labels that stay literal."""

import io
import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

WIDTH = 10.0  # inches
BLUE, RED, GREY, PALE_BLUE = "#0072b2", "#d55e00", "#7a7f87", "#b9d8ea"
SMALL = 8.5  # points
# Users' names are neither mathtext nor TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


class StandaloneFigure(Figure):
    """Shows itself in a notebook, which a plain Figure does only once pyplot has been used."""

    @classmethod
    def of_height(cls, inches: float) -> Figure:
        figure = cls((WIDTH, inches))
        # Plots place their own axes: a layout engine takes longer over a dozen than drawing them does.
        figure.set_layout_engine("none")
        return figure

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def fitted(name: str, width: int, lines: int = 1) -> str:
    """A name in at most `lines` of `width`. The middle gives way, since names often differ at the end."""
    name = "".join(character if character.isprintable() else " " for character in name)
    if len(name) > (room := width * lines):
        name = f"{name[: room // 2 - 1]}…{name[room // 2 - room :]}"
    wrapped = textwrap.wrap(name, width)
    if len(wrapped) > lines:
        wrapped = [name[start : start + width] for start in range(0, len(name), width)]
    return "\n".join(wrapped)


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=SMALL)
