"""p(row | the rest of its group, parameters): a ratio of two integrals over the group's white variables.

Both are sums over one even grid, which for smooth integrands like these converges geometrically. The spacing
follows the sharpest curvature possible, and the grid grows until what it leaves out is negligible.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from blqq_pymc.answers.compiled.layout import Components, by_draw, components_of
from blqq_pymc.answers.compiled.vectors import STRIP, load_strip, strip_of
from blqq_pymc.compiler.compilation import helper, inlined, kernel
from blqq_pymc.compiler.lanes import (
    count_less,
    greater,
    greatest_lane,
    lesser,
    quotient,
    square_root,
    where_less,
)
from blqq_pymc.compiler.simd import store
from blqq_pymc.compiler.special import ROOT_TWO_PI, bell, cdf, logarithm
from blqq_pymc.models.laws.row_law import NormalComponents

# In the least standard deviation possible, which y's normal density reaches and a probit does not.
SPACING, PROBIT_SPACING = 1.25, 1.35
NEGLIGIBLE, MOST_NODES = 1e-5, 10_000
LEAST_RATIO, LEAST_DENSITY = 1e-150, 1e-140
# For a row: its density's inverse at the centre, its term at a node, and the sum without it.
# Then, for each component at one value of y's intercept: y's density, and the probit's index and slope.
UNIT, TERM, WITHOUT, HEIGHT, START, SLOPE = range(6)
OWN_LINES = 3


class Block(NamedTuple):
    """Whole groups. Probit indices and residuals are by (row, draw), without these groups' intercepts."""

    starts: np.ndarray
    probit: np.ndarray
    residual: np.ndarray  # NaN without y
    signs: np.ndarray  # 0 without z


def left_out_densities(law: NormalComponents, root: np.ndarray, block: Block) -> np.ndarray:
    """Their logarithms, by (row, draw), or NaN where the grid would be too large, or floats too small.

    `root` has the upper triangle of the root of the intercepts' covariance, by draw.
    """
    padded = block._replace(probit=by_draw(block.probit), residual=by_draw(block.residual))
    out = np.empty_like(padded.probit)
    room = np.zeros((np.diff(block.starts).max() + 1, HEIGHT + OWN_LINES * len(law.share), STRIP))
    _integrate(components_of(law), by_draw(root), padded, room, out)
    return out[:, : block.probit.shape[1]]


@kernel
def _integrate(law: Components, root: np.ndarray, block: Block, room: np.ndarray, out: np.ndarray) -> None:
    for group in range(len(block.starts) - 1):
        first, count = block.starts[group], block.starts[group + 1] - block.starts[group]
        for at in range(0, law.draws, STRIP):
            _integrate_group(law, root, block, first, at, room[: count + 1])
            whole = load_strip(room[count, WITHOUT], 0)
            for i in range(count):
                density = quotient(whole, load_strip(room[i, WITHOUT], 0) * load_strip(room[i, UNIT], 0))
                value = where_less(LEAST_DENSITY, density, logarithm(density), math.nan)
                value = where_less(density, math.inf, value, math.nan)
                value = where_less(load_strip(room[i, UNIT], 0), 1 / LEAST_DENSITY, value, math.nan)
                store(out[first + i], at, value)


@helper
def _integrate_group(
    law: Components, root: np.ndarray, block: Block, first: int, at: int, room: np.ndarray
) -> None:
    """The line of `room` after the rows' holds the sum with all of them, and then the grid's two spacings."""
    count = len(room) - 1
    low, high = _lay_grid(law, root, block, first, at, room)
    spacing, centre = load_strip(room[count, TERM], 0), 0.5 * (low + high)
    inside = greatest_lane(quotient(high - centre, spacing))
    _set_y_intercept(law, root, block, first, at, centre, room)
    for i in range(count):
        store(room[i, UNIT], 0, quotient(1.0, _density(room[i], strip_of(0.0))))
    for i in range(count + 1):
        store(room[i, WITHOUT], 0, strip_of(0.0))
    spare = MOST_NODES
    for direction in (1.0, -1.0):
        before = strip_of(0.0)
        for step in range(0 if direction > 0 else 1, MOST_NODES if root[2, at] else 1):
            white = centre + direction * step * spacing
            _set_y_intercept(law, root, block, first, at, white, room)
            size, nodes = _add_line(room, bell(white), spare if root[0, at] else 1)
            spare -= nodes
            if spare <= 0:
                store(room[count, WITHOUT], 0, strip_of(math.nan))
                return
            if step > inside and _is_spent(room, size, before):
                break
            before = size


