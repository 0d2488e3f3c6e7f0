"""A surrogate likelihood whose cost does not grow with the rows: a coreset of a few weighted points.

A row's density depends on its probit index and its residual, which change little from draw to draw. So rows
are binned by those two, and four points keep each bin's mean and covariance. That stays accurate however far
the law's own parameters move.

Binning loses information about the coefficients. For y's, a quadratic puts it back. For z's, the loss depends
too much on the law for that, so the points' indices are jittered apart, more as the coefficients move away.
"""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Matrix, Struct, Vector
from blqq_pymc.models.design.matrix import DesignMatrix
from blqq_pymc.steps.engine.kernel import Terms
from blqq_pymc.steps.engine.law import HAS_Y, SIGN, Y
from blqq_pymc.steps.engine.likelihood import Evaluation, Likelihood, Query
from blqq_pymc.steps.engine.normal import CompiledNormal
from blqq_pymc.steps.engine.rows import RowPass, Rows, add_gradient, begin_pass, sum_rows
from blqq_pymc.steps.engine.target import LogDensity
from blqq_pymc.steps.numerics.linear_algebra import dot, multiply
from blqq_pymc.steps.numerics.newton import positive_definite

# Ever finer coresets: their bins' width for 10,000 rows or fewer, and the share of rows that they keep.
FINENESSES = ((0.8, 0.0), (0.7, 0.05), (0.5, 0.15))
LEAST_SAVING = 2.0  # for which a coreset is worth its exact decisions
CORNERS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
LOOSE_INDEX = 0.3  # a row whose index is less sure than this, as in a rare level, is kept as it is
PROBES, CURVED_AT = 16, 2
TRIAL_JITTER, FAR = 0.1, 1e9


class Coreset(NamedTuple):
    """With δ the way from `centre` to the point, it adds δ'(slope − curvature δ/2) to its rows' likelihood.

    The rows' last column is the jitter's sign, and has the probit coefficient √(δ' spread δ).
    """

    law: CompiledNormal
    rows: Rows
    centre: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    spread: np.ndarray

    def likelihood(self) -> Likelihood:
        law, spare = self.law, np.zeros((3, self.law.size))
        work = RowPass.over(self.rows, law.problem, law.kernel)
        own = _Corrected(work, self.centre + law.means, self.slope, self.curvature, self.spread, *spare)
        return Likelihood(Evaluation.of(_evaluate, own), self.rows.work(law.work_of_tile))


class _Corrected(Struct):
    work: RowPass
    centre: Vector
    slope: Vector
    curvature: Matrix
    spread: Matrix
    way: Vector  # δ, and its products with the two matrices
    pull: Vector
    outward: Vector


@compiled_once
def _evaluate(own: _Corrected, query: Query) -> float:
    work, last = own.work, own.work.rows.tiles.shape[1] - 1
    for j in range(len(work.column_of)):
        own.way[j] = query.point[j] - own.centre[j]
    multiply(own.curvature, own.way, own.pull)
    multiply(own.spread, own.way, own.outward)
    begin_pass(work, query.point)
    jitter = work.coefficients[0, last] = math.sqrt(abs(dot(own.way, own.outward)) + 1e-300)
    value = sum_rows(work, query.with_gradient)
    add_gradient(work, query.gradient)
    for j in range(len(work.column_of)):
        query.gradient[j] += (
            own.slope[j] - own.pull[j] + work.by_coefficients[0, last] / jitter * own.outward[j]
        )
    return value + dot(own.way, own.slope) - 0.5 * dot(own.way, own.pull)


def coreset_about(
    law: CompiledNormal, exact: LogDensity, points: np.ndarray, precision: np.ndarray, fineness: int
) -> Coreset | None:
    if fineness >= len(FINENESSES):
        return None
    width, kept = FINENESSES[fineness]
    width *= min(1, 1e4 / law.problem.size) ** 0.2
    rows = binned_rows(law, np.median(points, axis=0), precision, width, kept)
    if LEAST_SAVING * rows.work(law.work_of_tile) > exact.likelihood.work:
        return None
    return corrected(law, exact, rows, points)


