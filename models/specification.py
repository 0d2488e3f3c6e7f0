"""A model's description without its rows, and how it is learned from a table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from blqq_pymc.errors import InputError, counted, require_choice, require_count, require_share, unknown_name
from blqq_pymc.models.design.encoding import Encoding, learn_encoding, row_label, term_widths
from blqq_pymc.models.design.formulas import Formula, predictors_used
from blqq_pymc.models.design.parents import families, typical_size
from blqq_pymc.models.design.responses import Label, Responses, blame_gaps, learn_responses, without_masks
from blqq_pymc.models.design.scaling import Scaling, centre_and_scale, learn_scaling, no_scaling
from blqq_pymc.models.limits import require_columns, require_memory
from blqq_pymc.models.priors import Priors
from blqq_pymc.models.problem import Problem, sampling_rates
from blqq_pymc.system.turns import in_turn

RESPONSES = ("binary", "continuous")
DESIGN_COPIES = 3  # the table, the design and the sampler's tiles


@dataclass(frozen=True)
class ModelOptions:
    """The user's choices that change the posterior; `bq.fit` describes them."""

    priors: Priors = Priors()  # noqa: RUF009 (frozen)
    standardize: bool = True
    event: Label | None = None
    orders: Mapping[str, int] | None = None
    missing: str = "use"
    prevalence: float | None = None
    joint: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.priors, Priors):
            raise InputError(f"priors must be a blqq_pymc.Priors, not {self.priors!r}.")
        require_choice("missing", self.missing, ("use", "drop"))
        require_choice("standardize", self.standardize, (True, False))
        require_choice("joint", self.joint, (True, False))
        if self.prevalence is not None:
            require_share("prevalence", self.prevalence)
        if not isinstance(self.orders, Mapping | None):
            raise InputError(f"orders must map terms to orders, as in {{'age': 2}}, not {self.orders!r}.")
        for term, order in (self.orders or {}).items():
            require_count(f"The order of {term!r}", order, 0)
        object.__setattr__(self, "orders", dict(self.orders or {}))  # the caller may edit theirs


@dataclass(frozen=True)
class RowCounts:
    """What became of the table's rows."""

    total: int
    used: int
    events: int
    without_z: int  # among the rows used
    without_y: int
    missing_predictors: dict[str, int]  # by column
    left_out_for_predictors: int
    left_out_for_responses: int


@dataclass(frozen=True)
class Side:
    """One response's regression."""

    formula: Formula
    encoding: Encoding
    scaling: Scaling

    @property
    def name(self) -> str:
        return self.formula.response.code


@dataclass(frozen=True)
class Specification:
    """Everything needed to read new rows as the training rows were read."""

    binary: Side
    continuous: Side
    responses: Responses
    options: ModelOptions
    counts: RowCounts
    indicators: tuple[str, ...]  # numeric predictors that were only ever 0 or 1
    row_dependent_terms: tuple[str, ...]  # such as I(x - x.mean()), which cannot predict

    @property
    def sides(self) -> dict[str, Side]:
        return {"binary": self.binary, "continuous": self.continuous}

    @property
    def predictors(self) -> tuple[str, ...]:
        return predictors_used(self.binary.formula, self.continuous.formula)

    @property
    def sampling_rates(self) -> tuple[float, float] | None:
        counts, prevalence = self.counts, self.options.prevalence
        if prevalence is None:
            return None
        return sampling_rates(counts.events, counts.used - counts.without_z - counts.events, prevalence)

    def row_notices(self) -> list[str]:
        counts, notices = self.counts, []
        if counts.left_out_for_predictors:
            by_column = ", ".join(f"{name}: {count:,}" for name, count in counts.missing_predictors.items())
            left_out = counted(counts.left_out_for_predictors, "row")
            notices.append(f"Left out {left_out} with a missing predictor ({by_column}).")
        if counts.left_out_for_responses:
            lacking = "a missing response" if self.options.missing == "drop" else "both responses missing"
            notices.append(f"Left out {counted(counts.left_out_for_responses, 'row')} with {lacking}.")
        for side, count in ((self.binary, counts.without_z), (self.continuous, counts.without_y)):
            if count:
                notices.append(
                    f"Used {counted(count, 'row')} with {side.name} missing, taking it as missing at random."
                )
        return notices


