"""A model's description without its rows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from blqq_pymc.errors import InputError, counted, require_choice, require_count, require_share
from blqq_pymc.models.combinations import Feature, require_compatible
from blqq_pymc.models.design.events import Label
from blqq_pymc.models.design.formulas import predictors_used
from blqq_pymc.models.design.responses import Responses
from blqq_pymc.models.design.side import Side
from blqq_pymc.models.laws.mixture import MixtureLaw
from blqq_pymc.models.laws.normal import NormalLaw
from blqq_pymc.models.laws.row_law import RowLaw
from blqq_pymc.models.priors import Priors
from blqq_pymc.models.priors.coefficients import local_columns, side_priors
from blqq_pymc.models.priors.entries import Values
from blqq_pymc.models.priors.table import RESPONSES, ParameterTable
from blqq_pymc.models.problem import sampling_rates, spreads_of
from blqq_pymc.models.rows.groups import Grouping
from blqq_pymc.models.rows.sample_selection import SampleSelection, selected_class
from blqq_pymc.models.rows.survey import Survey, SurveyFacts, require_column_name
from blqq_pymc.tables import ColumnKind

LAWS: dict[str, type[RowLaw]] = {"normal": NormalLaw, "mixture": MixtureLaw}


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
    errors: str = "normal"
    counts: str | None = None
    survey: Survey | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.priors, Priors):
            raise InputError(f"priors must be a blqq_pymc.Priors, not {self.priors!r}.")
        require_choice("missing", self.missing, ("use", "drop"))
        require_choice("standardize", self.standardize, (True, False))
        require_choice("joint", self.joint, (True, False))
        require_choice("errors", self.errors, tuple(LAWS))
        if self.prevalence is not None:
            require_share("prevalence", self.prevalence)
        if not isinstance(self.orders, Mapping | None):
            raise InputError(f"orders must map terms to orders, as in {{'age': 2}}, not {self.orders!r}.")
        for term, order in (self.orders or {}).items():
            require_count(f"The order of {term!r}", order, 0)
        if self.orders and self.priors.slopes != "hierarchy":
            raise InputError(
                f"Orders play no part with slopes={self.priors.slopes!r}. To treat a term apart, give it a "
                "prior of its own with Priors(terms=...) (--prior-term)."
            )
        if self.counts is not None:
            require_column_name("counts", self.counts)
        if not isinstance(self.survey, Survey | None):
            raise InputError(
                f'survey must be a Survey, as in bq.Survey(weights="w"), not a {type(self.survey).__name__}.'
            )
        require_compatible(self.features)
        object.__setattr__(self, "orders", dict(self.orders or {}))  # the caller may edit theirs
        object.__setattr__(self, "priors", replace(self.priors))

    @property
    def weight_column(self) -> str | None:
        return self.counts if self.survey is None else self.survey.weights

    @property
    def design_columns(self) -> list[str]:
        """Those that say how much each row counts, and how it was sampled."""
        name = self.weight_column
        return [] if name is None else [name, *(self.survey.id_columns if self.survey else ())]

    @property
    def features(self) -> set[Feature]:
        """The features that these options ask for. The formulas may add others."""
        is_used = {
            Feature.MIXTURE: self.errors == "mixture",
            Feature.COUNTS: self.counts is not None,
            Feature.SURVEY: self.survey is not None,
            Feature.PREVALENCE: self.prevalence is not None,
        }
        return {feature for feature in is_used if is_used[feature]}


@dataclass(frozen=True)
class RowCounts:
    """What became of the table's rows. With counts, they are those of the expanded table."""

    total: int
    used: int
    events: int
    without_z: int  # among the rows used
    without_y: int
    missing_predictors: dict[str, int]  # by column
    left_out_for_predictors: int
    left_out_for_responses: int
    with_y: tuple[int, int] | None = None  # where z is 0, and 1; older saved fits do not say
    without_weight: int = 0  # in a survey, and so left out
    lines: int | None = None  # with counts, the table's own rows that were used


