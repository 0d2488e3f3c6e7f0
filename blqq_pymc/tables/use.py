"""What the formulas do with a column, which decides how it is read."""

from dataclasses import dataclass, field


@dataclass
class Use:
    is_exact: bool = False  # its last digit may matter, as in a comparison
    is_quantity: bool = False  # it appears other than in C(...) or a comparison with a value
    is_text: bool = False  # it is compared with a string, or has string methods called
    is_ranked: bool = False  # it is compared with a string by < or the like
    may_be_censored: bool = False  # it is the continuous response, and cells such as <0.5 are limits
    values: list[float | str] = field(default_factory=list)  # those that it is expected to have


def marks_column(name: str) -> str:
    """The column that is read beside one with cells such as <0.5. It has −1 for <, 1 for >, and else 0."""
    return f"{name} (< or >)"
