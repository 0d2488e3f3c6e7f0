import json
import os
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
from fits import draws_of, fit_terms, short_fit
from simulator import records

import blqq_pymc as bq

DATA = records(200)
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def fit():
    return fit_terms(DATA, "poly(x, 2) + bs(w, df=4) + g + flag")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


def test_a_loaded_fit_gives_the_same_answers(fit, path):
    fit.save(path)
    loaded = bq.load(path)
    assert (repr(loaded), loaded.run, loaded.warnings) == (repr(fit), fit.run, fit.warnings)
    pd.testing.assert_frame_equal(loaded.effects(DATA), fit.effects(), check_exact=True)
    assert loaded.simulate(DATA[:3], seed=1).identical(fit.simulate(DATA[:3], seed=1))
    loaded.save(path)
    assert repr(bq.load(path)) == repr(fit)


def test_a_fresh_process_predicts_identically_without_pymc(fit, path, tmp_path):
    fit.save(path)
    DATA[:5].to_parquet(tmp_path / "new.parquet")
    script = (
        "import sys, blqq_pymc as bq;"
        "print(bq.load('fit.nc').predict('new.parquet').to_numpy().tolist());"
        "assert 'pymc' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True)
    np.testing.assert_array_equal(json.loads(done.stdout), fit.predict(DATA[:5]))


@pytest.mark.parametrize("given", [None, "binary", "continuous"])
def test_a_format_1_file_still_predicts_as_it_did(given):
    expected = pd.read_csv(FIXTURES / "format1_predictions.csv").query(f"given == '{given or 'nothing'}'")
    found = bq.load(FIXTURES / "format1.nc").predict(FIXTURES / "format1_rows.csv", given=given)
    np.testing.assert_allclose(found, expected[found.columns], rtol=1e-9)


def test_plain_arviz_opens_the_file(fit, path):
    fit.save(path)
    beta = az.from_netcdf(path).posterior["beta_binary"]
    assert beta["term_binary"].values.tolist() == fit.select().query("response == 'binary'")["term"].tolist()
    np.testing.assert_array_equal(beta[0], draws_of(fit, "beta_binary"))


def test_the_file_holds_no_rows_and_nothing_opaque(path):
    fit = short_fit(DATA.set_axis([f"patient-{i}" for i in range(200)]), store_u=True)
    fit.add_log_likelihood()
    with pytest.warns(bq.BLQQWarning, match="draws of u were not saved"):
        fit.save(path)
    items = []
    with h5py.File(path) as file:
        file.visititems(lambda _, item: items.append(item))
        assert set(file) == {"posterior", "sample_stats", "unshrunk"}
        assert isinstance(json.loads(file.attrs["blqq_description"]), dict)
        for dataset in (item for item in items if isinstance(item, h5py.Dataset)):
            assert len(DATA) not in dataset.shape
            assert dataset.dtype.kind in "biuf" or h5py.check_string_dtype(dataset.dtype)
    content = path.read_bytes()
    assert b"patient" not in content
    assert not any(
        value.tobytes() in content or str(value).encode() in content for value in DATA.y.to_numpy()
    )
    loaded = bq.load(path)
    for needs_rows in (loaded.effects, loaded.loo, lambda: loaded.model):
        with pytest.raises(bq.InputError, match="include_data=True"):
            needs_rows()


def test_a_level_of_rows_that_were_left_out_is_not_in_the_file(path):
    short_fit(DATA.assign(g=DATA.g.mask(DATA.index == 0, "Jane Doe"), x=DATA.x[1:])).save(path)
    assert b"Jane Doe" not in path.read_bytes()


def test_rows_are_kept_on_request(path):
    z = DATA.z.map({0: "no", 1: "yes"}).mask(DATA.index < 3)
    data = DATA.assign(z=z, y=DATA.y.mask(DATA.index > 190))
    fit = fit_terms(data, "x + g * flag + C(k)", prevalence=0.1)
    fit.save(path, include_data=True)
    loaded = bq.load(path)
    pd.testing.assert_frame_equal(loaded.effects(), fit.effects())
    likelihoods = [each.add_log_likelihood().log_likelihood["joint"] for each in (fit, loaded)]
    np.testing.assert_array_equal(*likelihoods)


@pytest.mark.parametrize(("column", "codes"), [("w", {99}), ("w", "99"), (7, np.array([99]))])
def test_missing_codes_still_apply_after_loading(path, column, codes):
    data = DATA.assign(w=DATA.w.mask(DATA.index < 2, 99)).rename(columns={"w": column})
    fit_terms(data, f"x + `{column}`", missing_codes={column: codes}).save(path)
    loaded = bq.load(path)
    assert "198 used" in repr(loaded)
    with pytest.warns(bq.BLQQWarning, match="empty for 2 rows"):
        assert loaded.predict(data[:3])["mean"].isna().tolist() == [True, True, False]


def test_a_label_that_netcdf_cannot_hold_is_named(path):
    with pytest.raises(bq.InputError, match=r"NUL character in 'g\[T.b"):
        short_fit(DATA.assign(g=DATA.g + "\0x")).save(path)


def test_an_expression_outside_the_known_set_is_refused_at_saving(path):
    with pytest.raises(bq.InputError, match=r"cannot be saved.*w\.clip\(2, 4\)"):
        fit_terms(DATA, "I(w.clip(2, 4))").save(path)
    assert not path.exists()


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(28, "No space left"), bq.InputError), (KeyboardInterrupt, KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_old_file_and_no_scraps(fit, path, monkeypatch, failure, raised):
    def fail(_):
        raise failure

    path.write_text("the old fit")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        fit.save(path)
    assert path.read_text() == "the old fit"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such permissions")
def test_overwriting_keeps_a_file_private(fit, path):
    path.touch(0o600)
    fit.save(path)
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", [".", "absent/fit.nc"])
def test_an_impossible_path_is_an_input_error(fit, tmp_path, name):
    with pytest.raises(bq.InputError, match="Cannot write"):
        fit.save(tmp_path / name)


def test_a_file_that_arviz_has_open_can_be_loaded_and_replaced(fit, path):
    fit.save(path)
    opened = az.from_netcdf(path)
    assert repr(bq.load(path)) == repr(fit)
    if os.name != "nt":  # which does not replace an open file
        other = short_fit(DATA)
        other.save(path)
        assert repr(bq.load(path)) == repr(other)
    np.testing.assert_array_equal(opened.posterior["rho"][0], draws_of(fit, "rho"))


def test_how_a_column_was_read_is_kept_and_reported_without_its_values(path, tmp_path):
    fit = fit_terms(DATA.assign(w=DATA.w.astype(str)), "x + w")
    fit.save(path)
    loaded, told = bq.load(path), "holds numbers as text, and was read as numbers"
    assert [told in message for message in loaded.warnings].count(True) == 1
    assert loaded.warnings == fit.warnings
    assert told in loaded.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert str(DATA.w[0]).encode() not in path.read_bytes()


def test_a_format_1_fit_reads_values_as_it_was_fitted_even_when_saved_again(path):
    rows = pd.read_csv(FIXTURES / "format1_values_rows.csv").astype({"dose": "float32", "k": "category"})
    old = bq.load(FIXTURES / "format1_values.nc")
    old.save(path)
    for fit in (old, bq.load(path)):
        np.testing.assert_allclose(fit.predict(rows)["mean"], rows["mean"], rtol=1e-9)
