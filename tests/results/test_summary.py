import json
import math

import numpy as np
import pytest
from pytest import approx

import made_up
import rarehpc as rh
from made_up import case, dataset, without_error_bars
from rarehpc.results.summary import compare_cases
from support import command


def summary_of(*arguments, **settings):
    return rh.summarize(dataset(case(*arguments, **settings))).loc[0]


def test_every_column_against_a_reference():
    # The relative errors are -0.6, 0, 0.2 and 1.2. The intervals of the first and the last miss the reference.
    row = summary_of(
        [0.004, 0.01, 0.012, 0.022], 0.01, cost=[10, 20, 30, 40], seconds=[1, 1, 1, 5], cov=[0.1, 0.2, 0.4, 9]
    )
    deviation = math.sqrt((0.008**2 + 0.002**2 + 0.01**2) / 3)
    expected = {
        "done": 4,
        "mean": 0.012,
        "std_error": deviation / 2,
        "bias": 0.2,
        "relRMSE": math.sqrt(0.46),
        "cost": 25,
        "relEff": 0.01 * 0.99 / (0.46e-4 * 25),
        "observed_cov": deviation / 0.012,
        "reported_cov": 0.3,
        "coverage": 0.5,
        "seconds": 2,
    }
    assert dict(row[list(expected)]) == approx(expected)


def test_without_a_reference_the_spread_stands_in():
    row = summary_of([0.1, 0.2, 0.3], None, cost=2.0)
    assert (row["relRMSE"], row["relEff"]) == approx((0.5, 0.2 * 0.8 / (0.01 * 2)))
    assert row[["bias", "coverage"]].isna().all()


def test_zero_and_unconverged_estimates_count_and_errors_do_not():
    row = summary_of(
        [0, 3e-3, 3e-3, math.nan, 0.5],
        status=["no-failure", "converged", "converged", "error", "converged"],
        warnings=["none failed", "doubt", "", "g raised", ""],
        cost=[1, 2, 3, 1000, 1000],
        done=[True, True, True, True, False],
    )
    assert list(row[["done", "converged", "errors", "warned"]]) == [4, 2, 1, 1]
    assert list(row[["mean", "relRMSE", "cost"]]) == approx([2e-3, math.sqrt(3), 2])


@pytest.mark.parametrize(
    ("made", "missing"),
    [
        (case([], planned=3), ["mean", "relRMSE", "cost"]),
        (case([math.nan]), ["mean", "relRMSE", "cost"]),
        (case([2e-3]), ["std_error", "relRMSE_low", "observed_cov"]),
        (case([2e-3], None), ["relRMSE", "relEff"]),
        (case([1e-3, 2e-3], None), ["relRMSE_low", "relRMSE_high"]),
        (case([0, 0], None), ["relRMSE", "observed_cov"]),
        (case([0, 1e-3], 0.0), ["bias", "relRMSE", "relEff"]),
        (without_error_bars([1e-3, 1e-3]), ["reported_cov", "coverage", "relEff"]),
        (without_error_bars([0.1] * 3, reference=None), ["relEff"]),  # their mean is not exactly 0.1
    ],
)
def test_what_is_undefined_is_missing(made, missing):
    assert rh.summarize(dataset(made)).loc[0, missing].isna().all()


def test_extreme_probabilities_neither_underflow_nor_overflow():
    assert summary_of([1e-200, 3e-200], 2e-200)["std_error"] / 1e-200 == approx(1)
    assert summary_of([0.1, 0.1], 1e-200)["relRMSE"] == approx(1e199)


@pytest.mark.parametrize("count", [100, 20_000])
def test_bootstrap_interval_of_binomial_errors(count):
    # Half the squared errors are 1 and half are 0, so a resampled mean is Binomial(count, 1/2) / count.
    row = summary_of([1e-3, 2e-3] * (count // 2))
    reach = 1.96 * 0.5 / math.sqrt(count)
    assert [0.5 - row["relRMSE_low"] ** 2, row["relRMSE_high"] ** 2 - 0.5] == approx([reach, reach], rel=0.15)


def test_bootstrap_interval_when_one_of_many_carries_the_error():
    # The outlier is drawn Poisson(1) times: never in 37 % of the resamples, and up to 3 times in 98 %.
    row = summary_of([1e-3] * 39_999 + [0.201])
    assert list(row[["relRMSE_low", "relRMSE", "relRMSE_high"]]) == approx([0, 1, math.sqrt(3)])


def test_selections_keep_their_case_numbers():
    data = dataset(case([1e-3, 2e-3]), case([3e-3, 5e-3], method="sis"), case([6e-3, 8e-3], method="sis"))
    for chosen in (
        data.sel(case=[1, 2]),
        data.where(data.method == "sis", drop=True),
        data.isel(case=[1, 2]).transpose(),
    ):
        assert dict(rh.summarize(chosen)["mean"]) == approx({1: 4e-3, 2: 7e-3})
        assert compare_cases(chosen, 1, 2)["statistic"] == 1
    assert list(rh.summarize(data.where(data.probability > 1e-3))["done"]) == [1, 2, 2]


def test_other_objects_are_refused():
    data = dataset(case([1e-3]))
    for given, fix in (
        (data.sel(case=0), r"\.sel\(case=\[0\]\)"),
        (data[["cov"]], "lacks done"),
        (data.cov, "DataArray"),
    ):
        with pytest.raises(rh.InputError, match=fix):
            rh.summarize(given)


def test_kolmogorov_smirnov_by_hand():
    data = dataset(case([0.1, 0.2, 0.3, math.nan]), case([0.4, 0.5, 0.6]), case([0.15, 0.25, 0.35]), case([0.1]))
    # Of the 20 orders of 3 + 3 values, 2 keep the samples apart.
    assert compare_cases(data, 0, 1) == approx({"first": 0, "second": 1, "statistic": 1, "p_value": 0.1})
    assert compare_cases(data, 0, 2) == approx({"first": 0, "second": 2, "statistic": 1 / 3, "p_value": 1})
    with pytest.raises(rh.InputError, match="Case 3 has fewer than two"):
        compare_cases(data, 0, 3)
    with pytest.raises(rh.InputError, match=r"no case -1\. Use 0-3"):
        compare_cases(data, 0, -1)


def test_nearly_equal_samples_raise_no_warning():
    values = np.arange(1, 8) / 100
    assert compare_cases(dataset(case(values), case(values + 1e-3)), 0, 1)["p_value"] == approx(1, abs=1e-3)


def test_the_command(tmp_path, capfd):
    low = np.arange(1, 6) / 1000
    store = made_up.store(tmp_path / "s.zarr", case(low), case(low + 0.1, None))
    first, second = json.loads(command(capfd, "summary", store, "--json")[1])
    assert (first["case"], first["bias"], second["bias"]) == (0, approx(2), None)
    # 2 of the 252 orders of 5 + 5 values.
    assert "1.000, p = 0.00794: cases 0 and 1 differ" in command(capfd, "summary", store, "--compare", 0, 1)[1]
    assert command(capfd, "summary", store, "--compare", 0, 2)[0] == 2
