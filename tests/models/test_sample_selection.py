"""Recognising that y is seen in one class of z, and the faults of such a model."""

import numpy as np
import pandas as pd
import pytest
from simulator import model_rows, selected_rows

import blqq_pymc as bq
from blqq_pymc.errors import gathered_warnings
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare

ROWS = selected_rows(600, seed=2)
SELECTED, UNSELECTED = (ROWS.index[ROWS["z"] == z] for z in (1, 0))


def prepared(rows, binary="z ~ x + w", continuous="y ~ x", missing_codes=None, **options):
    with gathered_warnings(quiet=True):
        return prepare(rows, binary, continuous, ModelOptions(**options), missing_codes)


def notices(rows, **options):
    return " ".join(prepared(rows, **options).specification.row_notices())


def with_value(column, labels, value):
    return ROWS.assign(**{column: ROWS[column].mask(ROWS.index.isin(labels), value)})


@pytest.mark.parametrize(("seen", "event"), [(1, 1), (0, 1), (1, 0)])
def test_it_is_named_for_either_class_with_no_caution(seen, event):
    model = prepared(selected_rows(200, seed=3, seen=seen), event=event)
    (notice,) = model.specification.row_notices()
    assert notice.startswith(f"y is seen only where z = {seen}, so this is Heckman's sample selection model.")
    assert model.specification.sample_selection.selected_class == (seen == event)
    assert model.cautions == []


def test_a_few_exceptions_are_counted_and_many_are_ordinary_gaps():
    assert "Used 7 rows with z = 1 but y missing, taking it" in notices(with_value("y", SELECTED[:7], np.nan))
    assert "only where z = 1 (but for 2 rows), so" in notices(with_value("y", UNSELECTED[:2], [3.0]))
    assert notices(with_value("y", UNSELECTED[:30], ROWS["x"])) == (
        f"Used {len(UNSELECTED) - 30} rows with y missing, taking it as missing at random."
    )


def test_y_that_is_scarce_in_both_classes_is_no_selection():
    rows = model_rows(2000, seed=1)
    kept = rows.groupby("z").head(3)
    assert "selection" not in notices(rows.assign(y=kept["y"]))
    assert "selection" in notices(rows.assign(y=kept["y"][kept["z"] == 1]))


def test_without_rho_it_is_a_two_part_model_that_needs_no_exclusion():
    model = prepared(ROWS, continuous="y ~ x + w", joint=False)
    assert "two-part model" in model.specification.row_notices()[0]
    assert model.cautions == []


@pytest.mark.parametrize(
    ("binary", "continuous", "fault"),
    [
        ("z ~ x + w", "y ~ x + w", "Every predictor of z is also"),
        ("z ~ x * w + I(w**2)", "y ~ x + np.exp(w)", "Every predictor of z is also"),
        ("z ~ 1", "y ~ x", "Every predictor of z is also"),
        ("z ~ x + restated", "y ~ x", "only restate"),
        ("z ~ x + same", "y ~ x", "are constant"),
        ("z ~ x + x:w", "y ~ x", None),
        ("z ~ x + C(w > 0)", "y ~ x", None),
    ],
)
def test_exclusion_is_judged_by_data_columns(binary, continuous, fault):
    cautions = prepared(ROWS.assign(restated=3 * ROWS["x"] + 1, same=2.0), binary, continuous).cautions
    found = [caution for caution in cautions if "no exclusion restriction" in caution]
    assert [fault in caution for caution in found] == ([True] if fault else [])


def test_a_missing_z_beside_a_seen_y_is_questioned():
    (caution,) = prepared(with_value("z", SELECTED[:5], np.nan)).cautions
    assert caution.startswith("z is missing in 5 rows where y is seen.")


@pytest.mark.parametrize("filler", [0, -999])
def test_a_placeholder_is_named_and_the_remedy_works(filler):
    rows = ROWS.fillna(filler)
    (caution,) = (caution for caution in prepared(rows).cautions if "z = 0" in caution or "cut" in caution)
    assert caution.startswith(f"y is {filler} in every row where z = 0.")
    assert f"missing_codes={{'y': [{filler}]}}" in caution
    assert notices(rows, missing_codes={"y": [filler]}) == notices(ROWS)


def test_a_placeholder_that_is_also_a_real_value_is_not_to_be_declared():
    (caution,) = prepared(with_value("y", SELECTED[:1], 0).fillna(0)).cautions
    assert "make it missing there." in caution
    (caution,) = prepared(ROWS.fillna(0), "I(y != 0) ~ x + w").cautions
    assert "make it missing there, in a column of its own." in caution


def test_a_small_class_that_shares_a_common_value_is_no_placeholder():
    rows = pd.DataFrame({"z": np.arange(60) < 4, "y": np.where(np.arange(60) < 4, 1, np.arange(60) % 3)})
    assert prepared(rows, "z ~ 1", "y ~ 1").cautions == []


def test_dropping_the_unselected_rows_is_explained():
    with pytest.raises(bq.InputError, match=r"y is seen only where z = 1.*unless missing='drop'"):
        prepared(ROWS, missing="drop")
    with pytest.raises(bq.InputError, match="studies use only complete rows"):
        bq.studies.run_splits(ROWS, "z ~ x + w", "y ~ x")
