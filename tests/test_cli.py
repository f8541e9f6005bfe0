"""The command line: what each command prints, where, and with which exit code."""

import io
import json
import shlex
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest
import xarray as xr

from data2ld import cli

CAMPAIGN = """
name = "decay"
replicates = 500
[model]
equations = ["x' = -rate*x"]
[truth]
span = [0, 5]
parameters = { rate = 0.7 }
initial = { x = 2 }
[grid]
method = ["data2ld", "nls"]
sigma = [0.05]
N = [15, 21]
"""
CELL = "--method nls --sigma 0.05 --N 21"


class Ran(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def data2ld(capsys, tmp_path, monkeypatch):
    """Run a command line in this process, in a folder that holds `decay.toml`."""
    monkeypatch.chdir(tmp_path)
    Path("decay.toml").write_text(CAMPAIGN)

    def call(line):
        with pytest.raises(SystemExit) as ended:
            cli.main(shlex.split(line))
        return Ran(ended.value.code or 0, *capsys.readouterr())

    handler = signal.getsignal(signal.SIGTERM)
    yield call
    signal.signal(signal.SIGTERM, handler)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Of 20 replicates, submitted from a process of its own."""
    folder = tmp_path_factory.mktemp("submitted")
    (folder / "decay.toml").write_text(CAMPAIGN)
    line = "submit decay.toml --store decay.zarr --replicates 20 --workers 1"
    command = [sys.executable, "-P", "-m", "data2ld.cli", *line.split()]
    ran = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    assert ran.stdout.splitlines()[0] == "decay: complete, 80 of 80 fits done"
    return folder / "decay.zarr"


def assert_refused(ran, *parts, code=2):
    assert (ran.code, ran.out) == (code, "")
    assert len(ran.err.splitlines()) in (1, 2), ran.err
    assert [part for part in parts if part not in ran.err] == [], ran.err


def test_help_loads_nothing_scientific():
    script = (
        "import sys; from data2ld import cli\n"
        "try: cli.main(['--help'])\n"
        "finally: print({'numpy', 'dask', 'numba'} & set(sys.modules))"
    )
    ran = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True, check=True)
    assert "submit" in ran.stdout
    assert ran.stdout.endswith("set()\n")


def test_fit_prints_a_table_or_json_and_draws(data2ld, checkout):
    line = f"fit {shlex.join(str(checkout / 'examples' / f'head-impact.{x}') for x in ('csv', 'toml'))}"
    assert data2ld(line).out.startswith("Fit by data2ld: ok")
    ran = data2ld(f"{line} --set rho=0.99 --level 0.9 --json --plot fit.png")
    result = json.loads(ran.out, parse_constant=pytest.fail)
    assert (ran.code, result["n_observations"], result["level"]) == (0, 133, 0.9)
    assert result["diagnostics"]["rho"] == pytest.approx(0.99)
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_a_fit_that_is_not_ok_exits_with_1_and_keeps_its_json_clean(data2ld, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("x.csv").write_text("t,x\n" + "".join(f"{t},{0.8**t}\n" for t in range(9)))
    Path("grumbling.py").write_text("class G:\n def fit(self, problem, rng): print('hm'); raise KeyError(7)")
    ran = data2ld("""fit x.csv "x' = -k*x" --method grumbling:G --json""")
    assert (ran.code, json.loads(ran.out)["status"], ran.err) == (1, "failed", "hm\n")


def test_status_resume_and_cancel_of_a_finished_store(data2ld, store):
    found = json.loads(data2ld(f"status {store} --json").out)
    assert (found["total"], found["done"], found["running"], found["failures"]) == (80, 80, False, [])
    assert f"decay: complete, 80 of 80 fits done\n  {store}" in data2ld("status").out
    assert str(store) in [campaign["store"] for campaign in json.loads(data2ld("status --json").out)]
    assert data2ld(f"cancel {store}").out.startswith("It was not running.")
    resumed = data2ld(f"resume {store}")
    assert (resumed.code, resumed.err) == (0, "")
    assert f"data2ld summary {store}" in resumed.out


def test_every_format_of_the_summary_has_the_stores_numbers(data2ld, store):
    fits = xr.open_zarr(store).sel({"method": "nls", "sigma": 0.05, "N": 21, "parameter": "rate"})
    rmse = float(((fits.estimate - 0.7) ** 2).mean() ** 0.5)
    tables = (
        pd.read_csv(io.StringIO(data2ld(f"summary {store} --csv").out)),
        pd.DataFrame(json.loads(data2ld(f"summary {store} --json").out)["rows"]),
    )
    for table in tables:
        [value] = table.query("method == 'nls' and N == 21 and measure == 'rmse'")["value"]
        assert value == pytest.approx(rmse, rel=1e-12)
    text = data2ld(f"summary {store} --measure rmse").out
    shown = next(line for line in text.splitlines() if line.startswith("nls")).split()[-1]
    assert "rate × 100" in text
    assert float(shown) == pytest.approx(100 * rmse, rel=0.05)
    assert f"${shown}$" in data2ld(f"summary {store} --latex").out


def test_replay_gives_the_stored_fit_with_its_data_and_plot(data2ld, store):
    ran = data2ld(f"replay {store} {CELL} --replicate 19 --json --plot fit.svg --data data.csv")
    result = json.loads(ran.out)
    stored = xr.open_zarr(store).estimate.loc["nls", 0.05, 21, 19, "rate"]
    assert result["parameters"]["rate"]["estimate"] == float(stored)
    assert (ran.code, result["replay"]["matches_store"]) == (0, True)
    assert pd.read_csv("data.csv")["x"].tolist() == pytest.approx(result["replay"]["data"]["value"])
    assert "<svg" in Path("fit.svg").read_text()


def test_a_truncated_chunk_is_named_by_every_reader_and_mended_by_resume(data2ld, store):
    chunk = store / "estimate" / "c.1.0.1.0.0"
    whole = chunk.read_bytes()
    chunk.write_bytes(whole[:30])
    for line in f"summary {store}", f"report {store} -o r.html", f"replay {store} {CELL} --replicate 0":
        assert_refused(data2ld(line), "estimate/c.1.0.1.0.0 is truncated", "data2ld resume", code=1)
    ran = data2ld(f"status {store}")
    assert (ran.code, ran.out.startswith("decay: damaged")) == (1, True)
    ran = data2ld(f"resume {store} --workers 1")
    assert (ran.code, "Computing those fits again" in ran.err) == (0, True)
    assert chunk.read_bytes() == whole


@pytest.mark.parametrize(
    ("right", "wrong", "parts"),
    [
        ("-rate*x", "-rate*x^2", ["decay.toml", "x^2", "linear"]),
        ("replicates", "replicats", ["replicats", "Did you mean 'replicates'"]),
        ('"nls"', '"nsl"', ["grid.method", "Did you mean 'nls'"]),
        ("parameters = { rate = 0.7 }", "", ["truth.parameters", "rate"]),
        ("rate = 0.7", "rat = 0.7", ["truth.parameters", "Did you mean 'rate'"]),
        ("[0.05]", "[-0.05]", ["grid.sigma", "-0.05"]),
        ("[15, 21]", "[15, 21]\n[methods.data2ld]\nrh = 0.9", ["methods.data2ld", "Did you mean 'rho'"]),
        ("[0, 5]", "[0, 5", ["decay.toml", "line"]),
    ],
)
def test_a_mistake_in_a_campaign_is_refused_before_any_work(data2ld, right, wrong, parts):
    Path("decay.toml").write_text(CAMPAIGN.replace(right, wrong))
    assert_refused(data2ld("submit decay.toml --store new.zarr"), *parts)
    assert [path.name for path in Path().iterdir()] == ["decay.toml"]


@pytest.mark.parametrize(
    ("line", "part"),
    [
        ("sumbit", "submit"),
        ("submit decay.toml", "--store"),
        ("submit absent.toml --store new.zarr", "absent.toml"),
        ("submit decay.toml --store .", "left alone"),
        ("submit decay.toml --store decay.toml", "is a file"),
        ("submit decay.toml --store decay.toml/new.zarr", "decay.toml/new.zarr"),
        ("submit decay.toml --store new.zarr --replicates 0", "replicates"),
        ("submit decay.toml --store new.zarr --workers 0", "--workers"),
        ("submit decay.toml --store new.zarr --workers 99999", "workers"),
        ("submit decay.toml --store new.zarr --workers 1 --cluster lab", "only one"),
        ("submit decay.toml --store new.zarr --cluster absent", "data2ld cluster start absent"),
        ("submit decay.toml --store new.zarr --cluster absent --detach", "data2ld cluster start absent"),
        ("submit decay.toml --store STORE --replicates 19", "replicates: 20 -> 19"),
        ("resume new.zarr", "no store"),
        ("resume STORE --fit-seconds -1", "fit_seconds"),
        ("status new.zarr", "no store"),
        ("cancel .", "not a data2ld store"),
        ("summary STORE --csv --json", "only one"),
        ("summary STORE --measure rsme", "Did you mean 'rmse'"),
        ("report STORE --output decay.toml", "not an HTML file"),
        ("report STORE --output absent/r.html", "does not exist"),
        (f"replay STORE {CELL} --replicate 20", "0 to 19"),
        (f"replay STORE {CELL} --replicate 0 --at rate=1", "does not sweep"),
        (f"replay STORE {CELL} --replicate 0 --at rate=one", "needs a number"),
        (f"replay STORE {CELL} --replicate 0 --plot fit.doc", ".png"),
        (f"replay STORE {CELL} --replicate 0 --data decay.toml", ".csv"),
        ("replay STORE --method sa --sigma 0.05 --N 21 --replicate 0", "data2ld, nls"),
        ("cluster start lab --queue batch", "Add --slurm"),
        ("cluster status absent", "no cluster named"),
        ("""fit absent.csv "x' = -k*x" """, "absent.csv"),
        ("""fit absent.csv "x' = -k*x*x" """, "linear"),
        ("""fit absent.csv "x' = -k*x" --method nsl""", "Did you mean 'nls'"),
        ("""fit absent.csv "x' = -k*x" --set rho""", "KEY=VALUE"),
    ],
)
def test_bad_arguments_get_two_lines_at_most_and_change_nothing(data2ld, store, line, part):
    assert_refused(data2ld(line.replace("STORE", str(store))), part)
    assert {path.name: path.is_file() and path.read_text() for path in Path().iterdir()} == {
        "decay.toml": CAMPAIGN
    }


@pytest.mark.parametrize(
    ("method", "setting", "key", "value"),
    [("sa", "iterations=2500", "iterations", 2500), ("pc", "lambdas=300,300.0001", "lambda", 300)],
)
def test_a_setting_reaches_its_method(data2ld, checkout, method, setting, key, value):
    files = [shlex.quote(str(checkout / f"examples/head-impact.{ending}")) for ending in ("csv", "toml")]
    ran = data2ld(f"fit {' '.join(files)} --method {method} --set {setting} --json")
    assert json.loads(ran.out)["diagnostics"][key] == pytest.approx(value)


@pytest.mark.slow
def test_the_example_method_runs_from_beside_a_campaign_file(data2ld, checkout):
    Path("gradient_matching.py").write_bytes((checkout / "examples/gradient_matching.py").read_bytes())
    table = '[methods.mine]\nuse = "gradient_matching:GradientMatching"\nknots = 2\n'
    Path("mine.toml").write_text(CAMPAIGN.replace('"data2ld", "nls"', '"mine"') + table)
    assert data2ld("submit mine.toml --store mine.zarr --replicates 10 --workers 1").code == 0
    fits = xr.open_zarr("mine.zarr")
    assert (fits.status == 1).all()
    assert float(fits.estimate.mean()) == pytest.approx(0.7, abs=0.05)
