import csv
import io
import math

import pytest
from scipy import stats

import rarehpc as rh
from made_up import case, dataset, without_error_bars
from rarehpc.results.tables import as_csv_text, as_text, label, list_cases


def text_of(*cases):
    return as_text(rh.summarize(dataset(*cases)))


def test_shared_labels_go_into_the_title_and_the_others_into_columns():
    text = text_of(
        case([1e-3, 3e-3], options={"p0": 0.1, "samples": 500}, cost=2500.0),
        case([5e-4], options={"p0": 0.1, "samples": 1000}, cost=0.25),
    )
    assert text.splitlines() == [
        "beam, sus, p0 = 0.1",
        "case  samples  done       mean  std err   beta           95 % within  reference     bias  relRMSE       (95 %)"
        "   cost  relEff",
        "   0      500     2  2.000e-03  1.0e-03  2.878  1.21e-03 to 3.58e-03  1.000e-03  +100.0%    1.414  0.000-2.000"
        "  2,500     0.2",
        "   1     1000     1  5.000e-04        -  3.291  2.50e-04 to 1.00e-03  1.000e-03   -50.0%    0.500            -"
        "   0.25  15,984",
    ]


def test_single_runs_show_their_own_interval_and_nothing_on_scatter():
    assert text_of(case([1e-3], None)).splitlines()[1:] == [
        "case  probability   beta           95 % within  cost",
        "   0    1.000e-03  3.090  5.00e-04 to 2.00e-03   100",
    ]


def test_many_repetitions_pool_their_spread():
    estimates = [1e-3, 2e-3, 3e-3, 4e-3, 5e-3]
    row = rh.summarize(dataset(case(estimates))).iloc[0]
    assert [row["interval_low"], row["interval_high"]] == pytest.approx(
        stats.ttest_1samp(estimates, 0).confidence_interval()
    )


def test_extreme_figures_stay_short():
    text = text_of(without_error_bars([1e-3 * (1 + 1e-15)]), case([0.1], 1e-30))
    assert "1.0e+29" in text
    assert max(map(len, text.split())) <= 11


def test_notes_count_what_to_doubt():
    statuses = ["error", "budget", "budget", "converged", "converged"]
    text = text_of(case([1e-3]), case([math.nan, 0, 0, 0.1, 0.1], None, status=statuses, warnings=[*"abcd", ""]))
    assert "Case 1: of 5 repetitions, 1 ended in an error, 2 did not converge, 1 gave a warning." in text
    assert "Case 0" not in text
    assert "Without a reference" in text
    assert "reference of 0" in text_of(case([0, 0], 0.0))


def test_the_notes_on_many_cases_are_summed():
    text = text_of(*[case([math.nan, 1e-3])] * 30)
    assert "Case 19:" in text
    assert "Cases 20-29: of 20 repetitions, 10 ended in an error." in text


def test_a_store_without_cases():
    assert text_of().startswith("The store has no cases yet.")


def test_labels_keep_both_ends_and_cannot_steer_a_terminal():
    assert label("meshes/" + "x" * 100 + "/fine.msh") == "meshes/xxxxxxxxxx...xxxxxxxxxxx/fine.msh"
    assert label("a\x1b[2J\nb") == "a [2J b"


def test_lists_of_cases():
    assert list_cases([7, 0, 2, 1, 1]) == "0-2, 7"
    assert list_cases(range(0, 40, 2)) == "0, 2, 4, 6, 8, 10, 12, 14 and 12 more"


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1+1", "@SUM(A1)", "\t=1", "\r=1", "  =1", '=A("x,y")\nz'])
def test_csv_defuses_formulas_and_keeps_numbers(text):
    summary = rh.summarize(dataset(case([1e-3 / 3], options={"mesh": text, "kind": "a=b", "shift": -2}, problem=text)))
    (row,) = csv.DictReader(io.StringIO(as_csv_text(summary), newline=""))
    assert row["mesh"] == row["problem"] == f"'{text}"
    assert (row["case"], row["kind"], row["shift"], row["done"], row["std_error"]) == ("0", "a=b", "-2", "1", "")
    assert float(row["mean"]) == 1e-3 / 3
    assert float(row["bias"]) == pytest.approx(-2 / 3)
