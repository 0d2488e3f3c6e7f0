"""Weighted sums over rows for each draw, as `draw_sums` defines them. Each kernel adds to `out`."""

import numpy as np

from blqq_pymc.answers.compiled.chances import add_chances
from blqq_pymc.answers.compiled.indices import fill_indices, index_at
from blqq_pymc.answers.compiled.layout import Components, Regression, RiskRule, SparseRows
from blqq_pymc.answers.compiled.risks import fill_risks
from blqq_pymc.answers.compiled.vectors import TILE, load_tile, tile_of
from blqq_pymc.answers.compiled.work import ROWS_TOGETHER, Work
from blqq_pymc.compiler.compilation import kernel
from blqq_pymc.compiler.simd import store
from blqq_pymc.compiler.special import ROOT_TWO_PI, bell


@kernel
def chances(binary: Regression, law: Components, weights: np.ndarray, work: Work, out: np.ndarray) -> None:
    for top in range(0, len(weights), ROWS_TOGETHER):
        for i in range(fill_indices(binary, top, work.binary)):
            add_chances(work.binary[i], law, weights[top + i], work.terms, out)


@kernel
def slopes(binary: Regression, law: Components, weights: SparseRows, out: np.ndarray) -> None:
    """`out` has a line for each column of the weights."""
    for first in range(0, law.draws, TILE):
        for row in range(len(weights.starts) - 1):
            index, slope = index_at(binary, row, first), tile_of(0.0)
            for at in range(first, law.share.size, law.share.shape[1]):
                slope += load_tile(law.share, at) * bell(index + load_tile(law.binary_shift, at))
            for entry in range(weights.starts[row], weights.starts[row + 1]):
                at = weights.columns[entry] * out.shape[1] + first
                store(out, at, load_tile(out, at) + weights.values[entry] * (1 / ROOT_TWO_PI) * slope)


@kernel
def risks(
    binary: Regression,
    continuous: Regression,
    limits: np.ndarray,
    law: Components,
    rule: RiskRule,
    weights: np.ndarray,
    work: Work,
    out: np.ndarray,
) -> None:
    for top in range(0, len(weights), ROWS_TOGETHER):
        for i in range(fill_risks(binary, continuous, limits, top, law, rule, work)):
            for first in range(0, law.draws, TILE):
                store(out, first, load_tile(out, first) + weights[top + i] * load_tile(work.values[i], first))
