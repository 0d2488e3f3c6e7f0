"""Heckman's sample selection model: y is seen in only one class of z."""

from dataclasses import dataclass

from blqq_pymc.errors import counted

STRAYS = 0.01  # the share of a class that may have y, as by miscoding, while it counts as unseen


@dataclass(frozen=True)
class SampleSelection:
    """Which rows have y, and the words for that."""

    selected_class: int  # the z at which y is seen
    is_corrected: bool  # or else ρ is 0, and this is a two-part model
    y: str
    selected: str  # such as "works = 1"
    unselected: str
    strays: int  # unselected rows that have y all the same
    gaps: int  # selected rows that lack it

    @property
    def title(self) -> str:
        return "Sample selection model" if self.is_corrected else "Two-part model"

    @property
    def pattern(self) -> str:
        exceptions = f" (but for {counted(self.strays, 'row')})" if self.strays else ""
        return f"{self.y} is seen only where {self.selected}{exceptions}"

    @property
    def notice(self) -> str:
        if self.is_corrected:
            return (
                f"{self.pattern}, so this is Heckman's sample selection model. The coefficients of "
                f"{self.y} describe all rows, selected or not."
            )
        return (
            f"{self.pattern}, and rho is fixed at 0, so this is a two-part model. The coefficients of "
            f"{self.y} describe the selected rows, with no correction for selection."
        )


def selected_class(sizes: tuple[int, int], with_y: tuple[int, int]) -> int | None:
    """The one class of z that has y, if the other has next to none. Both counts are by class."""
    unseen = [seen <= STRAYS * size for size, seen in zip(sizes, with_y, strict=True)]
    if all(unseen) and 0 in with_y:  # y is scarce in the selected class too
        unseen = [not seen for seen in with_y]
    return unseen.index(False) if unseen.count(True) == 1 else None
