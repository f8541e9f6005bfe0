"""Tables for the terminal and LaTeX, and tidy CSV and JSON."""

import io
import json
import re

import pandas as pd
import pytest
from rich.cells import cell_len

from data2ld.engine import InputError
from data2ld.orchestrator import format_summary, summarise
from data2ld.orchestrator.summaries.catalogue import MEASURES
from data2ld.orchestrator.summaries.latex import escape


@pytest.fixture(scope="module")
def paper(fill, study):
    methods = ("data2ld", "sa", "nls", "pc", "sft")
    return summarise(fill(study(methods, 1000, sigma=[0.01, 0.05, 0.1], N=[21, 51, 101])))


def row(text, group, label):
    lines = text.split(f"-- {group}\n")[1].splitlines()
    return next(line for line in lines if line.startswith(f"{label} ")).removeprefix(label).split()


def test_the_terminal_table_has_the_layout_of_the_paper(paper):
    text = format_summary(paper, measures="rmse")
    lines = text.splitlines()
    assert lines[0] == "study: 45,000 fits, all ok; 1,000 in each cell."
    assert lines[4].split() == ["beta0", "×", "100", "beta1", "×", "100", "alpha", "×", "100"]
    assert lines[5].split() == ["N", *["21", "51", "101"] * 3]
    assert [line.split()[0] for line in lines[7:13]] == ["data2ld", "sa", "nls", "pc", "sft", "(bound)"]
    cell = 100 * paper[["rmse", "rmse_mcse"]].sel({"method": "sa", "sigma": 0.05}).transpose("parameter", ...)
    shown = row(text, "sigma = 0.05", "sa")
    for digits, value, mcse in zip(
        shown, cell["rmse"].values.flat, cell["rmse_mcse"].values.flat, strict=True
    ):
        last = 10.0 ** -len(digits.partition(".")[2])
        assert abs(float(digits) - value) <= last / 2
        assert 1.9 * last <= mcse <= 20 * last
    assert "Gaussian noise" in text


def test_percentages_times_and_differences_are_in_their_stated_units(paper):
    cell = paper.sel({"method": "data2ld", "versus": "nls", "sigma": 0.1, "N": 21, "parameter": "beta0"})
    for measure, label, expected, unit in (
        ("coverage", "data2ld", 100 * cell["coverage"], "(%)"),
        ("seconds", "data2ld", 1000 * cell["seconds_mean"], "(ms)"),
        ("rmse_diff", "data2ld − nls", 100 * cell["rmse_diff"], "beta0 × 100"),
    ):
        text = format_summary(paper, measures=measure)
        assert unit in text
        assert float(row(text, "sigma = 0.1", label)[0]) == pytest.approx(float(expected), rel=0.02)


def test_times_and_the_bound_have_three_digits(fill, study):
    def alter(labels, records):  # as in a batch, whose fits share its time
        records["seconds"][:] = 1e-3 / 7 + 1e-15 * records["seconds"]

    summary = summarise(fill(study(["nls"], sigma=[0.01], N=[101]), alter=alter))
    text = format_summary(summary, measures=["seconds"], mcse=True)
    assert row(text, "sigma = 0.01", "nls") == ["0.143"] * 3
    assert row(format_summary(summary), "sigma = 0.01", "(bound)") == ["0.0180", "0.126", "0.253"]


@pytest.mark.parametrize("mcse", [False, True])
def test_any_table_fits_80_columns_and_loses_no_cell(fill, study, mcse):
    names = ["k" + "long" * 12, *(f"k{i}" for i in range(5))]
    keys = {
        "model": {"equations": [f"x{i}' = -{name}*x{i}" for i, name in enumerate(names)]},
        "noise": {"scale": "absolute"},
        "truth": {
            "span": [0, 1e-5],
            "parameters": {name: 10.0 ** (5 - 3 * i) for i, name in enumerate(names)},
            "initial": {f"x{i}": 1 for i in range(6)},
        },
    }
    methods = ("nls", "a very long label " * 3 + "indeed", "最小二乗法")
    summary = summarise(fill(study(methods, 30, keys=keys, sigma=[0.1], N=list(range(10, 22))), faults=0.02))
    assert max(map(cell_len, format_summary(summary, measures="all", mcse=mcse).splitlines())) <= 80
    lines = format_summary(summary, measures="rmse", mcse=mcse).splitlines()
    assert sum(len(line.split()) - 1 for line in lines if line.startswith("(bound)")) == 6 * 12


