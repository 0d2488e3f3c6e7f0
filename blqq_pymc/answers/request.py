"""The settings that answers for many rows share."""

from dataclasses import dataclass

from blqq_pymc.errors import require_choice
from blqq_pymc.tables import MissingCodes, ReadOptions


@dataclass(frozen=True)
class Request:
    prob: float
    selected: bool
    draws: int | None
    read: ReadOptions | None
    progressbar: bool
    missing_codes: MissingCodes | None = None
    summary: bool = True  # or else the draws are wanted

    def __post_init__(self) -> None:
        require_choice("summary", self.summary, (True, False))
