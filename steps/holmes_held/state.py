"""The data, state and working space of a Holmes–Held chain."""

from typing import NamedTuple

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.numerics.simd import padded
from blqq_pymc.steps.parameters import BINARY, CONTINUOUS, draw_size


class Data(NamedTuple):
    x: np.ndarray  # row-major, each distinct column once, padded
    signs: np.ndarray  # 2z − 1, or 0 where z is missing
    has_y: np.ndarray
    offsets: np.ndarray  # U's mean at β₁'s prior mean
    columns: np.ndarray  # where in x each of β₁ and then β₂ finds its column
    gram: np.ndarray


class State(NamedTuple):
    """β, u and y are all measured from where β's prior mean puts them."""

    draw: np.ndarray
    u: np.ndarray
    y: np.ndarray  # with missing values imputed


class Work(NamedTuple):
    """Matrices and vectors over β₂, over x's columns, and over both coefficient vectors."""

    y_factor: np.ndarray
    y_vector: np.ndarray
    matrices: np.ndarray
    vectors: np.ndarray
    joint_factor: np.ndarray
    joint_vectors: np.ndarray


def data_of(problem: Problem) -> Data:
    rows, m = problem.x.shape
    x, gram = np.zeros((rows, padded(m))), np.zeros((padded(m), padded(m)))
    x[:, :m], gram[:m, :m] = problem.x, problem.gram
    columns = np.concatenate([np.arange(problem.binary_size), problem.continuous_columns]).astype(np.int64)
    offsets = problem.x_binary @ problem.coefficient_priors[BINARY].means
    return Data(x, np.nan_to_num(2 * problem.z - 1), problem.has_y, offsets, columns, gram)


def blank_state(problem: Problem) -> State:
    y = problem.y - problem.continuous_mean(problem.coefficient_priors[CONTINUOUS].means)
    return State(np.zeros(draw_size(problem)), np.zeros(len(y)), np.nan_to_num(y))


def blank_work(problem: Problem) -> Work:
    p2, m = padded(problem.continuous_size), padded(problem.x.shape[1])
    p = padded(problem.binary_size + problem.continuous_size)
    return Work(*map(np.zeros, [(p2, p2), (p2,), (3, m, m), (8, m), (p, p), (2, p)]))
