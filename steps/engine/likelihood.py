"""A log likelihood as the engine sees it, and the plainest one: a sum over independent rows."""

import numpy as np

from blqq_pymc.compiler.pointers import Callback, compiled_once
from blqq_pymc.compiler.structs import Struct, Vector
from blqq_pymc.steps.engine.rows import RowPass, add_gradient, begin_pass, sum_rows

NO_LATENT = np.zeros(0)


class Query(Struct):
    point: Vector  # the start of a draw
    gradient: Vector  # which starts at zero, and is added to
    with_gradient: bool = False


class Evaluation(Callback, takes=Query):
    pass


class Likelihood(Struct):
    """It may have latent variables, which should be about standard normal. It then includes their prior."""

    evaluate: Evaluation
    work: float  # for one evaluation, in the units of `Rows.work`
    latent: Vector = NO_LATENT
    latent_gradient: Vector = NO_LATENT
    before: tuple[Evaluation, ...] = ()  # these run before and after each round of moves
    after: tuple[Evaluation, ...] = ()


def likelihood_of(work: RowPass, work_of_tile: float) -> Likelihood:
    return Likelihood(Evaluation.of(_of_independent_rows, work), work.rows.work(work_of_tile))


@compiled_once
def _of_independent_rows(work: RowPass, query: Query) -> float:
    begin_pass(work, query.point)
    value = sum_rows(work, query.with_gradient)
    add_gradient(work, query.gradient)
    return value
