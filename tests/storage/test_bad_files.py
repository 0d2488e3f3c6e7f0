import json
import pickle
import shutil
from pathlib import Path

import h5py
import pytest
import xarray as xr

import blqq_pymc as bq
from blqq_pymc.storage import netcdf

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(FIXTURES / "format1.nc", tmp_path))


def rewrite(path, change):
    """Change the description as someone would who knows how to mend the checksum."""
    attrs, groups = netcdf._read(path)
    description = json.loads(attrs["blqq_description"])
    change(description["model"])
    with h5py.File(path, "r+") as file:
        file.attrs["blqq_description"] = text = json.dumps(description)
        file.attrs["blqq_checksum"] = netcdf._checksum(text, groups)


@pytest.mark.parametrize("share", [0, 0.0001, 0.1, 0.5, 0.999])
def test_a_truncated_file_is_called_so(path, share):
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(bq.InputError, match="truncated or damaged"):
        bq.load(path)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text("x,y\n1,2\n"),
        lambda path: path.write_bytes(pickle.dumps({"posterior": 1})),
        lambda path: xr.Dataset({"rho": ("draw", [0.5])}).to_netcdf(path, engine="h5netcdf"),
    ],
)
def test_a_foreign_file_is_called_so(path, write):
    write(path)
    with pytest.raises(bq.InputError, match="not a fit saved by blqq-pymc"):
        bq.load(path)


@pytest.mark.parametrize("name", ["absent.nc", "."])
def test_a_path_without_a_file_is_an_input_error(tmp_path, name):
    with pytest.raises(bq.InputError, match="Cannot load"):
        bq.load(tmp_path / name)


def test_a_newer_file_asks_for_an_upgrade(path):
    with h5py.File(path, "r+") as file:
        file.attrs["blqq_format"] = 4
    with pytest.raises(bq.InputError, match=r"format 4.*Upgrade"):
        bq.load(path)


def test_a_changed_draw_is_noticed(path):
    with h5py.File(path, "r+") as file:
        file["posterior/rho"][0, 0] = 0.123
    with pytest.raises(bq.InputError, match="checksum"):
        bq.load(path)


def test_a_changed_description_is_noticed(path):
    with h5py.File(path, "r+") as file:
        file.attrs["blqq_description"] = file.attrs["blqq_description"].replace('"yes"', '"yep"')
    with pytest.raises(bq.InputError, match="checksum"):
        bq.load(path)


@pytest.mark.parametrize(
    "change", [lambda model: model.pop("counts"), lambda model: model["binary"]["names"].pop()]
)
def test_an_inconsistent_description_is_called_damaged(path, change):
    rewrite(path, change)
    with pytest.raises(bq.InputError, match="damaged"):
        bq.load(path)


def test_a_transform_that_lost_its_state_does_not_learn_a_new_one(path):
    rewrite(path, lambda model: model["binary"].update(state={"pairs": []}))
    with pytest.raises(bq.InputError, match="other design columns"):
        bq.load(path).predict(FIXTURES / "format1_rows.csv")


@pytest.mark.parametrize("place", ["term", "response"])
@pytest.mark.parametrize(
    "code",
    [
        "open('marker', 'w')",
        "I(x + open('marker', 'w').write('a'))",
        "np.save('marker', x)",
        "x.to_csv('marker')",
        "C(x, contrasts=open)",
        "C(x, **{'levels': open('marker', 'w')})",
        "I([open('marker', 'w') for _ in x])",
        "I((lambda: open('marker', 'w'))())",
        "I(f\"{open('marker', 'w')}\")",
        "I(x.__class__)",
        "poly(x, _state=x)",
        'poly(x, 2, \'"+open("marker", "w")+"\')',
        "C(x, levels=['\\\\', '`', '`'])",
        "I(x + 9**9**9)",
        "I(x + 9**(99 * 99 * 99 * 99 * 99))",
        "C(x, levels=I([1]) * 99999999999)",
    ],
)
def test_an_unsafe_expression_is_refused_without_being_evaluated(path, monkeypatch, code, place):
    def plant(model):
        side = model["continuous"]
        side.update(
            {"response": [code, "python"]} if place == "response" else {"terms": [[[code, "python"]]]}
        )

    monkeypatch.chdir(path.parent)
    rewrite(path, plant)
    with pytest.raises(bq.InputError, match="not an expression that is safe to evaluate"):
        bq.load(path)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("method", ["literal", "lookup", "other"])
def test_code_under_another_method_is_refused(path, method):
    rewrite(path, lambda model: model["binary"]["terms"].append([["print(1)", method]]))
    with pytest.raises(bq.InputError, match="safe to evaluate"):
        bq.load(path)