@dataclass(frozen=True)
class Specification:
    """The model, and everything needed to read new rows as the training rows were read."""

    binary: Side
    continuous: Side
    responses: Responses
    options: ModelOptions
    counts: RowCounts
    indicators: tuple[str, ...]  # numeric predictors that were only ever 0 or 1
    row_dependent_terms: tuple[str, ...]  # such as I(x - x.mean()), which cannot predict
    kinds: dict[str, ColumnKind]  # of the columns used
    missing_codes: dict[str, list[float | str]]
    groupings: tuple[Grouping, ...] = ()
    survey: SurveyFacts | None = None

    @property
    def sides(self) -> dict[str, Side]:
        return {"binary": self.binary, "continuous": self.continuous}

    @cached_property
    def parameters(self) -> ParameterTable:
        priors, joint = self.options.priors, bool(self.options.joint)
        coefficients = {role: side_priors(priors, role, side) for role, side in self.sides.items()}
        return ParameterTable(
            priors, joint, self.law, coefficients, spreads_of(self.groupings, priors, joint)
        )

    def blank_values(self, math: Any) -> Values:
        """With the user's units, for the table's formulas to work in."""
        unit_maps = {role: side.scaling.unit_map for role, side in self.sides.items()}
        return Values(math, self.continuous.scaling.response_scale, unit_maps)

    @property
    def coordinates(self) -> dict[str, list[str]]:
        """The labels of the parameters' dimensions."""
        labels = {f"term_{role}": list(side.encoding.names) for role, side in self.sides.items()}
        for role, side in self.sides.items():
            if columns := local_columns(self.options.priors, role, side):
                labels[f"slope_{role}"] = [side.encoding.names[j] for j in columns]
        if smooths := self.parameters.smooths:
            labels["smooth"] = [smooth.name for smooth in smooths]
        return labels | self.parameters.groups.coordinates | {"response": list(RESPONSES)}

    @property
    def has_slopes(self) -> bool:
        return any(grouping.slopes for grouping in self.groupings)

    def slope_columns(self, x1: np.ndarray, x2: np.ndarray) -> list[np.ndarray]:
        """Those that each response's random slopes add to its design."""
        return [x1[:, len(self.binary.encoding.names) :], x2[:, len(self.continuous.encoding.names) :]]

    @property
    def law(self) -> type[RowLaw]:
        return LAWS[self.options.errors]

    @property
    def predictors(self) -> tuple[str, ...]:
        return predictors_used(self.binary.formula, self.continuous.formula)

    @property
    def id_columns(self) -> list[str]:
        """Those that put the rows in groups, or in a survey's strata and clusters."""
        of_survey = self.options.survey.id_columns if self.options.survey else []
        return [*(name for grouping in self.groupings for name in grouping.columns), *of_survey]

    @property
    def columns(self) -> list[str]:
        """All that the formulas use, and the ids."""
        return [*self.kinds, *self.id_columns]

    @property
    def event_share(self) -> float:
        """Among the rows that have z, weighted as they were fitted."""
        counts = self.counts
        return self.survey.event_share if self.survey else counts.events / (counts.used - counts.without_z)

    @property
    def sampling_rates(self) -> tuple[float, float] | None:
        counts, prevalence = self.counts, self.options.prevalence
        if prevalence is None:
            return None
        return sampling_rates(counts.events, counts.used - counts.without_z - counts.events, prevalence)

    @property
    def excluded_predictors(self) -> tuple[str, ...]:
        """The columns that z's formula uses and y's does not."""
        of_y = self.continuous.formula.predictors
        return tuple(name for name in self.binary.formula.predictors if name not in of_y)

    @property
    def sample_selection(self) -> SampleSelection | None:
        """None unless y is seen in only one class of z."""
        counts, with_y = self.counts, self.counts.with_y
        sizes = counts.used - counts.without_z - counts.events, counts.events
        if with_y is None or (z := selected_class(sizes, with_y)) is None:
            return None
        labels = [f"{self.binary.name} = {label}" for label in (self.responses.other, self.responses.event)]
        strays, gaps = with_y[1 - z], sizes[z] - with_y[z]
        return SampleSelection(
            z, self.options.joint, self.continuous.name, labels[z], labels[1 - z], strays, gaps
        )

    def y_in_words(self, scaled: float) -> str:
        """A value of y on the prior's scale, in its own units and without the rounding error of scaling."""
        scaling = self.continuous.scaling
        digits = 10 - math.ceil(math.log10(scaling.response_scale))
        return f"{round(scaling.response_centre + scaling.response_scale * scaled, digits):z.10g}"

    def row_notices(self) -> list[str]:
        counts, notices = self.counts, []
        if counts.left_out_for_predictors:
            by_column = ", ".join(f"{name}: {count:,}" for name, count in counts.missing_predictors.items())
            left_out = counted(counts.left_out_for_predictors, "row")
            names = counts.missing_predictors
            kinds = sorted({"predictor" if name in self.predictors else "group id" for name in names})
            notices.append(f"Left out {left_out} with a missing {' or '.join(kinds)} ({by_column}).")
        if counts.left_out_for_responses:
            lacking = "a missing response" if self.options.missing == "drop" else "both responses missing"
            notices.append(f"Left out {counted(counts.left_out_for_responses, 'row')} with {lacking}.")
        if counts.without_weight:
            notices.append(f"Left out {counted(counts.without_weight, 'row')} with zero weight.")
        if notices and self.survey:
            notices[-1] += " Rows that are left out still count in the survey's design."
        gaps = [(self.binary.name, counts.without_z), (self.continuous.name, counts.without_y)]
        if selection := self.sample_selection:
            notices.append(selection.notice)
            gaps[1] = f"{selection.selected} but {selection.y}", selection.gaps
        for gap, count in gaps:
            if count:
                notices.append(
                    f"Used {counted(count, 'row')} with {gap} missing, taking it as missing at random."
                )
        return notices