@in_turn()
def specify(
    table: pd.DataFrame, binary: Formula, continuous: Formula, options: ModelOptions
) -> tuple[Specification, Problem, pd.DataFrame]:
    """Learn the model from a table of numbers, booleans and categories. Also returns the rows used."""
    rows, missing_predictors, without_predictors = _usable_rows(table, binary, continuous, options.missing)
    try:
        responses, z, y = learn_responses(binary, continuous, rows, options.event)
    except InputError as error:
        raise blame_gaps(error, binary, continuous, table, rows, options.event) from None
    counts = RowCounts(
        total=len(table),
        used=len(rows),
        events=int(np.sum(z == 1)),
        without_z=int(np.isnan(z).sum()),
        without_y=int(np.isnan(y).sum()),
        missing_predictors=missing_predictors,
        left_out_for_predictors=without_predictors,
        left_out_for_responses=len(table) - len(rows) - without_predictors,
    )
    _require_room(rows, binary, continuous)
    first, x1, dependent = _learn_side(binary, rows, options.standardize)
    if continuous.terms == binary.terms:
        second, x2 = replace(first, formula=continuous), x1
    else:
        second, x2, also_dependent = _learn_side(continuous, rows, options.standardize)
        dependent += also_dependent
    if options.standardize:
        (mean,), (scale,) = centre_and_scale(y[~np.isnan(y), None])
        centre = float(mean) if second.scaling.constant else 0.0
        scaling = replace(second.scaling, response_centre=centre, response_scale=float(scale))
        second = replace(second, scaling=scaling)
    first, second = _with_orders(first, second, options.orders or {})
    indicators = tuple(name for name in predictors_used(binary, continuous) if _is_indicator(rows[name]))
    specification = Specification(first, second, responses, options, counts, indicators, dependent)
    return specification, _problem(specification, x1, x2, y, z), rows


def problem_of(spec: Specification, rows: pd.DataFrame) -> Problem:
    """The posterior that a fit sampled, given its training rows. Nothing is learned afresh."""
    predictors = without_masks(rows[list(spec.predictors)])
    x1, x2 = (side.scaling.apply(side.encoding.matrix(predictors)) for side in spec.sides.values())
    z, y = spec.responses.z(spec.binary.formula, rows), spec.responses.y(spec.continuous.formula, rows)
    return _problem(spec, x1, x2, y, z)


def require_finite(rows: pd.DataFrame, name: str) -> None:
    values = rows[name]
    if values.dtype.kind == "f" and (infinite := np.isinf(values.to_numpy())).any():
        raise InputError(f"The column {name!r} is infinite in {row_label(rows, int(infinite.argmax()))}.")


def _is_indicator(values: pd.Series) -> bool:
    if values.dtype.kind != "f":
        return False
    numbers = values.to_numpy()
    return bool(numbers[0] in (0, 1) and ((numbers == 0) | (numbers == 1)).all())


def _usable_rows(
    table: pd.DataFrame, binary: Formula, continuous: Formula, missing: str
) -> tuple[pd.DataFrame, dict[str, int], int]:
    if not len(table):
        raise InputError("The table has no rows.")
    absent = {}
    for name, values in table.items():
        # A finite sum clears a numeric column in one pass.
        if values.dtype.kind != "f" or not np.isfinite(values.to_numpy().sum()):
            require_finite(table, name)
            absent[name] = values.isna().to_numpy()

    def lacking(names: tuple[str, ...]) -> np.ndarray:
        return np.logical_or.reduce([np.zeros(len(table), bool), *(absent[n] for n in names if n in absent)])

    predictors = predictors_used(binary, continuous)
    no_x, no_z, no_y = map(lacking, (predictors, binary.response_columns, continuous.response_columns))
    keep = ~no_x & ~(no_z | no_y if missing == "drop" else no_z & no_y)
    gaps = {name: int(mask.sum()) for name, mask in absent.items() if mask.any()}
    if not keep.any():
        by_column = ", ".join(f"{name}: {count:,}" for name, count in gaps.items())
        raise InputError(f"No rows are left once those with missing values are set aside ({by_column}).")
    rows = table if keep.all() else table[keep]
    if others := [name for name in predictors if name in absent and rows[name].dtype.kind != "f"]:
        rows = rows.copy(deep=False)
        for name, values in without_masks(rows[others]).items():
            rows[name] = values if values.dtype.kind in "biu" else values.cat.remove_unused_categories()
    return rows, {name: gaps[name] for name in predictors if name in gaps}, int(no_x.sum())


