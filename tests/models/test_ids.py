"""A group is the same group however a file stores its id, and another group never passes for it."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from fits import unsampled_fit
from simulator import grouped_rows

import blqq_pymc as bq
from blqq_pymc.errors import gathered_warnings
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare

ROWS = grouped_rows(240, 0, g=12).assign(g=np.arange(240) % 12 + 1)
FORMULAS = "z ~ x + (1 | g)", "y ~ x + (1 | g)"
NAMES = {code: f"clinic {code:02d}" for code in range(1, 13)}
NAMED = ROWS.assign(g=ROWS.g.map(NAMES))

pytestmark = [pytest.mark.one_stack, pytest.mark.filterwarnings("error::blqq_pymc.BLQQWarning")]


def prepared(data, formulas=FORMULAS, missing_codes=None, **options):
    with gathered_warnings(quiet=True):
        return prepare(data, *formulas, ModelOptions(**options), missing_codes)


def labelled(path, rows, labels):
    """`rows` has the labels, and the file has their codes."""
    coded = rows.assign(g=rows.g.map({label: code for code, label in labels.items()}))
    write = pyreadstat.write_dta if path.suffix == ".dta" else pyreadstat.write_sav
    write(coded, str(path), variable_value_labels={"g": labels})
    return path


def assert_same_groups(fit, new, reference):
    found, wanted = fit.predict(new), fit.predict(reference)
    assert (wanted["intercepts"] == "known").all()
    assert wanted["mean"].round(6).nunique() > 5
    pd.testing.assert_frame_equal(found, wanted.reset_index(drop=True))


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_labelled_groups_go_by_their_labels_and_bare_codes_by_the_fits(suffix, tmp_path):
    first = unsampled_fit(labelled(tmp_path / f"old{suffix}", NAMED, NAMES), *FORMULAS)
    first.save(tmp_path / "fit.nc", include_data=True)
    renumbered = labelled(tmp_path / f"new{suffix}", NAMED, dict(enumerate(reversed(NAMES.values()), 1)))
    for fit in (first, bq.load(tmp_path / "fit.nc")):
        assert fit.groups()["group"][:12].tolist() == list(NAMES.values())
        assert_same_groups(fit, renumbered, NAMED)
        assert_same_groups(fit, ROWS, NAMED)
        assert fit.contrast({"x": 1}, {"x": 0}, by="g")["g"].unique().tolist() == list(NAMES.values())


def test_a_new_group_with_a_fitted_groups_code_is_new(tmp_path):
    fit = unsampled_fit(labelled(tmp_path / "old.dta", NAMED, NAMES), *FORMULAS)
    new = labelled(
        tmp_path / "new.dta", NAMED[:2].assign(g=["other", "clinic 01"]), {1: "other", 2: "clinic 01"}
    )
    assert fit.predict(new)["intercepts"].tolist() == ["averaged", "known"]


def test_labels_find_groups_that_were_fitted_as_text_and_codes_those_fitted_as_numbers(tmp_path):
    renumbered = labelled(tmp_path / "a.dta", NAMED, dict(enumerate(reversed(NAMES.values()), 1)))
    assert_same_groups(unsampled_fit(NAMED, *FORMULAS), renumbered, NAMED)
    with pytest.warns(bq.BLQQWarning, match="matched by their codes"):
        assert_same_groups(unsampled_fit(ROWS, *FORMULAS), labelled(tmp_path / "b.dta", NAMED, NAMES), ROWS)


def test_labels_that_are_numbers_are_the_ids_themselves(tmp_path):
    rows, labels = ROWS.assign(g=ROWS.g + 5), {code: str(code + 5) for code in NAMES}
    encoded = labelled(tmp_path / "old.dta", rows.astype({"g": str}), labels)
    assert_same_groups(unsampled_fit(rows, *FORMULAS), encoded, rows)
    found = unsampled_fit(encoded, *FORMULAS).predict(ROWS[:12])
    assert found["intercepts"].tolist() == ["averaged"] * 5 + ["known"] * 7


def test_a_code_that_meant_unknown_may_be_a_fitted_groups_in_another_file(tmp_path):
    rows = NAMED.assign(g=NAMED.g.mask(NAMED.index < 3, "unknown"))
    found = prepared(
        labelled(tmp_path / "old.dta", rows, NAMES | {13: "unknown"}), missing_codes={"g": ["unknown"]}
    )
    assert found.specification.counts.missing_predictors == {"g": 3}
    fit = unsampled_fit(tmp_path / "old.dta", *FORMULAS, missing_codes={"g": ["unknown"]})
    assert_same_groups(fit, labelled(tmp_path / "new.dta", NAMED, dict(enumerate(NAMES.values(), 2))), NAMED)


@pytest.mark.parametrize(
    ("spell", "delimiter"),
    [
        (lambda k: f"{k:.0e}" if k % 100_000 == 0 else str(k), ","),
        (lambda k: f"{k:.5E}", ","),
        (lambda k: f"{k}.0", ","),
        (lambda k: f"{k:,}", "\t"),
        (lambda k: f"{k:,}".replace(",", " \u00a0\u202f"[k % 3]), ","),
        (lambda k: f"{k},00", ";"),
        (lambda k: f" {k} ", ","),
    ],
    ids=["R", "exponent", "pandas", "thousands", "spaces", "decimal comma", "padding"],
)
def test_another_writers_notation_is_the_same_id_even_within_one_file(spell, delimiter, tmp_path):
    rows = ROWS.assign(g=ROWS.g + 99_994)
    written = rows.assign(g=[spell(k) if row < 120 else k for row, k in enumerate(rows.g)])
    written.to_csv(
        path := tmp_path / "rows.csv", index=False, sep=delimiter, decimal="," if delimiter == ";" else "."
    )
    assert prepared(path).problem.groupings[0].ids["g"].tolist() == list(range(99_995, 100_007))
    assert_same_groups(unsampled_fit(rows, *FORMULAS), path, rows)


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (lambda g: (g + 99_994).astype(str), lambda g: (g + 99_994).astype(str).replace("100000", "1e+05")),
        (lambda g: g.astype(float).astype(str), lambda g: g.astype(str)),
        (lambda g: g.map("{:03d}".format), lambda g: g * 1.0),
        (lambda g: g / 10, lambda g: (g / 10).astype("float32")),
        (lambda g: "é" + g.astype(str), lambda g: "e\u0301" + g.astype(str)),
        (lambda g: pd.to_datetime(g, unit="D"), lambda g: g.map(lambda k: f"1970-01-{k + 1:02d}T00:00:00Z")),
    ],
    ids=["exponent", "floats as text", "zeros", "single precision", "accents", "midnight"],
)
def test_a_table_in_memory_may_have_another_notation_too(fitted, new):
    rows = ROWS.assign(g=fitted(ROWS.g))
    assert_same_groups(unsampled_fit(rows, *FORMULAS), ROWS.assign(g=new(ROWS.g)), rows)


def test_a_sheet_may_hold_some_ids_as_numbers_and_some_as_text(tmp_path):
    rows = ROWS.assign(g=ROWS.g + 994)
    rows.assign(g=[k if k < 1000 else f"{k:,}" for k in rows.g]).to_excel(tmp_path / "rows.xlsx", index=False)
    assert_same_groups(unsampled_fit(rows, *FORMULAS), tmp_path / "rows.xlsx", rows)


def test_an_id_that_only_resembles_a_fitted_one_is_new_with_a_warning():
    fit = unsampled_fit(NAMED, *FORMULAS)
    with pytest.warns(bq.BLQQWarning, match="1 id that the fit saw only in another case"):
        found = fit.predict(NAMED[:2].assign(g=["Clinic 01", "clinic 02"]))
    assert found["intercepts"].tolist() == ["averaged", "known"]


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        *(
            (NAMED.g.mask(ROWS.index < 30, text), f"has the text '{text}'")
            for text in ("nan", "None", "Unknown")
        ),
        (ROWS.g.mask(ROWS.index < 30, 999), "has 999 in 30 rows. If"),
        (ROWS.g.mask(ROWS.index < 30, -9), "has -9 in 30 rows. If"),
        (NAMED.g.mask(ROWS.index == 12, "Clinic  01"), "2 ids that differ .* rows 1 and 13"),
        (2.0**60 + 1024 * ROWS.g, "64-bit floats too large"),
        ((2**24 + ROWS.g).astype("float32"), "32-bit floats too large"),
        (ROWS.g.map("1.234{:02d}E+15".format), "rounded numbers"),
    ],
)
@pytest.mark.parametrize("role", ["group", "cluster", "stratum"])
def test_doubtful_ids_are_pointed_out_without_naming_a_group(ids, message, role):
    rows = ROWS.assign(g=ids, w=1.0)
    if role == "group":
        cautions = prepared(rows).cautions
    else:
        survey = bq.Survey("w", *([None, "g"] if role == "cluster" else ["g"]), lone_clusters="adjust")
        cautions = prepared(rows, ("z ~ x", "y ~ x"), survey=survey).cautions
    assert pd.Series(cautions).str.contains(message).any()
    assert "clinic" not in " ".join(cautions).lower()


def test_missing_ids_are_spelled_as_a_factors_are(tmp_path):
    ids = ROWS.g.astype(object)
    ids[:4] = [".a", "NA", "Refused", "99.0"]
    ROWS.assign(g=ids).to_csv(tmp_path / "rows.csv", index=False)
    found = prepared(tmp_path / "rows.csv", missing_codes={"g": ["refused", 99]})
    assert found.specification.counts.missing_predictors == {"g": 4}
    assert found.problem.groupings[0].ids["g"].tolist() == list(NAMES)


@pytest.mark.parametrize(
    ("binary", "continuous", "names"),
    [("h/g", "h) + (1 | g", ["h", "g"]), ("g", "name", ["g"]), ("name", "h:g", ["name"])],
)
def test_two_spellings_of_one_grouping_are_one_grouping(binary, continuous, names):
    rows = ROWS.assign(h=(ROWS.g - 1) // 2, name=(-ROWS.g).map("m{}".format))
    found = prepared(rows, (f"z ~ (1 | {binary})", f"y ~ (1 | {continuous})"))
    assert [(own.name, own.in_formulas) for own in found.specification.groupings] == [
        (name, (True, True)) for name in names
    ]
    assert f"fitted as one grouping, '{names[-1]}'" in found.cautions[0]


def test_groupings_that_differ_in_one_row_stay_two():
    found = prepared(ROWS.assign(h=ROWS.g.mask(ROWS.index == 0, 2)), ("z ~ (1 | g)", "y ~ (1 | h)"))
    assert [own.name for own in found.specification.groupings] == ["g", "h"]


def test_a_contrast_is_by_ids_however_many_are_passed():
    rows = grouped_rows(300, 1, g=60)
    fit = unsampled_fit(rows, *FORMULAS)
    pd.testing.assert_frame_equal(*(fit.contrast({"x": 1}, {"x": 0}, data, by="g") for data in (rows, None)))


def test_a_risk_says_that_it_averages_over_the_groups_that_it_knows():
    fit = unsampled_fit(ROWS, *FORMULAS)
    with pytest.warns(bq.BLQQWarning, match="averaged over groups, even for rows whose group the fit knows"):
        known = fit.risk(ROWS[:3], below=0)
    pd.testing.assert_frame_equal(known, fit.risk(ROWS[:3].assign(g=50), below=0))
