"""One grouping's coordinates, their prior, and the constants of the transport that follow from them.

They come after the law's: the logarithms of the two standard deviations, and atanh of the correlation.
"""

import math

import numpy as np

from blqq_pymc.models.rows.groups import SD_DEGREES
from blqq_pymc.steps.general import mixture
from blqq_pymc.steps.general.components import ATANH, LOG_SD, LOG_SHARE, OF_U, OF_Y, PARAMETERS
from blqq_pymc.steps.numerics.compilation import helper
from blqq_pymc.steps.parameters import log_sech_squared

SD_U, SD_Y, CORRELATION = range(mixture.COORDINATES, COORDINATES := mixture.COORDINATES + 3)
# A row's scores: t = T_BY_INDEX × index + T_BY_RESIDUAL × residual + T_START, and r likewise.
# A second set of these is for rows without y, which have only t.
T_BY_INDEX, T_BY_RESIDUAL, T_START, R_BY_RESIDUAL, R_START = range(WITHOUT_Y := 5)
# Upper triangular matrices, which take a group's white variables to its intercepts, and to their scores.
# The last has only its first row.
ROOT, REACH, REACH_WITHOUT_Y, CONSTANTS = 10, 13, 16, 18
LEAST_UNEXPLAINED = 1e-10  # of U's variance, given y


@helper
def root_at(spread: np.ndarray, free: np.ndarray) -> tuple[float, float, float]:
    """The upper triangle of L, where the intercepts' covariance is LL'."""
    of_u, growth = free[0] * math.exp(spread[0]), math.exp(spread[2])
    return 2 * of_u / (growth + 1 / growth), of_u * math.tanh(spread[2]), free[1] * math.exp(spread[1])


@helper
def log_prior(spread: np.ndarray, free: np.ndarray, scale: float) -> float:
    value = free[2] * log_sech_squared(spread[2])
    for j in range(2):
        squared = math.exp(2 * spread[j]) / (SD_DEGREES * scale * scale)
        value += free[j] * (spread[j] - 0.5 * (SD_DEGREES + 1) * math.log1p(squared))
    return value


@helper
def fill_transport(law: np.ndarray, root: tuple[float, float, float], out: np.ndarray) -> None:
    """The scores are those of the normal law that has the errors' means and covariance.

    Under it r is y's standardised error, and Φ(t) the chance of the event given y.
    """
    mean_u = mean_y = of_u = between = of_y = 0.0
    for at in range(0, len(law), PARAMETERS):
        share, sd, u, y = (
            math.exp(law[at + LOG_SHARE]),
            math.exp(law[at + LOG_SD]),
            law[at + OF_U],
            law[at + OF_Y],
        )
        mean_u, mean_y = mean_u + share * u, mean_y + share * y
        of_u, of_y = of_u + share * (1 + u * u), of_y + share * (sd * sd + y * y)
        between += share * (math.tanh(law[at + ATANH]) * sd + u * y)
    of_u, between, of_y = of_u - mean_u * mean_u, between - mean_u * mean_y, of_y - mean_y * mean_y
    slope = between / of_y
    by_index = 1 / math.sqrt(max(of_u - slope * between, LEAST_UNEXPLAINED))
    out[T_BY_INDEX], out[T_BY_RESIDUAL] = by_index, by_index * slope
    out[T_START] = by_index * (mean_u - slope * mean_y)
    out[R_BY_RESIDUAL], out[R_START] = 1 / math.sqrt(of_y), -mean_y / math.sqrt(of_y)
    out[ROOT], out[ROOT + 1], out[ROOT + 2] = root
    out[REACH], out[REACH + 1] = by_index * root[0], by_index * (root[1] - slope * root[2])
    out[REACH + 2] = -out[R_BY_RESIDUAL] * root[2]
    alone = 1 / math.sqrt(of_u)
    out[WITHOUT_Y + T_BY_INDEX], out[WITHOUT_Y + T_START] = alone, alone * mean_u
    out[REACH_WITHOUT_Y], out[REACH_WITHOUT_Y + 1] = alone * root[0], alone * root[1]