def test_fits_that_are_left_out_are_marked_and_counted(awkward):
    text = format_summary(summarise(awkward))
    assert "INCOMPLETE" in text.splitlines()[0]
    assert row(text, "sigma = 0", "=1+1")[0] == "-*"
    assert "can flatter a method" in text
    assert row(text.split("Fits by status")[1], "sigma = 0.05", "=1+1")[0] == "1"
    assert "Ok fits with a finite interval" in text


def test_one_method_has_no_pairs(fill, study):
    summary = summarise(fill(study(["nls"])))
    assert "no pairs" in format_summary(summary, measures="all")
    assert len(format_summary(summary, "csv", "rmse_diff").splitlines()) == 1


def test_csv_is_tidy_and_exact(paper):
    table = pd.read_csv(
        io.StringIO(format_summary(paper, "csv")), converters={"value": lambda text: float(text or "nan")}
    )
    assert set(table["measure"]) == MEASURES.keys() - {"rejection", "chosen_aic", "chosen_bic", "n_compared"}
    assert not table.duplicated(["method", "sigma", "N", "versus", "measure", "parameter", "state"]).any()
    found = table.query(
        "measure == 'rmse_diff' and method == 'sa' and versus == 'pc' and sigma == 0.1 and N == 51"
    )
    cell = paper.sel({"method": "sa", "versus": "pc", "sigma": 0.1, "N": 51})
    assert found["parameter"].tolist() == ["beta0", "beta1", "alpha"]
    assert found["value"].tolist() == cell["rmse_diff"].values.tolist()
    assert found["mcse"].tolist() == pytest.approx(cell["rmse_diff_mcse"].values.tolist())
    assert set(found["denominator"]) == {1000}


def test_json_is_strict(awkward):
    document = json.loads(format_summary(summarise(awkward), "json", "rmse"), parse_constant=pytest.fail)
    assert document["done"] + document["pending"] == 960
    rows = [r for r in document["rows"] if (r["method"], r["sigma"], r["N"]) == ("=1+1", 0, 21)]
    assert [(r["value"], r["denominator"]) for r in rows] == [(None, 0)] * 3


def test_labels_stay_text(awkward):
    summary = summarise(awkward)
    table = pd.read_csv(io.StringIO(format_summary(summary, "csv", "rmse")))
    assert set(table["method"]) == {"<script>", "'=1+1", "a_b%", "_$x^$"}
    latex = format_summary(summary, "latex", "all")
    for label in r"\textless{}script\textgreater{} &", r"a\_b\% &", r"\_\$x\textasciicircum{}\$ &", r"A \& B":
        assert label in latex
    assert not re.search(r"(?<!\\)[%#_]", re.sub(r"(?m)^%.*", "", latex))
    assert escape(r"[β] \input") == r"{[}$\beta${]} \textbackslash{}input"


def test_cells_can_be_chosen_and_mistakes_are_named(paper):
    text = format_summary(paper.sel({"method": ["nls", "sa"], "N": [51]}), measures="bias_diff")
    assert len(row(text, "sigma = 0.1", "sa − nls")) == 2 * 3
    with pytest.raises(InputError, match="Did you mean 'coverage'"):
        format_summary(paper, measures=["covrage"])
    with pytest.raises(InputError, match="Did you mean 'latex'"):
        format_summary(paper, "LaTeX")
    with pytest.raises(InputError, match="lists"):
        format_summary(paper.sel(N=51))
