"""A guide whose cost does not grow with the rows: a few weighted points for each bin of like rows.

A row's density depends on its probit index and its residual, which change little from draw to draw. So rows
are binned by those, and four points keep each bin's mean and covariance in them. That follows the law's
parameters however far they move. What the bins lose about y's coefficients is added as a quadratic. What they
lose about z's depends too much on the law for that, so the points' indices are jittered apart instead.
"""

import math

import numpy as np

from blqq_pymc.models.design.matrix import DesignMatrix
from blqq_pymc.steps.general import mixture
from blqq_pymc.steps.general.grouped_rows import no_groups
from blqq_pymc.steps.general.rows import HAS_Y, Rows, Table, rows_of
from blqq_pymc.steps.general.surveyor import Surveyor, positive
from blqq_pymc.steps.general.target import Guide, Target

CORNERS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
LOOSE_INDEX = 0.3  # a row whose index is less sure than this, as in a rare level, is kept as it is
PROBES, CURVED_AT = 16, 2
TRIAL_JITTER, FAR = 0.1, 1e9
LINK_WORK = 50  # for one row, in the time that one of its columns takes


def work_of(rows: Rows) -> float:
    return len(rows.tiles) * (rows.tiles.shape[1] + LINK_WORK) + len(rows.segments) * LINK_WORK / 4


def digested(
    target: Target,
    table: Table,
    rates: tuple[float, float] | None,
    untied: np.ndarray,
    precision: np.ndarray,
    width: float,
    kept: float = 0,
) -> Rows:
    """About one untied point, with bins `width` of the predominant component's standard deviations wide.

    At least the share `kept` of the rows, those whose index is least sure, stay as they are.
    """
    p, p1, design = len(target.columns), target.prior.binary_size, table.design
    beta, law, of_z = target.prior.means + untied[:p], untied[p:], design.leading(p1)
    of_y = np.zeros(design.width)
    of_y[target.columns[p1:]] = beta[p1:]
    has_y = table.kinds & HAS_Y > 0
    sharpness = np.where(has_y, min(math.cosh(law[mixture.RHO]), 3), 1) / width
    index = of_z.times(beta[:p1]) * sharpness * (table.signs != 0)
    residual = has_y * (table.y - design.times(of_y)) * sharpness / math.exp(law[mixture.SIGMA])
    keys = 3 * table.kinds + table.signs.astype(np.int64) + 1
    for values in (index, residual):
        keys = (keys << 24) + np.clip(np.floor(values) + (1 << 23), 0, (1 << 24) - 1).astype(np.int64)
    errors = _index_errors(of_z, precision[:p1, :p1])
    is_loose = errors > min(LOOSE_INDEX, np.quantile(errors, 1 - kept))
    _, bins, counts = np.unique(np.where(is_loose, -1 - np.arange(len(keys)), keys), False, True, True)
    return rows_of(_points(table, bins, counts, index, residual), rates)


def corrected(exact: Surveyor, rows: Rows, points: np.ndarray) -> Guide:
    """With what the bins lose, as found at a few untied points. The surveyor must have no ties."""
    p, p1, some = len(exact.target.columns), exact.target.prior.binary_size, points[:CURVED_AT]
    centre, (nothing, spread) = points.mean(axis=0), np.zeros((2, len(exact.units), len(exact.units)))
    rough = exact.of(plain := Guide(rows, centre, 0 * centre, nothing, nothing, no_groups()))
    # The bins lose nothing of the intercepts, which can go so far that any error there would tell.
    is_lost = np.isin(np.arange(len(centre)), np.setdiff1d(np.arange(p), exact.target.intercepts))
    lost = (exact.curvature(some, p) - rough.curvature(some, p)) * np.outer(is_lost, is_lost)
    lost = positive(lost, exact.units)
    slope = np.nan_to_num(exact(points)[1] - rough(points)[1]).mean(axis=0) * is_lost
    # From a distant centre, every point gets the same jitter, which shows the rows' curvature in that.
    spread[0, 0], far = (TRIAL_JITTER / FAR) ** 2, centre + FAR * (np.arange(len(centre)) == 0)
    fall = rough(some)[0] - exact.of(plain._replace(centre=far, spread=spread))(some)[0]
    information, spread = 2 * fall.mean() / TRIAL_JITTER**2, nothing.copy()
    if information > 1:  # or else the jitter has too little to work on, as under separation
        spread[:p1, :p1], lost[:p1, :p1] = lost[:p1, :p1] / information, 0
    return Guide(rows, centre, slope, lost, spread, plain.groups)


def _index_errors(design: DesignMatrix, precision: np.ndarray) -> np.ndarray:
    """Roughly. The probes are fixed, so that the same rows always get the same guide."""
    noise = np.random.default_rng(0).standard_normal((len(precision), PROBES))
    probes = np.linalg.solve(np.linalg.cholesky(precision).T, noise)
    return np.sqrt(sum(design.times(probe) ** 2 for probe in probes.T) / PROBES)


def _points(table: Table, bins: np.ndarray, counts: np.ndarray, *coordinates: np.ndarray) -> Table:
    """Each is a weighted mean of its bin's rows. A bin of four rows or fewer keeps them."""
    totals = np.bincount(bins, table.weights)
    shares, scores = table.weights / totals[bins], list[np.ndarray]()
    for values in coordinates:
        score = values - np.bincount(bins, shares * values)[bins]
        for earlier in scores:
            score = score - earlier * np.bincount(bins, shares * score * earlier)[bins]
        scores.append(score / np.sqrt(np.bincount(bins, shares * score**2) + 1e-12)[bins])
    is_large = counts > len(CORNERS)
    (kept,), (large,), design = np.nonzero(~is_large[bins]), is_large.nonzero(), table.design
    member = np.empty(len(counts), np.intp)
    member[bins] = np.arange(len(bins))
    x, y = [design.at(kept).spelled_out()], [table.y[kept]]
    for corner in CORNERS:
        weights = shares * (1 + corner[0] * scores[0] + corner[1] * scores[1])
        x.append(design.sums_by(bins, weights)[large])
        y.append(np.bincount(bins, weights * table.y)[large])
    like = np.r_[kept, np.tile(member[large], len(CORNERS))]
    weights = np.r_[table.weights[kept], np.tile(totals[large] / len(CORNERS), len(CORNERS))]
    # The jitter's signs alternate from bin to bin, so that its odd powers cancel.
    parity = 1 - 2 * (sum(np.floor(values[member[large]]) for values in coordinates) % 2)
    jitter = np.r_[np.zeros(len(kept)), np.outer(CORNERS.prod(axis=1), parity).ravel()]
    points = DesignMatrix.of(np.column_stack([np.vstack(x), jitter]))
    return Table(points, np.concatenate(y), table.signs[like], weights, table.kinds[like])
