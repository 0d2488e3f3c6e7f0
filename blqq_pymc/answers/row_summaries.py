"""For a block of new rows, the means and intervals over the posterior's draws."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from blqq_pymc.answers.joint_risk import JointRisk
from blqq_pymc.models.laws.row_law import Indices, Noise, PredictiveLaw

BLOCK_CELLS = 1 << 16  # rows times draws, so that a block stays in cache
COMPILED_BLOCK_CELLS = 1 << 21  # compiled code holds only a few of its rows at once
LEAST_NOISE_POINTS = 2000
PREDICTION_COLUMNS = [
    *(name + suffix for name in ("probability", "mean") for suffix in ("", "_lower", "_upper")),
    "predictive_lower",
    "predictive_upper",
]
RISK_COLUMNS = ["risk", "risk_lower", "risk_upper"]
Levels = tuple[float, float]
# From both designs and what else is known of each row, to the answers by (row, column).
Summarise = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Block(NamedTuple):
    """For some rows: their indices by (row, draw), and the given response or y's limits as columns."""

    indices: Indices
    known: np.ndarray

    def given_y(self, law: PredictiveLaw) -> tuple[PredictiveLaw, np.ndarray]:
        """The law for y as it was seen, and y. A second column says where that is censored."""
        return law.censored(self.known[:, 1:]), self.known[:, :1]


def even_noise(draws: int, given: str | None) -> Noise:
    """Evenly spread variates, shaped (repeat, draw). They are the same for every row and run."""
    points = np.arange(draws * math.ceil(LEAST_NOISE_POINTS / draws))
    golden = (points * (math.sqrt(5) - 1) / 2 % 1).argsort().argsort()
    scattered, ordered = (np.stack([golden, points]).reshape(2, -1, draws) + 0.5) / len(points)
    uniform, normal = (scattered, ordered) if given == "binary" else (ordered, scattered)
    return Noise(np.log(uniform), ndtri(normal))


def predictions(
    noise: Noise, given: str | None, levels: Levels, law: PredictiveLaw, block: Block
) -> list[np.ndarray]:
    of_levels = _of_levels(given, law, block) if law.is_ordinal else ()  # before quantiles reorder any draws
    if given == "continuous":
        of_z = _z_given_y(law, levels, block)
    else:
        of_z = _summary(law.chance(block.indices.binary), levels)
    if given == "binary":
        of_y = _y_given_z(law, noise, levels, block)
    else:
        outcomes = law.mapped(lambda values: values[:, None]).y_from(block.indices.at(np.s_[:, None]), noise)
        predictive = _quantiles(outcomes.reshape(len(outcomes), -1), levels)
        of_y = [*_summary(law.mean(block.indices), levels), *predictive]
    return [*of_z, *of_y, *of_levels]


def risks(risk: JointRisk, levels: Levels, law: PredictiveLaw, block: Block) -> list[np.ndarray]:
    return _summary(risk.chance(law, *block), levels)


def risk_draws(risk: JointRisk, law: PredictiveLaw, block: Block) -> list[np.ndarray]:
    return [risk.chance(law, *block)]


def prediction_draws(given: str | None, law: PredictiveLaw, block: Block) -> list[np.ndarray]:
    """The chance, the mean, and any levels' chances. Given a response, the draws' weights come last."""
    indices = block.indices
    if given == "continuous":
        law, y = block.given_y(law)
        found, likelihood = (
            [law.chance_given_y(indices, y), law.mean(indices)],
            law.log_density_of_y(indices, y),
        )
    elif given == "binary":
        own, sign = law.in_level(block.known)
        found, y = [law.chance(indices.binary), own.mean_given_z(indices, sign)], None
        likelihood = own.log_chance(indices.binary, sign)
    else:
        found, y = [law.chance(indices.binary), law.mean(indices)], None
    if law.is_ordinal:
        found.extend(law.chances_of_levels(indices, y))
    return found if given is None else [*found, likelihood.shape[1] * draw_weights(likelihood)]


def draw_weights(log_likelihood: np.ndarray) -> np.ndarray:
    """Bayes' rule over the last axis: what each draw counts for once a new row's response is known."""
    return softmax(np.maximum(log_likelihood, -np.finfo(float).max), axis=-1)


def _z_given_y(law: PredictiveLaw, levels: Levels, block: Block) -> list[np.ndarray]:
    law, y = block.given_y(law)
    weights, chance = (
        draw_weights(law.log_density_of_y(block.indices, y)),
        law.chance_given_y(block.indices, y),
    )
    resampled = np.take_along_axis(chance, _resample(weights), axis=1)
    return [np.minimum((weights * chance).sum(axis=1), 1), *_quantiles(resampled, levels)]


def _of_levels(given: str | None, law: PredictiveLaw, block: Block) -> np.ndarray:
    """Each level's chance, by (level, row)."""
    if given != "continuous":
        return law.chances_of_levels(block.indices).mean(axis=-1)
    law, y = block.given_y(law)
    weights = draw_weights(law.log_density_of_y(block.indices, y))
    return (weights * law.chances_of_levels(block.indices, y)).sum(axis=-1)


def _y_given_z(law: PredictiveLaw, noise: Noise, levels: Levels, block: Block) -> list[np.ndarray]:
    indices, (law, sign) = block.indices, law.in_level(block.known)
    weights, mean = draw_weights(law.log_chance(indices.binary, sign)), law.mean_given_z(indices, sign)
    picks = _resample(weights)
    *picked, resampled = (np.take_along_axis(values, picks, 1) for values in (*indices, mean))
    outcomes = law.mapped(lambda values: np.take_along_axis(values, picks, 1)[:, None]).y_given_z_from(
        Indices(*picked).at(np.s_[:, None]), np.asarray(sign)[:, None], noise
    )
    return [
        (weights * mean).sum(axis=1),
        *_quantiles(resampled, levels),
        *_quantiles(outcomes.reshape(len(outcomes), -1), levels),
    ]


def _resample(weights: np.ndarray) -> np.ndarray:
    """Systematic resampling: in each row, as many draw numbers again, repeated in proportion to weight."""
    rows, draws = weights.shape
    counts = np.diff(np.rint(draws * weights.cumsum(axis=1)).astype(np.intp), prepend=0)
    return np.tile(np.arange(draws), rows).repeat(counts.ravel()).reshape(rows, draws)


def _summary(values: np.ndarray, levels: Levels) -> list[np.ndarray]:
    return [values.mean(axis=1), *_quantiles(values, levels)]


def _quantiles(values: np.ndarray, levels: Levels) -> list[np.ndarray]:
    """NumPy's default quantiles along rows, reordering `values`. Single partitions are far quicker."""
    found = []
    for level in levels:
        position = level * (values.shape[1] - 1)
        below = min(int(position), max(values.shape[1] - 2, 0))
        values.partition(below, axis=1)
        lower = values[:, below].copy()
        upper = values[:, below + 1 :].min(axis=1) if values.shape[1] > 1 else lower
        found.append(lower + (position - below) * (upper - lower))
    return found
