"""Laying the rows out for one grouping, in batches of whole groups."""

import numpy as np

from blqq_pymc.compiler.simd import LANES, TILE, padded
from blqq_pymc.compiler.structs import Integers, Positions, Struct, Vector
from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.engine.rows import Rows

BATCH_ROWS = 1536  # so that a batch stays in cache
RUN_ROWS = 96  # at least, on average, so that little of a batch is padding


class Layout(Struct):
    """Some of a grouping's groups, with their rows. Chains share it."""

    rows: Rows
    groups: Integers  # their places among the effects
    first_groups: Integers  # of each batch, and then where the last ends. Each is a whole number of vectors
    first_runs: Integers  # likewise
    members: Positions  # one line: each row's group, counted within its batch
    others: Positions  # (other grouping, row): the row's place among the effects
    y: Vector  # 0 where missing
    signs: Vector  # 2z − 1, or 0
    has_y: Integers  # by run

    @property
    def group_of_rows(self) -> np.ndarray:
        """Each row's group, counted within the layout."""
        rows_in_batches = TILE * np.diff(self.rows.firsts[self.first_runs])
        return np.repeat(self.first_groups[:-1], rows_in_batches) + self.members[0]


def layouts_of(law: CompiledLaw, grouping: int) -> tuple[Layout, Layout]:
    """Of the groups whose effects are sampled, and of the groups of one row that are integrated out."""
    sizes = np.bincount(law.problem.groupings[grouping].of_rows, law.problem.weights)
    is_single = (sizes == 1) & law.integrates_single_rows
    return layout_of(law, grouping, ~is_single), layout_of(law, grouping, is_single)


def layout_of(law: CompiledLaw, grouping: int, is_chosen: np.ndarray) -> Layout:
    """Of some of a grouping's groups."""
    problem, count = law.problem, int(is_chosen.sum())
    (chosen,) = np.nonzero(is_chosen[problem.groupings[grouping].of_rows])
    of_rows = (is_chosen.cumsum() - 1)[problem.groupings[grouping].of_rows[chosen]]
    terms, has_y = law.terms().at(chosen), problem.has_y[chosen]
    size = max(BATCH_ROWS, RUN_ROWS * len(terms.design.patterns) * len(np.unique(terms.kinds)))
    in_vectors = np.bincount(of_rows // LANES)
    rows_before = in_vectors.cumsum() - in_vectors
    _, first_vectors, batch_of_vectors = np.unique(
        rows_before // size, return_index=True, return_inverse=True
    )
    batches = batch_of_vectors[of_rows // LANES]
    rows = Rows.of(terms, 2 * batches + has_y, of_rows)

    first_groups = np.append(LANES * first_vectors, padded(count))
    run_starts = rows.sources[TILE * rows.firsts[:-1]]
    sources = chosen[rows.sources]
    others = [
        first + members.of_rows[sources]
        for k, (first, members) in enumerate(zip(problem.first_groups, problem.groupings, strict=False))
        if k != grouping
    ]
    return Layout(
        rows.replace(sources=sources),
        problem.first_groups[grouping] + np.flatnonzero(is_chosen),
        first_groups,
        batches[run_starts].searchsorted(np.arange(len(first_groups))),
        (of_rows - first_groups[batches])[None, rows.sources].astype(np.uint32, order="C"),
        np.array(others, np.uint32).reshape(len(others), len(sources)),
        np.nan_to_num(problem.y[sources]),
        np.nan_to_num(2 * problem.z[sources] - 1),
        has_y[run_starts].astype(np.int64),
    )


class Sites(Struct):
    """Each row's Gaussian stand-in for its likelihood, exp(v'g − v'Wv / 2) in its scores v = (t, r)."""

    on_t: Vector  # g
    on_r: Vector
    tt: Vector  # W
    tr: Vector
    rr: Vector
    total_tt: Vector  # W's sums by group, over the rows that have y
    total_tr: Vector
    total_rr: Vector
    total_alone: Vector  # and its only entry in those that do not

    @classmethod
    def blank(cls, layout: Layout) -> "Sites":
        return cls(*np.zeros((5, len(layout.y))), *np.zeros((4, layout.first_groups[-1])))
