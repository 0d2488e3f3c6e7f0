import re

import numpy as np
import pandas as pd
import pytest

from blqq_pymc.errors import InputError

ROWS = 60
SCATTERED = np.random.default_rng(1).choice(np.arange(1000, 5000), ROWS, replace=False)
DAYS = pd.date_range("2020-01-01", periods=ROWS)


@pytest.mark.parametrize(
    ("name", "values", "term"),
    [
        ("caseid", SCATTERED, "caseid"),
        ("motherID", np.repeat(SCATTERED[:30], 2), "motherID"),
        ("Record no", SCATTERED, "`Record no`"),
        ("rownames", SCATTERED, "rownames"),
        ("Unnamed: 0", np.arange(ROWS), "`Unnamed: 0`"),
        ("lfd", np.arange(ROWS) + 1, "lfd"),
        ("chart", [f"A{number}" for number in SCATTERED], "chart"),
        ("chart", pd.Categorical([f"A{number}" for number in SCATTERED]), "chart"),
        ("born", DAYS.strftime("%Y%m%d").astype(int), "born"),
    ],
)
def test_id_is_refused_only_when_swept_in(name, values, term, read):
    frame = pd.DataFrame({name: values})
    with pytest.raises(InputError, match=re.escape(f'". - {term}"') + ".*naming it"):
        read(frame, swept=[name])
    assert len(read(frame)) == ROWS


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("weight_g", SCATTERED),
        ("income", np.sort(SCATTERED)),
        ("lipid", SCATTERED),
        ("body mass index", SCATTERED),
        ("index", SCATTERED / 7),
        ("year", np.arange(ROWS) + 1950),
        ("x", np.arange(ROWS)),
        ("has_id", np.arange(ROWS) % 2),
        ("state", [f"S{number % 25}" for number in range(ROWS)]),
    ],
)
def test_predictor_is_not_taken_for_an_id(name, values, read):
    assert read(pd.DataFrame({name: values}), swept=[name])[name].tolist() == list(values)


def test_saved_index_is_recognised(read):
    with pytest.raises(InputError, match="row labels"):
        read(pd.DataFrame({"x": [5, 1, 3]}).to_csv(), swept=["Unnamed: 0", "x"])


@pytest.mark.parametrize(
    "values",
    [DAYS, DAYS.date, DAYS.tz_localize("UTC"), DAYS.to_period("M"), DAYS - DAYS[0]]
    + [DAYS.strftime(form) for form in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y %H:%M", "%d%b%Y", "%B %d, %Y")],
)
def test_dates_are_refused_whether_swept_or_named(values, read):
    frame = pd.DataFrame({"born": values})
    with pytest.raises(InputError, match=r'dates.*"\. - born"'):
        read(frame, swept=["born"])
    with pytest.raises(InputError, match=r"dates.*Leave it out of the formula"):
        read(frame)


def test_dates_may_be_levels(read):
    frame = pd.DataFrame({"wave": DAYS[:2]})
    assert read(frame, factors=["wave"])["wave"].tolist() == ["2020-01-01", "2020-01-02"]
