"""The room that one call of a kernel works in. Each line has a tile to spare beyond the draws."""

from typing import NamedTuple

import numpy as np

from blqq_pymc.answers.compiled.chances import MOST_TERMS
from blqq_pymc.answers.compiled.layout import room
from blqq_pymc.answers.compiled.risk_series import SERIES_SHAPE
from blqq_pymc.answers.compiled.vectors import TILE
from blqq_pymc.compiler.simd import padded

ROWS_TOGETHER = 8


class Work(NamedTuple):
    binary: np.ndarray  # the indices, by (row, draw)
    continuous: np.ndarray
    values: np.ndarray  # (row, draw)
    is_done: np.ndarray  # by row
    picks: np.ndarray
    outcomes: np.ndarray  # for each repeat of the noise
    terms: np.ndarray  # of a chance's series
    series: np.ndarray  # of a risk's


def work_for(draws: int, repeats: int = 1) -> Work:
    width = padded(draws, TILE) + TILE
    binary, continuous, values = room(3, ROWS_TOGETHER, width)
    outcomes, terms, series = room(width * repeats), room(MOST_TERMS), room(*SERIES_SHAPE)
    is_done, picks = np.zeros(ROWS_TOGETHER, bool), np.zeros(width, np.uintp)
    return Work(binary, continuous, values, is_done, picks, outcomes, terms, series)
