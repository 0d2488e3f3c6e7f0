"""Laying the rows out for one grouping's turn, in blocks of whole groups."""

from typing import NamedTuple

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.general import transport
from blqq_pymc.steps.general.grouped_rows import FIRST_GROUP, FIRST_TILE, ROW_LINES, SITE, Groups
from blqq_pymc.steps.general.rows import FIRST, Rows, laid_out, table_of
from blqq_pymc.steps.general.target import Guide, Target, plain_guide, target_of
from blqq_pymc.steps.numerics.simd import LANES, TILE, padded

BLOCK_ROWS = 1536  # so that a block stays in cache
SEGMENT_ROWS = 96  # at least, on average, so that little of a block is padding


class Place(NamedTuple):
    """Among all groupings' groups."""

    first: int
    size: int
    others: np.ndarray  # (other grouping, row): the row's groups in those


class Effects(NamedTuple):
    """Each is by (response, group), for all groupings."""

    whites: np.ndarray
    intercepts: np.ndarray


class Turn(NamedTuple):
    """What all chains share."""

    target: Target
    rows: Rows
    blocks: np.ndarray
    members: np.ndarray
    sites: np.ndarray
    totals: np.ndarray
    place: Place

    def guide(self) -> Guide:
        """With noise and room of its own."""
        tiles, groups = np.diff(self.blocks, axis=0).max(axis=0)[[FIRST_TILE, FIRST_GROUP]]
        own = Groups(
            self.blocks,
            self.members,
            self.sites,
            self.totals,
            np.zeros((2, self.totals.shape[1])),
            np.zeros((2, len(self.members) * bool(len(self.place.others)))),
            np.zeros((ROW_LINES, TILE * tiles)),
            np.zeros((transport.LINES, groups)),
        )
        return plain_guide(self.rows)._replace(groups=own)


def turn_of(problem: Problem, grouping: int) -> Turn:
    of_rows, count = problem.groupings[grouping].of_rows, len(problem.groupings[grouping].ids)
    table = table_of(problem)
    size = max(BLOCK_ROWS, SEGMENT_ROWS * len(table.design.patterns) * len(np.unique(table.kinds)))
    rows_before = np.r_[0, np.bincount(of_rows // LANES).cumsum()[:-1]]
    _, first_vectors, of_vectors = np.unique(rows_before // size, return_index=True, return_inverse=True)
    in_blocks = of_vectors[of_rows // LANES]
    rows, places = laid_out(table, None, in_blocks)
    first_tiles = np.full(len(first_vectors), len(rows.tiles))
    np.minimum.at(first_tiles, in_blocks, places // TILE)
    blocks = np.column_stack(
        [rows.segments[:, FIRST].searchsorted(first_tiles), first_tiles, LANES * first_vectors]
    )
    blocks = np.vstack([blocks, [len(rows.segments), len(rows.tiles), padded(count)]]).astype(np.int64)
    members = np.zeros(TILE * len(rows.tiles), np.uint32)
    members[places] = of_rows - blocks[in_blocks, FIRST_GROUP]
    others = np.zeros((len(problem.groupings) - 1, len(members)), np.uint32)
    for line, other in zip(others, np.delete(np.arange(len(problem.groupings)), grouping), strict=True):
        line[places] = problem.first_groups[other] + problem.groupings[other].of_rows
    sites, totals = np.zeros((len(rows.tiles), SITE, TILE)), np.zeros((transport.TOTALS, padded(count)))
    place = Place(int(problem.first_groups[grouping]), count, others)
    return Turn(target_of(problem, grouping), rows, blocks, members, sites, totals, place)


def blank_effects(problem: Problem) -> Effects:
    return Effects(*np.zeros((2, 2, problem.first_groups[-1])))
