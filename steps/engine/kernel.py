"""What the engine asks of a row law's compiled code."""

from typing import NamedTuple

import numpy as np

from blqq_pymc.compiler.pointers import Callback
from blqq_pymc.compiler.structs import Matrix, Struct, Vector
from blqq_pymc.models.design.matrix import DesignMatrix

CHUNK_ROWS = 256


class Terms(NamedTuple):
    """The terms of a log likelihood. Usually each is a row."""

    design: DesignMatrix
    observed: np.ndarray  # (line, term): whatever the law's kernel needs to know of a row
    weights: np.ndarray
    kinds: np.ndarray  # small whole numbers; the kernel is given one kind at a time

    def at(self, rows: np.ndarray | slice) -> "Terms":
        return Terms(self.design.at(rows), self.observed[:, rows], self.weights[rows], self.kinds[rows])


class Chunk(Struct):
    """Some rows of one kind. A kernel reads the first three arrays, and fills the other two."""

    observed: Matrix  # (line, row), in which these rows begin at `first`
    parameters: Vector  # the law's own, in the table's coordinates
    predictors: Matrix  # (linear predictor, row)
    log_densities: Vector  # of each row, up to a constant, and not weighted
    slopes: Matrix  # their derivatives: a line for each predictor, and then for each parameter
    first: int = 0
    size: int = 0  # a whole number of tiles
    kind: int = 0
    with_slopes: bool = True  # if not, the kernel need not find them

    @classmethod
    def blank(cls, observed: np.ndarray, predictors: int, parameters: int) -> "Chunk":
        lines = np.zeros((2 * predictors + 1 + parameters, CHUNK_ROWS))
        return cls(
            observed, np.zeros(parameters), lines[:predictors], lines[predictors], lines[predictors + 1 :]
        )


class LawKernel(Callback, takes=Chunk):
    """The one compiled statement of a law. What it returns is not used."""


class Errors(Struct):
    """The errors of U and y as a sum of bivariate normals. Random intercepts ask this of a law that has it.

    The law reads the first four fields, and fills the rest.
    """

    parameters: Vector
    added_to_u: float  # the covariance of some normal intercepts
    added_between: float
    added_to_y: float
    widened: Vector  # the law's parameters with those intercepts averaged over, and U's variance 1 again
    shares: Vector  # by component, like the rest
    shifts_of_u: Vector
    shifts_of_y: Vector
    sds: Vector
    rhos: Vector


class ErrorsFunction(Callback, takes=Errors):
    pass
