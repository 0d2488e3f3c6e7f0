"""Reading a survey's design, and refusing one that cannot work."""

import numpy as np
import pytest
from fits import SURVEY
from simulator import survey_rows

import blqq_pymc as bq
from blqq_pymc.errors import gathered_warnings
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare

pytestmark = pytest.mark.one_stack
ROWS = survey_rows(48, seed=0, size=20, strata=24)


def prepared(rows, survey=SURVEY, terms="."):
    with gathered_warnings(quiet=True):
        return prepare(rows, f"z ~ {terms}", f"y ~ {terms}", ModelOptions(survey=survey))


def test_a_dot_leaves_the_design_out_but_a_formula_may_name_it():
    assert prepared(ROWS).specification.predictors == ("x",)
    assert prepared(ROWS, terms=". - psu + C(stratum)").specification.predictors == ("x", "stratum")


def test_the_strata_may_be_the_classes_of_z():
    assert prepared(ROWS, bq.Survey("weight", strata="z"), "x").specification.survey.strata == 2


def test_cluster_ids_that_repeat_are_nested_in_their_strata():
    unique = ROWS.assign(psu=ROWS.stratum.astype(str) + "/" + ROWS.psu.astype(str))
    facts = prepared(ROWS).specification.survey
    assert facts == prepared(unique).specification.survey
    assert (facts.clusters, facts.strata, facts.degrees_of_freedom) == (48, 24, 24)


@pytest.mark.parametrize("change", [{"weight": 0.0}, {"x": np.nan}, {"z": np.nan, "y": np.nan}], ids=str)
def test_a_cluster_that_is_left_out_still_counts(change):
    rows = ROWS.copy()
    rows.loc[(rows.stratum == 3) & (rows.psu == 0), list(change)] = list(change.values())
    spec = prepared(rows).specification
    assert (spec.survey.clusters, spec.counts.total) == (48, len(rows))
    assert spec.counts.used < len(rows)
    assert "still count in the survey's design" in spec.row_notices()[0]


def test_only_clusters_with_a_fitted_row_give_degrees_of_freedom():
    inside = ROWS.assign(weight=ROWS.weight * (ROWS.stratum < 4), psu=2 * ROWS.stratum + ROWS.psu)
    found = prepared(inside, bq.Survey("weight", clusters="psu"), "x")
    assert (found.specification.survey.clusters, found.specification.survey.degrees_of_freedom) == (48, 7)
    assert "only 7 degrees of freedom" in found.cautions[0]
    (none,) = prepared(ROWS.assign(weight=ROWS.weight * ROWS.psu)).cautions
    assert "only 0 degrees of freedom" in none
    assert "Student" not in none


def test_a_code_in_a_row_without_weight_is_not_warned_of():
    coded = ROWS.assign(x=ROWS.x.mask(ROWS.index == 7, 999))
    assert "has 999 in 1 row" in prepared(coded).cautions[0]
    assert not prepared(coded.assign(weight=ROWS.weight * (ROWS.index != 7))).cautions


def test_only_the_weights_ratios_matter():
    weights = prepared(ROWS).problem.weights
    assert weights.sum() == pytest.approx(len(ROWS))
    np.testing.assert_allclose(prepared(ROWS.assign(weight=ROWS.weight * 1e307)).problem.weights, weights)


def test_a_stratum_with_one_cluster_is_named_with_the_ways_on():
    rows = ROWS.query("stratum not in (3, 11) or psu == 0")
    with pytest.raises(
        bq.InputError, match=r"one cluster where stratum is 3, 11,.*zero weight.*merge.*adjust"
    ):
        prepared(rows)
    outside = rows.assign(weight=rows.weight.mask(rows.stratum.isin([3, 11]), 0))
    assert prepared(outside).specification.survey.degrees_of_freedom == 22


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("weight", -1, "The weight 'weight' is negative, -1, in the row with index 7"),
        ("weight", np.nan, "The weight 'weight' is missing in the row with index 7"),
        ("weight", -np.inf, "The weight 'weight' is infinite in the row with index 7"),
        ("stratum", np.nan, "The stratum 'stratum' is missing in the row with index 7"),
        ("psu", np.nan, "The cluster 'psu' is missing in the row with index 7"),
    ],
)
def test_a_bad_value_is_an_error_that_names_its_row(column, value, message):
    with pytest.raises(bq.InputError, match=message):
        prepared(ROWS.assign(**{column: ROWS[column].mask(ROWS.index == 7, value)}))


@pytest.mark.parametrize(
    ("rows", "survey", "message"),
    [
        (ROWS, lambda: "weight", "survey must be a Survey"),
        (ROWS, lambda: bq.Survey(ROWS.weight), "must be the name of a column"),
        (ROWS, lambda: bq.Survey("weight", "strata"), "Did you mean 'stratum'"),
        (ROWS, lambda: bq.Survey("weight", clusters="weight"), "cannot be both"),
        (ROWS, lambda: bq.Survey("weight", lone_clusters="remove"), "must be one of"),
        (ROWS, lambda: bq.Survey("weight", "psu", "psu", "certainty"), "Every stratum of 'psu' has only one"),
        (ROWS.assign(psu=1), lambda: bq.Survey("weight", clusters="psu"), "one cluster cannot show"),
    ],
    ids=range(7),
)
def test_a_design_that_cannot_work_is_refused(rows, survey, message):
    with pytest.raises(bq.InputError, match=message):
        prepared(rows, survey())


def test_few_clusters_and_a_dominant_weight_are_warned_of():
    assert not prepared(ROWS).cautions
    (few,) = prepared(ROWS.query("stratum < 5")).cautions
    assert "only 5 degrees of freedom" in few
    assert "31% wider" in few
    (dominant,) = prepared(ROWS.assign(weight=ROWS.weight.mask(ROWS.index == 7, 99999))).cautions
    assert "One row has 99% of the survey's weight" in dominant


@pytest.mark.parametrize("residue", [16.0**-65, 0.1 + 0.2 - 0.3, 0.3 - 0.2 - 0.1, 1e-10])
def test_a_weight_that_is_zero_but_for_rounding_is_zero(residue):
    rows = ROWS.assign(band=np.array(["teen", "adult", "older"])[ROWS.index % 3])
    found, wanted = (
        prepared(rows.assign(weight=rows.weight.where(rows.band != "teen", w))) for w in (residue, 0)
    )
    assert found.specification.counts == wanted.specification.counts
    np.testing.assert_array_equal(found.problem.x, wanted.problem.x)
    assert "weight" in found.cautions[0]


def test_a_term_that_only_rows_of_slight_weight_tell_of_is_named():
    rows = ROWS.assign(teen=ROWS.index % 3 == 0)
    assert not prepared(rows.assign(weight=rows.weight.where(~rows.teen, 0.01))).cautions
    (caution,) = prepared(rows.assign(weight=rows.weight.where(~rows.teen, 1e-6))).cautions
    assert caution.startswith("Only rows of next to no weight tell of 'teen'")