@inlined
def _lay_grid(
    law: Components, root: np.ndarray, block: Block, first: int, at: int, room: np.ndarray
) -> tuple[Any, Any]:
    """Set the spacings. It returns the range of y's white variable that the components' peaks span."""
    count = len(room) - 1
    own = load_strip(root[0], at)
    shared = load_strip(root[1], at)
    of_y = load_strip(root[2], at)
    seen, total = 0.0, strip_of(0.0)
    for i in range(first, first + count):
        if not math.isnan(block.residual[i, 0]):
            seen, total = seen + 1, total + load_strip(block.residual[i], at)
    low, high, in_first, in_second = strip_of(math.inf), strip_of(-math.inf), strip_of(0.0), strip_of(0.0)
    for k in range(len(law.share)):
        inverse_sigma, inverse_s = load_strip(law.inverse_sigma[k], at), load_strip(law.inverse_s[k], at)
        on_y = of_y * inverse_sigma
        on_t = (shared - load_strip(law.rho[k], at) * on_y) * inverse_s
        in_first = greater(in_first, own * own * inverse_s * inverse_s)
        in_second = greater(in_second, on_y * on_y + on_t * on_t)
        pull = on_y * inverse_sigma * (total - seen * load_strip(law.continuous_shift[k], at))
        peak = quotient(pull, 1.0 + seen * on_y * on_y)
        low, high = lesser(low, peak), greater(high, peak)
    store(room[count, UNIT], 0, quotient(PROBIT_SPACING, square_root(1.0 + float(count) * in_first)))
    store(
        room[count, TERM],
        0,
        quotient(SPACING, square_root(1.0 + seen * in_second + (count - seen) * shared * shared)),
    )
    return low, high


@inlined
def _set_y_intercept(
    law: Components, root: np.ndarray, block: Block, first: int, at: int, white: Any, room: np.ndarray
) -> None:
    for i in range(len(room) - 1):
        sign, has_y = block.signs[first + i], not math.isnan(block.residual[first + i, 0])
        index = load_strip(block.probit[first + i], at) + load_strip(root[1], at) * white
        residual = load_strip(block.residual[first + i], at) - load_strip(root[2], at) * white
        for k in range(len(law.share)):
            height, start = load_strip(law.share[k], at), index + load_strip(law.binary_shift[k], at)
            factor = strip_of(sign)
            if has_y:
                inverse_sigma = load_strip(law.inverse_sigma[k], at)
                score = (residual - load_strip(law.continuous_shift[k], at)) * inverse_sigma
                height = height * bell(score) * inverse_sigma * (1 / ROOT_TWO_PI)
                start = start + load_strip(law.rho[k], at) * score
                factor = sign * load_strip(law.inverse_s[k], at)
            store(room[i, HEIGHT + OWN_LINES * k], 0, height * (1.0 if sign else 2.0))
            store(room[i, START + OWN_LINES * k], 0, start * factor)
            store(room[i, SLOPE + OWN_LINES * k], 0, load_strip(root[0], at) * factor)


@inlined
def _density(row: np.ndarray, white: Any) -> Any:
    density = strip_of(0.0)
    for at in range(0, (len(row) - HEIGHT) * STRIP, OWN_LINES * STRIP):
        t = load_strip(row, START * STRIP + at) + load_strip(row, SLOPE * STRIP + at) * white
        density += load_strip(row, HEIGHT * STRIP + at) * cdf(t)
    return density


@inlined
def _add_line(room: np.ndarray, weight: Any, most: int) -> tuple[Any, int]:
    """The nodes at one value of y's intercept. It returns all that they added, and their number."""
    count, added, nodes = len(room) - 1, strip_of(0.0), 0
    for direction in (1.0, -1.0):
        before = strip_of(0.0)
        for step in range(0 if direction > 0 else 1, most):
            white = direction * step * load_strip(room[count, UNIT], 0)
            size = product = weight * bell(white)
            for i in range(count):
                term = greater(_density(room[i], white) * load_strip(room[i, UNIT], 0), LEAST_RATIO)
                store(room[i, TERM], 0, term)
                size = product = product * term
            store(room[count, WITHOUT], 0, load_strip(room[count, WITHOUT], 0) + product)
            for i in range(count):
                without = quotient(product, load_strip(room[i, TERM], 0))
                store(room[i, WITHOUT], 0, load_strip(room[i, WITHOUT], 0) + without)
                size += without
            added, nodes = added + size, nodes + 1
            if step > 1 and _is_spent(room, size, before):
                break
            before = size
    return added, nodes


@inlined
def _is_spent(room: np.ndarray, size: Any, before: Any) -> bool:
    """Whether, at every draw, the latest terms are falling, and are negligible in every sum."""
    for i in range(len(room)):
        before = lesser(before, NEGLIGIBLE * load_strip(room[i, WITHOUT], 0))
    return count_less(before, size) == 0