def _require_room(rows: pd.DataFrame, binary: Formula, continuous: Formula) -> None:
    widths: dict[str, int] = {}
    for formula in (binary,) if binary.terms == continuous.terms else (binary, continuous):
        require_columns(formula.text, own := term_widths(formula, rows))
        widths |= own
    columns = sum(widths.values())
    require_memory(
        f"A design of {len(rows):,} rows and {columns:,} columns",
        DESIGN_COPIES * len(rows) * (columns + 2),
        "Use fewer terms or rows.",
    )


def _learn_side(
    formula: Formula, rows: pd.DataFrame, standardize: bool
) -> tuple[Side, np.ndarray, tuple[str, ...]]:
    encoding, matrix = learn_encoding(formula, rows)
    dependent = _row_dependent_terms(formula, encoding, rows, matrix)
    if not standardize:
        return (
            Side(formula, encoding, no_scaling(len(encoding.names), encoding.has_intercept)),
            matrix,
            dependent,
        )
    scaling = learn_scaling(
        matrix, encoding.has_intercept, families(encoding), partial(typical_size, encoding, rows)
    )
    return Side(formula, encoding, scaling), scaling.apply(matrix), dependent


def _row_dependent_terms(
    formula: Formula, encoding: Encoding, rows: pd.DataFrame, matrix: np.ndarray
) -> tuple[str, ...]:
    """The terms whose value in a row changes when that row stands alone."""
    unknown = tuple(e.code for e in formula.expressions if e.unknown_part(rows.columns) is not None)
    # Formulaic can also lose the state of a nested call.
    if not unknown and not any(e.code.count("(") > 1 for e in formula.expressions):
        return ()
    extremes = np.concatenate([matrix.argmin(axis=0), matrix.argmax(axis=0)])
    differs = np.zeros(matrix.shape[1], bool)
    for position in np.unique(extremes)[:24]:
        try:
            differs |= ~np.isclose(encoding.matrix(rows.iloc[[position]])[0], matrix[position])
        except InputError:
            return unknown or (formula.text,)
    return tuple(dict.fromkeys(np.array(encoding.term_names)[differs].tolist()))


def _with_orders(first: Side, second: Side, orders: Mapping[str, int]) -> tuple[Side, Side]:
    known = [name for side in (first, second) for name in side.encoding.names + side.encoding.term_names]
    # Formulaic respaces expressions, so the user's I(x**2) is called I(x ** 2).
    unspaced = {name.replace(" ", ""): name for name in known}
    orders = {
        name if name in known else unspaced.get(str(name).replace(" ", ""), str(name)): order
        for name, order in orders.items()
    }
    for name in orders:
        if name not in known:
            raise unknown_name("term", name, known)

    def overridden(side: Side) -> Side:
        encoding = side.encoding
        columns = zip(encoding.names, encoding.term_names, encoding.orders, strict=True)
        chosen = tuple(int(orders.get(name, orders.get(term, order))) for name, term, order in columns)
        return replace(side, encoding=replace(encoding, orders=chosen))

    return overridden(first), overridden(second)


def _problem(spec: Specification, x1: np.ndarray, x2: np.ndarray, y: np.ndarray, z: np.ndarray) -> Problem:
    position = {name: j for j, name in enumerate(spec.binary.encoding.names)}
    columns: list[int] = []
    extra: list[int] = []
    for j, name in enumerate(spec.continuous.encoding.names):
        if name in position and (x1 is x2 or np.array_equal(x1[:, position[name]], x2[:, j])):
            columns.append(position[name])
        else:
            columns.append(x1.shape[1] + len(extra))
            extra.append(j)
    x = np.vstack([x1.T, x2.T[extra]]).T if extra else x1
    scaling = spec.continuous.scaling
    y = (y - scaling.response_centre) / scaling.response_scale
    for array in (x, y, z):
        array.flags.writeable = False
    problem = Problem(
        x,
        y,
        z,
        np.array(columns),
        np.array(spec.binary.encoding.orders),
        np.array(spec.continuous.encoding.orders),
        spec.options.priors,
        bool(spec.options.joint),
        spec.sampling_rates,
    )
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.isfinite(problem.gram).all() or not np.isfinite(np.nansum(y * y)):
            raise InputError("A column's values are too large to square. Change its units.")
    return problem
