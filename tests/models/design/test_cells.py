import tracemalloc

import numpy as np
import pandas as pd
import pytest

import blqq_pymc as bq
from blqq_pymc.models import specifying
from blqq_pymc.models.options import ModelOptions
from blqq_pymc.models.preparation import prepare

pytestmark = pytest.mark.filterwarnings("ignore::blqq_pymc.BLQQWarning")


def records(rows=3000, levels=11):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(3, 2, (rows, 3)), columns=["x", "w", "y"])
    data["g"] = pd.Categorical.from_codes(rng.integers(levels, size=rows), [f"s{j}" for j in range(levels)])
    data["year"], data["kind"] = rng.integers(2000, 2010, rows), rng.choice(["a", "b", "c"], rows)
    return data.assign(z=rng.random(rows) < 0.3, y=data.y.mask(rng.random(rows) < 0.1))


def named(binary, continuous):
    return {"priors": bq.Priors(terms={"binary": binary, "continuous": continuous})}


@pytest.mark.parametrize(
    ("binary", "continuous", "options", "folded"),
    [
        ("x + g + w", "x + g + w", {}, 10),
        ("g + x * w + kind", "bs(x, df=4) + g", {}, 10),
        ("x", "C(year) + w + g", {}, 19),
        ("C(g, contr.sum) + x", "w + g", {}, 20),
        ("C(year, levels=[2011, 2000, 2001, 2002, 2003, 2004, 2005, 2006, 2007, 2008, 2009])", "x", {}, 10),
        ("0 + x", "g + x", {"standardize": False}, 10),
        ("g + x", "g * x", {}, 0),
        ("g * x", "x + g", {}, 0),
        ("g + x", "g + x", named({"Intercept": (0, 1), "g": (0, 2)}, {"x": (1, 1)}), 20),
        ("0 + g + x", "x + g:w", {}, 0),
        ("C(year) + year:x", "x", {}, 0),
    ],
)
def test_cells_give_the_design_that_plain_columns_do(binary, continuous, options, folded, monkeypatch):
    arguments = records(), f"z ~ {binary}", f"y ~ {continuous}", ModelOptions(**options)
    found = prepare(*arguments)
    monkeypatch.setattr(specifying, "find_cells", lambda *_: None)
    plain = prepare(*arguments)
    assert len(found.problem.design.folded) == folded
    assert found.cautions == plain.cautions
    for ours, theirs in zip(
        found.specification.sides.values(), plain.specification.sides.values(), strict=True
    ):
        for name in ("terms", "names", "term_names", "orders", "levels"):
            assert getattr(ours.encoding, name) == getattr(theirs.encoding, name)
        np.testing.assert_array_equal(
            ours.encoding.matrix(found.rows[:9]), theirs.encoding.matrix(found.rows[:9])
        )
        np.testing.assert_allclose(ours.scaling.unit_map[0], theirs.scaling.unit_map[0], atol=1e-10)
    for name in ("x_binary", "x_continuous", "continuous_gram"):
        np.testing.assert_allclose(getattr(found.problem, name), getattr(plain.problem, name), atol=1e-8)
    np.testing.assert_allclose(found.problem.gram, found.problem.x.T @ found.problem.x, atol=1e-8)
    np.testing.assert_allclose(found.problem.least_squares[1], plain.problem.least_squares[1], atol=1e-7)


def test_a_level_without_events_is_still_told():
    data = records().eval("z = z & (g != 's4')")
    assert "separate events" in " ".join(prepare(data, "z ~ x + g", "y ~ x", ModelOptions()).cautions)
    assert not prepare(records(), "z ~ x + g", "y ~ x", ModelOptions()).cautions


def test_memory_does_not_grow_with_rows_times_levels():
    data = records(60_000, 200)
    tracemalloc.start()
    prepare(data, "z ~ x + g", "y ~ w + g", ModelOptions())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 60_000 * 200 / 2
