import numpy as np
import pytest
from fits import short_fit
from scipy.special import ndtr
from simulator import RHO, SIGMA, records, true_index, true_mean


def assert_rate(covered, rate):
    assert abs(np.mean(covered) - rate) < 4 * np.sqrt(rate * (1 - rate) / len(covered))


@pytest.mark.parametrize("given", [None, "binary"])
def test_predictive_intervals_cover_new_rows_of_each_class(large_fit, given):
    new = records(2000, seed=3)
    result = large_fit.predict(new, given=given, prob=0.8)
    covered = new.y.between(result["predictive_lower"], result["predictive_upper"])
    for group in [new.z == 0, new.z == 1] if given else [new.index]:
        assert_rate(covered[group], 0.8)


@pytest.mark.slow
@pytest.mark.one_stack
def test_credible_intervals_cover_the_truth_over_many_samples():
    row = records(1, seed=4)
    index, mean = true_index(row)[0], true_mean(row)[0]
    sign = 2 * row.z[0] - 1
    truths = {
        (None, "probability"): ndtr(index),
        (None, "mean"): mean,
        ("continuous", "probability"): ndtr((index + RHO * (row.y[0] - mean) / SIGMA) / np.sqrt(1 - RHO**2)),
        ("binary", "mean"): mean
        + SIGMA * RHO * sign * np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi) / ndtr(sign * index),
    }
    covered = []
    for seed in range(100):
        fit = short_fit(records(400, seed=100 + seed), draws=200, seed=seed)
        results = {given: fit.predict(row, given=given, prob=0.7) for given in (None, "binary", "continuous")}
        covered.append(
            [
                results[given][f"{name}_lower"][0] < truth < results[given][f"{name}_upper"][0]
                for (given, name), truth in truths.items()
            ]
        )
    for column in np.transpose(covered):
        assert_rate(column, 0.7)
