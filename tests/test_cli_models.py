"""The commands that use a model: other intervals, validation, compare and simulate."""

import io
import json
import shlex

import numpy as np
import pandas as pd
import pytest

from data2ld import cli

LAG = '"tau*x\' = -x + K*u"'


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli.signal, "signal", lambda *_: None)
    t = np.arange(21.0)
    for name, first, seed in ("a", 0, 0), ("b", 5, 1):
        x = 2 + (first - 2) * np.exp(-t / 4) + np.random.default_rng(seed).normal(0, 0.02, 21)
        pd.DataFrame({"t": t, "u": 1, "level": x}).to_csv(f"{name}.csv", index=False)

    def call(line, code=0):
        with pytest.raises(SystemExit) as ending:
            cli.main(shlex.split(line))
        out, err = capsys.readouterr()
        assert (ending.value.code or 0) == code, err
        return err if code else out

    return call


def test_a_fit_with_profiles_is_validated_on_another_file(run, tmp_path):
    line = f"fit a.csv {LAG} --input u --column x=level --intervals profile --validate"
    found = json.loads(run(f"{line} b.csv --json --plot-profiles p.png"))
    assert found["intervals"] == "profile" and (tmp_path / "p.png").stat().st_size
    assert found["validation"]["x"]["rmse"] == pytest.approx(0.02, rel=0.5)
    assert f"{found['validation']['x']['fit_percent']:.2f}" in run(f"{line} b.csv")
    assert "c.csv" in run(f"{line} c.csv", 2)


def test_compare_ranks_models_and_gives_each_its_inputs(run, monkeypatch):
    found = json.loads(run(f'compare a.csv "x\' = a" {LAG} --input u --column x=level --json'))
    assert found["best"] == LAG.strip('"') and [row["unknowns"] for row in found["models"]] == [4, 3]
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"t,x\n0,1\n1,2.1\n2,2.9\n3,4\n4,5.1\n")))
    assert run('compare - "x\' = k*x" "x\' = a"').splitlines()[3].startswith("x' = a")
    assert "same observations" in run('compare a.csv "level\' = a" "level\' = a; u\' = b"', 2)
    assert "no model uses v" in run(f"compare a.csv {LAG} --input u --input v", 2)


def test_simulate_prints_the_solution(run, tmp_path):
    line = f"simulate {LAG} --set tau=4 --set K=2 --set x=0"
    table = pd.read_csv(io.StringIO(run(f"{line} --input u=1 --times 0:0.3:0.1,8 --plot s.png")))
    assert table["t"].tolist() == [0, 0.1, 0.2, 0.3, 8] and (tmp_path / "s.png").stat().st_size
    np.testing.assert_allclose(table["x"], 2 - 2 * np.exp(-table["t"] / 4), atol=1e-10)
    found = json.loads(run(f"{line} --input u --inputs a.csv --times 0 8 --json"))
    assert found["curves"]["x"] == pytest.approx(table["x"][[0, 4]].tolist())
    for times in "0:10", "5:1:1", "0:1:1e-30", "soon":
        assert "--times" in run(f"{line} --input u=1 --times {times}", 2)
    assert "no value for u" in run(f"{line} --times 0,1", 2)