def binned_rows(
    law: CompiledNormal, point: np.ndarray, precision: np.ndarray, width: float, kept: float = 0
) -> Rows:
    """About one point, with bins `width` of the predominant component's standard deviations wide.

    At least the share `kept` of the rows, those whose index is least sure, stay as they are.
    """
    terms, p1 = law.terms(), law.problem.binary_size
    index, mean = law.problem.linear_predictors(point + law.means, terms.design)
    has_y, signs = terms.kinds & HAS_Y > 0, terms.observed[SIGN]
    sharpness = np.where(has_y, min(math.cosh(point[law.atanh_rho]), 3), 1) / width
    index *= sharpness * (signs != 0)
    residual = has_y * (terms.observed[Y] - mean) * sharpness / math.exp(point[law.log_sigma])
    keys = 3 * terms.kinds + signs.astype(np.int64) + 1
    for values in (index, residual):
        keys = (keys << 24) + np.clip(np.floor(values) + (1 << 23), 0, (1 << 24) - 1).astype(np.int64)
    errors = _index_errors(terms.design.leading(p1), precision[:p1, :p1])
    is_loose = errors > min(LOOSE_INDEX, np.quantile(errors, 1 - kept))
    _, bins, counts = np.unique(np.where(is_loose, -1 - np.arange(len(keys)), keys), False, True, True)
    return Rows.of(_points(terms, bins, counts, index, residual))


def corrected(law: CompiledNormal, exact: LogDensity, rows: Rows, points: np.ndarray) -> Coreset:
    """With what the bins lose, as found at a few points."""
    p1, some = law.problem.binary_size, points[:CURVED_AT]
    centre, (nothing, spread) = points.mean(axis=0), np.zeros((2, law.size, law.size))
    plain = Coreset(law, rows, centre, 0 * centre, nothing, nothing)
    rough = exact.of(plain.likelihood())
    # The bins lose nothing of the intercepts, which can go so far that any error there would tell.
    is_lost = np.isin(np.arange(law.size), np.setdiff1d(np.arange(law.p), law.intercepts))
    lost = (exact.curvature(some, law.p) - rough.curvature(some, law.p)) * np.outer(is_lost, is_lost)
    lost = positive_definite(lost, exact.units)
    slope = np.nan_to_num(exact(points)[1] - rough(points)[1]).mean(axis=0) * is_lost
    # From a distant centre, every point gets the same jitter, which shows the rows' curvature in that.
    spread[0, 0] = (TRIAL_JITTER / FAR) ** 2
    jittered = plain._replace(centre=centre + FAR * (np.arange(law.size) == 0), spread=spread)
    fall = rough(some)[0] - exact.of(jittered.likelihood())(some)[0]
    information, spread = 2 * fall.mean() / TRIAL_JITTER**2, nothing.copy()
    if information > 1:  # or else the jitter has too little to work on, as under separation
        spread[:p1, :p1] = lost[:p1, :p1] / information
        lost[:p1, :p1] = 0
    return Coreset(law, rows, centre, slope, lost, spread)


def _index_errors(design: DesignMatrix, precision: np.ndarray) -> np.ndarray:
    """Roughly. The probes are fixed, so that the same rows always get the same coreset."""
    noise = np.random.default_rng(0).standard_normal((len(precision), PROBES))
    probes = np.linalg.solve(np.linalg.cholesky(precision).T, noise)
    return np.sqrt(sum(design.times(probe) ** 2 for probe in probes.T) / PROBES)


def _points(terms: Terms, bins: np.ndarray, counts: np.ndarray, *coordinates: np.ndarray) -> Terms:
    """Each is a weighted mean of its bin's rows. A bin of four rows or fewer keeps them."""
    totals = np.bincount(bins, terms.weights)
    shares, scores = terms.weights / totals[bins], list[np.ndarray]()
    for values in coordinates:
        score = values - np.bincount(bins, shares * values)[bins]
        for earlier in scores:
            score = score - earlier * np.bincount(bins, shares * score * earlier)[bins]
        scores.append(score / np.sqrt(np.bincount(bins, shares * score**2) + 1e-12)[bins])
    is_large = counts > len(CORNERS)
    (kept,), (large,), design = np.nonzero(~is_large[bins]), is_large.nonzero(), terms.design
    member = np.empty(len(counts), np.intp)
    member[bins] = np.arange(len(bins))
    x, y = [design.at(kept).spelled_out()], [terms.observed[Y][kept]]
    for corner in CORNERS:
        weights = shares * (1 + corner[0] * scores[0] + corner[1] * scores[1])
        x.append(design.sums_by(bins, weights)[large])
        y.append(np.bincount(bins, weights * terms.observed[Y])[large])
    like = np.r_[kept, np.tile(member[large], len(CORNERS))]
    weights = np.r_[terms.weights[kept], np.tile(totals[large] / len(CORNERS), len(CORNERS))]
    # The jitter's signs alternate from bin to bin, so that its odd powers cancel.
    parity = 1 - 2 * (sum(np.floor(values[member[large]]) for values in coordinates) % 2)
    jitter = np.r_[np.zeros(len(kept)), np.outer(CORNERS.prod(axis=1), parity).ravel()]
    points = DesignMatrix.of(np.column_stack([np.vstack(x), jitter]))
    return Terms(
        points, np.array([np.concatenate(y), terms.observed[SIGN, like]]), weights, terms.kinds[like]
    )
