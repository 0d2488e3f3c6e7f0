"""Lines of totals in a table of counts are not counted again."""

import numpy as np
import pandas as pd
import pytest
from fits import short_fit
from simulator import make_births

import blqq_pymc as bq
from blqq_pymc.errors import gathered_warnings
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare

pytestmark = pytest.mark.one_stack

BIRTHS = make_births(4000).assign(
    weight=lambda rows: (rows.weight / 500).round() * 500,
    smoker=lambda rows: np.where(rows.smoker, "Yes", "No"),
    year=np.arange(4000) % 3 + 2020,
)
KEYS = ["smoker", "preterm", "weight", "year"]
TABLE = BIRTHS.value_counts(KEYS).reset_index(name="n").astype({"year": object})
FORMULAS = "preterm ~ smoker", "weight ~ smoker"


def totals(over, mark=None, table=TABLE):
    kept = [key for key in KEYS if key not in over]
    return table.groupby(kept, as_index=False)["n"].sum().assign(**dict.fromkeys(over, mark))


def joined(*parts):
    return pd.concat([part.astype(object) for part in parts], ignore_index=True).astype({"n": int})


def prepared(table):
    with gathered_warnings(quiet=True):
        return prepare(table, *FORMULAS, ModelOptions(counts="n"))


ROLLED_UP = [totals(KEYS[start:]) for start in (3, 2, 1)]
MARGINS = joined(TABLE, totals(["weight"], "All"))
LAYOUTS = {
    "a column of notes": joined(TABLE, *(part.assign(Notes="Total") for part in ROLLED_UP)),
    "notes, over an unused column": joined(TABLE, ROLLED_UP[0].assign(Notes="Total")),
    "notes, with suppressed rows": joined(TABLE, ROLLED_UP[1].assign(Notes="Total", n=ROLLED_UP[1].n + 7)),
    "notes, on one line": joined(TABLE, ROLLED_UP[1][:1].assign(Notes="Subtotal")),
    "blanks": joined(TABLE, *ROLLED_UP),
    "blanks for y": joined(TABLE, ROLLED_UP[1]),
    "a level": joined(TABLE, totals(["smoker"], "Total")),
    "a level of an unused column": joined(TABLE, totals(["year"], "All years")),
    "every margin": joined(MARGINS, totals(["smoker"], "All", MARGINS.astype({"weight": str}))),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_posterior_is_that_of_the_table_without_them(layout, tmp_path):
    wanted, table = prepared(TABLE).problem, LAYOUTS[layout]
    table.to_csv(tmp_path / "counts.csv", index=False)
    for source in (tmp_path / "counts.csv", pd.read_csv(tmp_path / "counts.csv")):
        found = prepared(source)
        for name in ("x", "y", "z", "weights"):
            np.testing.assert_allclose(getattr(found.problem, name), getattr(wanted, name), err_msg=name)
        assert "of totals" in found.cautions[0]


def test_totals_are_left_out_of_rows_that_are_passed_too():
    fit = short_fit(TABLE, *FORMULAS, counts="n", priors=bq.Priors(slopes="weak"))
    table = LAYOUTS["a column of notes"]
    with pytest.warns(bq.BLQQWarning, match="lines of totals"):
        assert fit.effects(table).attrs["rows"] == 4000
    with pytest.warns(bq.BLQQWarning, match="lines of totals"):
        assert bq.checks.calibration(fit, table).attrs["available"]["x"] == 4000


def test_an_error_still_names_the_files_own_line(tmp_path):
    table = joined(ROLLED_UP[1], TABLE)
    table.loc[10, "weight"] = "heavy"
    table.to_csv(tmp_path / "counts.csv", index=False)
    with pytest.raises(bq.InputError, match="'heavy' in line 12 "):
        prepared(tmp_path / "counts.csv")


@pytest.mark.parametrize(
    "table",
    [joined(TABLE, totals(["smoker"], "T")), joined(TABLE, totals(["smoker"], "Total").eval("n = n + 3"))],
    ids=["a code", "suppressed rows"],
)
def test_lines_that_may_be_totals_are_kept_with_a_warning(table):
    found = prepared(table)
    assert found.specification.counts.used == table.n.sum()
    assert "If they are totals" in found.cautions[0]


@pytest.mark.parametrize(
    "rows",
    [
        BIRTHS.assign(smoker=BIRTHS.smoker.replace({"Yes": "Total", "No": "Subtotal"})),
        BIRTHS.assign(smoker=np.where(BIRTHS.index % 5 < 3, "Total", "Partial")),
        BIRTHS.assign(weight=BIRTHS.weight.mask(BIRTHS.index % 5 < 3)),
        BIRTHS.assign(year=np.where(BIRTHS.index % 5 == 0, "Total", None)),
        pd.concat([BIRTHS.assign(smoker="Yes"), BIRTHS.assign(smoker="Total")]),
    ],
    ids=["two surgeries", "a common surgery", "unknown y", "an unused surgery", "a balanced design"],
)
def test_levels_and_gaps_that_only_look_like_totals_are_fitted(rows):
    found = prepared(rows.value_counts(KEYS, dropna=False).reset_index(name="n"))
    assert found.specification.counts.used == len(rows)
    assert "totals" not in " ".join(found.cautions)
