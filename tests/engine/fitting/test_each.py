"""Separate fits of the groups of one table."""

import csv
import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from data2ld.cli import commands
from data2ld.engine import InputError, Model, fit, fit_each
from data2ld.engine.data import Groups, read_data

DECAY = Model("x' = -k*x", derived={"half_life": "log(2)/k"})
RATES = {"2": 0.2, "10": 0.3, "a": 0.4, "late": 0.5}


def table():
    """Three groups share their times, and one of them has an outlier."""
    rng, parts = np.random.default_rng(0), []
    for label, rate in RATES.items():
        t = np.arange(8.0) + (label == "late")
        parts.append(
            pd.DataFrame({"id": label, "t": t, "x": 50 * np.exp(-rate * t) + 0.1 * rng.standard_normal(8)})
        )
    whole = pd.concat(parts, ignore_index=True)
    whole.loc[11, "x"] = 5
    return whole


@pytest.fixture(scope="module")
def fits():
    spoilt = pd.DataFrame({"id": ["=bad", "=bad", "once"], "t": [0, 1, 0], "x": [3, "oops", 3]})
    return fit_each(DECAY, pd.concat([table(), spoilt], ignore_index=True), by="id")


def test_each_group_gets_its_own_estimates(fits):
    frame = fits.to_frame()
    assert list(fits) == list(frame.index) == ["2", "10", "=bad", "a", "late", "once"]
    assert frame.loc[["2", "a", "late"], "k"].tolist() == pytest.approx([0.2, 0.4, 0.5], rel=0.02)
    alone = fit(DECAY, table().query("id == 'a'")[["t", "x"]])
    assert (frame.loc["a", "k"], frame.loc["a", "k_stderr"]) == (alone.estimate["k"], alone.stderr["k"])
    assert frame.loc["late", "x(start)"] == pytest.approx(50 * np.exp(-0.5), rel=0.02)


@pytest.mark.parametrize(("method", "noise"), [("data2ld", "separate"), ("nls", "separate"), ("nls", "log")])
def test_a_batch_says_all_that_single_fits_say(method, noise):
    found = fit_each(Model(**DECAY.to_dict(), noise=noise), table(), method, by="id")
    assert found.to_dict()["fits"] == {label: found[label].to_dict() for label in RATES}


def test_a_failure_costs_only_its_group(fits):
    assert [x.status for x in fits.values()] == ["ok", "ok", "failed", "ok", "ok", "failed"]
    assert "row 34, column 'x': 'oops'" in fits["=bad"].message
    assert "all at one time" in fits["once"].message
    assert (fits.status, fits.to_dict()["fits"]["once"]["parameters"]["k"]["estimate"]) == ("failed", None)


def test_a_value_that_the_noise_forbids_costs_only_its_group():
    data = table()
    data.loc[3, "x"] = -1
    found = fit_each(Model("x' = -k*x", noise="log"), data, by="id")
    assert [x["status"] for x in found.to_dict()["fits"].values()] == ["failed", "ok", "ok", "ok"]


def test_the_table_is_printed_saved_and_drawn(fits):
    text = " ".join(str(fits).split())
    assert "one for each id: 4 ok, 2 FAILED" in text
    assert "In id 10: A gross outlier was fitted: row 12 has x = 5 at 3" in text
    rows = list(csv.DictReader(io.StringIO(fits.to_csv())))
    assert (rows[2]["id"], rows[2]["k"], float(rows[0]["k"])) == ("'=bad", "", fits[2].estimate["k"])
    titles = [axes.get_title() for axes in fits.plot().axes]
    assert titles == ["id 2", "id 10: warning", "id =bad: failed", "id a", "id late", "id once: failed"]
    assert str(pickle.loads(pickle.dumps(fits))) == str(fits)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (table(), {"by": "idd"}, "--by: there is no column 'idd'. Did you mean 'id'"),
        (table().replace("a", ""), {"by": "id"}, "row 17.*belongs to no group"),
        (table(), {"by": "id", "validate": "other.csv"}, "--validate needs one fit"),
        (table(), {"by": "t", "time": "t"}, "already has another use"),
    ],
)
def test_a_fault_of_the_whole_table_is_raised(data, options, cause):
    with pytest.raises(InputError, match=cause):
        fit_each(DECAY, data, **options)


def test_the_whole_table_settles_dates_decimals_and_the_unit_of_time():
    rows = "id;time;x\n1;01/02/2024 08:00;1,250\n1;01/02/2024 09:00;1,125\n"
    rows += "2;13/02/2024 08:00;2,5\n2;13/02/2024 20:00;2\n"
    rows += "3;14/02/2024 08:00;2,5\n3;14/02/2024 20:00;2\n"
    groups = Groups(io.StringIO(rows), DECAY, "id")
    found = [read_data(groups.part(k), DECAY).experiments[0].series["x"] for k in (0, 1)]
    assert [(x.times.tolist(), x.values.tolist()) for x in found] == [
        ([0, 1], [1.25, 1.125]),
        ([0, 12], [2.5, 2]),
    ]


def test_a_digest_follows_the_cells_and_not_their_place():
    data = table()
    before, moved = (Groups(x, DECAY, "id") for x in (data, data.iloc[8:]))
    changed = Groups(data.replace(5, 6), DECAY, "id")
    assert before.digest(1) == moved.digest(0) != changed.digest(1)


def test_the_command(tmp_path):
    table().to_csv(data := tmp_path / "data.csv", index=False)
    command = ["fit", str(data), "x' = -k*x", "--by", "id"]
    done = CliRunner().invoke(commands, [*command, "--json"], standalone_mode=False)
    assert (done.return_value, list(json.loads(done.stdout)["fits"])) == (0, list(RATES))
    assert CliRunner().invoke(commands, [*command, "--csv"]).stdout.startswith("id,status,k,k_stderr,k_lower")
