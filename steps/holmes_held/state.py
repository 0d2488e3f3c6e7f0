"""The data, state and working space of a Holmes–Held chain."""

import numpy as np

from blqq_pymc.compiler.simd import padded
from blqq_pymc.compiler.structs import Integers, Matrix, Struct, Vector
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.scales.blocks import Scaled
from blqq_pymc.steps.scales.papers_prior import BINARY, CONTINUOUS


class Data(Struct):
    x: Matrix  # row-major, each distinct column once, padded
    signs: Vector  # 2z − 1, or 0 where z is missing
    has_y: Integers
    offsets: Vector  # U's mean at β₁'s prior mean
    columns: Integers  # where in x each of β₁ and then β₂ finds its column
    gram: Matrix


class State(Scaled):
    log_sigma: float = 0.0
    atanh_rho: float = 0.0


class Work(Struct):
    u: Vector  # like y, from where β's prior mean puts it
    y: Vector  # with missing values imputed
    y_factor: Matrix  # over β₂
    y_vector: Vector
    joint_factor: Matrix  # over both coefficient vectors
    prior_root: Matrix  # the rest are over x's columns
    posterior_factor: Matrix
    loadings: Matrix
    x_y: Vector  # X'y
    x_u: Vector
    y_fit: Vector
    score: Vector
    loading: Vector
    spare: Vector
    beta_binary: Vector
    beta_continuous: Vector


def data_of(problem: Problem) -> Data:
    rows, m = problem.x.shape
    x, gram = np.zeros((rows, padded(m))), np.zeros((padded(m), padded(m)))
    x[:, :m], gram[:m, :m] = problem.x, problem.gram
    columns = np.concatenate([np.arange(problem.binary_size), problem.continuous_columns]).astype(np.int64)
    offsets = problem.x_binary @ problem.coefficient_priors[BINARY].means
    return Data(x, np.nan_to_num(2 * problem.z - 1), problem.has_y.astype(np.int64), offsets, columns, gram)


def blank_work(problem: Problem) -> Work:
    p2, m = padded(problem.continuous_size), padded(problem.x.shape[1])
    p = padded(problem.binary_size + problem.continuous_size)
    y = np.nan_to_num(problem.y - problem.continuous_mean(problem.coefficient_priors[CONTINUOUS].means))
    return Work(
        0 * y, y, np.zeros((p2, p2)), np.zeros(p2), np.zeros((p, p)), *np.zeros((3, m, m)), *np.zeros((8, m))
    )
